"""IMUs that give the change of velocity and of angle over each sample, as strapdown units do, in place of rates."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from estimation import progress
from factors.core.geometry import Array
from scenarios.readers.clocks import SECOND
from scenarios.readers.columns import Column, Table, TableSource, locate
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.units import conversion, factor_and_unit

SPELLINGS = {"accel": "dv dvel delta_v delta_vel delta_velocity", "gyro": "dth dtheta dang delta_theta delta_angle"}
_UNITS = {"accel": "m/s", "gyro": "rad"}


def declared(raw: Table, source: TableSource, columns: Sequence[Column]) -> tuple[TableSource, list[str]]:
    """The columns that hold increments by their unit or their name, and a source that reads them as if per second."""
    inertial = [replace(column, required=False) for column in columns if column.group in _UNITS]
    mapped = {column.name: source.columns[column.name] for column in inertial if column.name in source.columns}
    units = {}
    for column, place in locate(raw, source.model_copy(update={"columns": mapped, "units": {}}), inertial).items():
        (name, in_header), group = name_and_unit(raw.frame.columns[place]), str(column.group)
        by_name = _UNITS[group] if squeezed(name)[:-1] in map(squeezed, SPELLINGS[group].split()) else None
        with suppress(ValueError, ArithmeticError):  # any other unit is judged when the column is read
            factor, unit = factor_and_unit([source.units.get(column.name), source.units.get(group)])
            if unit := unit or in_header or by_name:
                units[column.name] = f"{factor * conversion(unit, _UNITS[group])!r} {column.unit}"
    return source.model_copy(update={"units": source.units | units}), list(units)


def sample_time(t: Array) -> float:
    """The mean of the steps that are no gaps, in the unit of `t`; NaN if there is none."""
    steps = np.diff(np.unique(t))
    return float(steps[steps < 1.9 * np.median(steps)].mean()) if len(steps) else np.nan


def as_rates(table: Table, names: Sequence[str], why: str = "") -> Table:
    """An increment ends at its row's time, so its rate is that of half a sample before. `t` is in ns or in s."""
    t = table.frame["t"].to_numpy()
    if not names or np.isnan(step := sample_time(t)):
        return table
    seconds, half = (step / SECOND, round(step / 2)) if t.dtype.kind == "i" else (step, step / 2)
    found = f"{', '.join(names)} hold increments per sample{why}"
    progress.warn(f"{table.path.name}: {found}, and were divided by its {seconds:.4g} s")
    rates = {name: table.frame[name] / seconds for name in names}
    return replace(table, frame=table.frame.assign(t=t - half, **rates), bare_time=False)
