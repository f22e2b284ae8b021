"""What a plain table's fixes show of themselves: which rows are no fixes, and whether its clock counts seconds."""

import numpy as np
import pandas as pd

from scenarios.readers.clocks import seconds
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.imu import finer_unit
from scenarios.readers.positions import has_position
from scenarios.readers.table import Table
from scenarios.readers.values import TimeUnitError

_TYPES = ("fixtype", "gpsfixtype", "gnssfixtype", "gpsfix")  # u-blox's and MAVLink's: below 2 there is no fix
_QUALITIES = ("fixquality", "gpsquality", "gpsqual", "ggaquality", "gnssquality", "quality")  # GGA's
STATUS_COLUMNS = (*_TYPES, *_QUALITIES)
_WORDS = r"(?i)dr|dead[ _-]?reckon\w*|estimated|no[ _-]?fix|none|invalid"
_METRES_PER_DEGREE = 111e3
_SPARSE, _CRAWL, _AWAY = 40.0, 0.1, 15.0  # s between fixes, m/s and m: together, no drive


def without_reckoned(fixes: Table, raw: Table) -> Table:
    """Less the rows that a column of the receiver's status marks as its own dead reckoning, or as no fix."""
    for place, header in enumerate(raw.frame.columns):
        if (name := squeezed(name_and_unit(header)[0])) not in STATUS_COLUMNS:
            continue
        cells = raw.frame.iloc[:, place][fixes.frame.index].astype("string").str.strip()
        code = pd.to_numeric(cells, errors="coerce").astype(float).to_numpy()
        known = code[np.isfinite(code)]
        void = cells.str.fullmatch(_WORDS).fillna(False).to_numpy(bool)
        if np.isin(known, range(9)).all() and name in _QUALITIES:
            void = void | np.isin(code, (0, 6))
        elif np.isin(known, range(9)).all():  # a column of noughts and ones is a flag
            void = void | (code < (2 if (known > 1).any() else 1))
        if not void.all():
            fixes = fixes.where(~void, f"that '{header}' marks as dead reckoning or as no fix")
    return fixes


def require_seconds(fixes: Table, header: str) -> None:
    """Refuses times by which a vehicle would take hours over a few seconds' drive."""
    frame = fixes.frame[has_position(fixes)].drop_duplicates("t").sort_values("t")
    if len(frame) < 5 or (step := float(np.median(dt := seconds(np.diff(frame["t"].to_numpy()))))) < _SPARSE:
        return
    if "lat" in frame:
        plane = _METRES_PER_DEGREE * (frame["lon"] * np.cos(np.radians(frame["lat"].median())) + 1j * frame["lat"])
    else:
        plane = frame["x"] + 1j * frame["y"]
    speed = float(np.quantile(np.abs(np.diff(plane)) / dt, 0.9))
    stated = frame["speed"].quantile(0.9) if "speed" in frame else np.nan
    if speed < _CRAWL and (stated > 1 or np.abs(plane - plane.iloc[0]).max() > _AWAY):
        cause = (
            f"by the times in column '{header}', fixes are {step:.4g} s apart and the vehicle moves at {speed:.2g} m/s"
        )
        otherwise = ", or `hhmmssmmm` for a time of day, or `s` if that is right; or name another clock in `columns`"
        raise TimeUnitError(cause, finer_unit(step, _SPARSE), fixes.path, otherwise)
