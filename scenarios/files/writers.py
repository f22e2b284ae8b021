"""Writes tables and trajectories."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from factors.core.geometry import Array
from factors.core.settings import JsonValue

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DECIMALS = {"lat": 10, "lon": 10}  # a hundredth of a millimetre
_DEFAULT_DECIMALS = 7


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.round({name: _DECIMALS.get(str(name), _DEFAULT_DECIMALS) for name in frame.select_dtypes("float")})
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        text = frame[name].astype("string")
        formula = text.str.startswith(_FORMULA_STARTS, na=False) & pd.to_numeric(text, errors="coerce").isna()
        safe[name] = text.mask(formula, "'" + text)
    safe.to_csv(path, index=False, lineterminator="\n")


def write_tum(t: Array, position: Array, rotation: Array | None, path: Path) -> None:
    """Write `t x y z qx qy qz qw`. Without attitudes, every quaternion is the identity."""
    quaternion = Rotation.identity(len(t)) if rotation is None else Rotation.from_matrix(rotation)
    np.savetxt(path, np.column_stack([t, position, quaternion.as_quat()]), fmt=["%.6f"] * 4 + ["%.9f"] * 4)


def plain(value: object) -> JsonValue:
    """Values that strict JSON can hold: no NumPy types, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
