"""MATLAB files as tables: one matrix's columns, or several vectors of one length side by side."""

import io
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from factors.core.geometry import Array
from scenarios.errors import InputError, suggest

ROW, COLUMN = "row", "column"


def is_matlab(content: bytes, path: Path) -> bool:
    return content.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0" in content[:20])


def read_matlab(content: bytes, path: Path, matrix: str | None, columns: Mapping[str, str | int]) -> pd.DataFrame:
    """Without `matrix`, the file's variables are the columns. The index counts rows from one."""
    arrays = _arrays(content, path)
    named = [name for name in columns.values() if isinstance(name, str) and name not in (ROW, COLUMN)]
    if matrix is None and not named and sum(min(array.shape) > 1 for array in arrays.values()) == len(arrays) == 1:
        matrix = next(iter(arrays))
    for name in named if matrix is None else [matrix]:
        if name not in arrays:
            raise InputError(f"the file has no numeric variable '{name}'; {suggest(name, arrays)}", path)
    if matrix is not None:
        frame = pd.DataFrame(arrays[matrix], columns=[str(place + 1) for place in range(arrays[matrix].shape[1])])
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    if any(isinstance(place, int) for place in columns.values()) or not any(1 in one.shape for one in arrays.values()):
        raise InputError(f"say which matrix is the table, with `matrix`; the file has {_listed(arrays)}", path)
    return _side_by_side(arrays, named, path)


def _arrays(content: bytes, path: Path) -> dict[str, Array]:
    from scipy import io as matlab_io  # only this format needs it

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("this is MATLAB's format 7.3; save it again with `save(name, '-v7')`", path)
    try:
        loaded = matlab_io.loadmat(io.BytesIO(content))
    except (ValueError, TypeError, OSError, IndexError, KeyError, zlib.error, matlab_io.matlab.MatReadError):
        raise InputError("the MATLAB file is damaged; save or copy it again", path) from None
    return dict(pair for name, value in loaded.items() if not name.startswith("__") for pair in _numeric(name, value))


def _numeric(name: str, value: object) -> Iterator[tuple[str, Array]]:
    """The real matrices in a variable. Those of a struct are named `struct.field`."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 2 and value.size:
        yield name, value


def _side_by_side(arrays: Mapping[str, Array], named: list[str], path: Path) -> pd.DataFrame:
    """Named matrices of one shape give a row for each cell, with its `column`; vectors are repeated beside them."""
    vectors = {name: array.ravel() for name, array in arrays.items() if 1 in array.shape}
    wide = {name: arrays[name] for name in named if name not in vectors}
    lengths = {len(wide.get(name, vectors.get(name, ()))) for name in named} - {1} or {max(map(len, vectors.values()))}
    if len(lengths) > 1 or len({array.shape for array in wide.values()}) > 1:
        shapes = _listed({name: arrays[name] for name in named})
        raise InputError(f"these do not have the same rows: {shapes}; name variables of one length", path)
    count, width = lengths.pop(), next((array.shape[1] for array in wide.values()), 1)
    columns = {name: np.repeat(vector, width) for name, vector in vectors.items() if len(vector) == count}
    columns |= {name: np.repeat(vectors[name], count * width) for name in named if len(vectors.get(name, ())) == 1}
    columns |= {name: array.ravel() for name, array in wide.items()}
    columns |= {COLUMN: np.tile(np.arange(1, width + 1), count)} if wide else {}
    return pd.DataFrame(columns, index=np.repeat(np.arange(1, count + 1), width))


def _listed(arrays: Mapping[str, Array]) -> str:
    return ", ".join(f"{name} ({array.shape[0]} x {array.shape[1]})" for name, array in arrays.items()) or "none"
