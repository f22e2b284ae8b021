"""IMU tables, and the usual faults of an IMU log."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Imu
from estimation.trajectory import runs
from factors.core.geometry import STANDARD_GRAVITY, Array
from scenarios.errors import InputError
from scenarios.readers import increments
from scenarios.readers.clocks import EARLIEST_UNIX
from scenarios.readers.table import Column, Table


def _axes(names: tuple[str, ...], unit: str, group: str, spellings: str, *, required: bool = True) -> Iterator[Column]:
    for name in names:
        aliases = tuple(f"{word}{joint}{name[-1]}" for word in spellings.split() for joint in ("_", ""))
        yield Column(name, unit, group, required, blanks=True, aliases=aliases)


ACCEL, GYRO, MAGNETIC = ("ax", "ay", "az"), ("gx", "gy", "gz"), ("mx", "my", "mz")
QUATERNION = ("qx", "qy", "qz", "qw")
TIME = Column("t", "s", aliases=("time", "timestamp"))
IMU_COLUMNS = (
    TIME,
    *_axes(ACCEL, "m/s^2", "accel", f"acc accel accelerometer a_RS_S {increments.SPELLINGS['accel']}"),
    *_axes(GYRO, "rad/s", "gyro", f"gyr gyro gyroscope w_RS_S {increments.SPELLINGS['gyro']}"),
    *_axes(MAGNETIC, "uT", "mag", "mag magnetometer magnetic_field", required=False),
)

FEWEST_SAMPLES = 10
SLOWEST_STEP = 0.5  # s
_FASTEST_TURN = 3.0  # rad/s, for a fiftieth of the time: no car does that
_FASTEST_HAND = 8.0  # rad/s, likewise; a car park's bends read more than this in deg/s
_FROZEN_SHARE, _FROZEN_SECONDS = 0.5, 5.0  # an axis that holds one value for this much of the log, and this long
_ACCEL_UNITS = {"g": 1.0, "mg": 1000.0, "ft/s^2": 32.17, "cm/s^2": 980.7}  # what gravity reads in each
_MAGNETIC_UNITS = {"T": 5e-5, "gauss": 0.5, "nT": 5e4}  # what the Earth's field reads in each


@dataclass(frozen=True)
class Fault:
    """A suspicion. If `fatal`, no result could be trusted. `units` would cure it."""

    message: str
    fatal: bool = True
    units: dict[str, str] = field(default_factory=dict)


def imu_from(table: Table, *, carried: bool = False) -> Imu:
    """Check a table of `IMU_COLUMNS` for the usual mistakes of unit. A `carried` phone spends some time in a hand."""
    imu = unchecked_imu(table)
    for fault in faults(imu, carried=carried, bare_time=table.bare_time):
        if fault.fatal:
            raise InputError(fault.message, table.path)
        progress.warn(f"{table.path.name}: {fault.message}")
    return imu


def unchecked_imu(table: Table) -> Imu:
    table = table.where(table.filled(*ACCEL, *GYRO), "with blank readings").in_time_order()
    if (felt := np.count_nonzero(table.array(*ACCEL), axis=1) > 0).sum() > len(table) / 2:
        table = table.where(felt, "whose accelerometer reads exactly zero, which is no reading")
    table = _undeclared_increments(table)
    magnetic = table.array(*MAGNETIC) if table.has(*MAGNETIC) else None
    attitude = table.array(*QUATERNION) if table.has(*QUATERNION) else None
    return Imu(table.array("t"), table.array(*ACCEL), table.array(*GYRO), magnetic, attitude)


def _undeclared_increments(table: Table) -> Table:
    """Rates, if the accelerometer reads gravity times the sample time. At 10 Hz that may as well be a reading in g."""
    accel = table.array(*ACCEL)
    if len(table) < FEWEST_SAMPLES or np.median(np.linalg.norm(accel[::10], axis=1)) > 0.8 * STANDARD_GRAVITY:
        return table
    step, force = increments.sample_time(table.array("t")), _steady_force(accel)
    if not (step < SLOWEST_STEP and 0.9 < force / step / STANDARD_GRAVITY < 1.1) or 0.9 < force < 1.1:
        return table
    why = " (the accelerometer reads gravity times the sample time)"
    if np.quantile(np.linalg.norm(table.array(*GYRO), axis=1), 0.98) / step < _FASTEST_TURN:
        return increments.as_rates(table, (*ACCEL, *GYRO), why)
    progress.warn(
        f"{table.path.name}: the gyroscope is taken to give rates; for increments, set `units: {{gyro: deg}}`"
    )
    return increments.as_rates(table, ACCEL, why)


def _steady_force(accel: Array) -> float:
    """The typical strength, or zero if it is not gravity's: that keeps its direction from one second to the next."""
    force = float(np.median(np.linalg.norm(accel, axis=1)))
    starts = np.arange(0, max(len(accel) - 199, 1), 200)
    means = np.add.reduceat(accel, starts) / np.diff(starts, append=len(accel))[:, None]
    return force if np.median(np.linalg.norm(means, axis=1)) > 0.85 * force else 0.0


def faults(imu: Imu, *, carried: bool = False, bare_time: bool = False) -> Iterator[Fault]:
    """With `bare_time`, the times may be in another unit than they were taken to be."""
    stamps = np.unique(imu.t)
    if len(stamps) < FEWEST_SAMPLES:
        yield Fault(f"only {len(stamps)} samples have distinct times; give a longer log, or more digits in `t`")
        return
    step = np.median(np.diff(stamps)) * len(stamps) / len(imu.t)
    if step > SLOWEST_STEP:
        cause, unit = f"samples are {step:.4g} s apart, too slow for an IMU", finer_unit(step, SLOWEST_STEP)
        if bare_time and not (step < 5 and EARLIEST_UNIX < stamps[0] < 2 * EARLIEST_UNIX + 3e8):
            yield Fault(f"{cause}; if `t` is not in seconds, set `units: {{t: {unit}}}`", units={"t": unit})
        else:
            yield Fault(f"{cause}; record it at 10 Hz or more, or check the unit that `t` is said to have")
    yield from _accelerometer_faults(imu, step)
    turn = np.quantile(np.linalg.norm(imu.gyro, axis=1), 0.98)
    if turn > (_FASTEST_HAND if carried else _FASTEST_TURN):
        cause = f"the gyroscope often reads {turn:.3g} rad/s, more than a vehicle turns"
        yield Fault(f"{cause}; set `units: {{gyro: deg/s}}`", units={"gyro": "deg/s"})
    yield from _magnetometer_faults(imu)
    for name, axis in zip((*ACCEL, *GYRO), np.hstack([imu.accel, imu.gyro]).T, strict=True):
        seconds = np.diff(imu.t[runs(np.diff(axis) == 0)]).max(initial=0)
        if seconds > max(_FROZEN_SHARE * np.ptp(imu.t), _FROZEN_SECONDS):
            yield Fault(f"{name} holds one value for {seconds:.0f} s, and may be frozen; check the sensor", fatal=False)


def finer_unit(step: float, longest: float) -> str:
    """The largest unit in which so many are less than `longest` seconds."""
    return "ms" if step < 1e3 * longest else "us" if step < 1e6 * longest else "ns"


def _accelerometer_faults(imu: Imu, step: float) -> Iterator[Fault]:
    force = np.median(np.linalg.norm(imu.accel, axis=1))
    if 0.8 < force / STANDARD_GRAVITY < 1.25:
        return
    cause = f"the accelerometer typically reads {force:.3g} m/s² where gravity gives 9.8"
    steady = _steady_force(imu.accel)
    if unit := next((unit for unit, size in _ACCEL_UNITS.items() if 0.9 < steady / size < 1.1), None):
        summed = 0.9 < force / step / STANDARD_GRAVITY < 1.1
        otherwise = ", or `units: {accel: m/s, gyro: rad}` if they are increments per sample" * bool(summed)
        yield Fault(f"{cause}; set `units: {{accel: {unit}}}`{otherwise}", units={"accel": unit})
    elif force < STANDARD_GRAVITY / 2 and not steady > 1.1:
        yield Fault(f"{cause}, so gravity seems removed; export it with gravity included")
    else:
        counts = f"`units: {{accel: 1/{force:.4g} g}}`"
        yield Fault(f"{cause}; export it with gravity included, or give what one count is, as in {counts}")


def _magnetometer_faults(imu: Imu) -> Iterator[Fault]:
    if imu.magnetic is None or not len(known := imu.magnetic[np.isfinite(imu.magnetic).all(axis=1)]):
        return
    strength = np.median(np.linalg.norm(known, axis=1))
    for unit, size in _MAGNETIC_UNITS.items():
        if 0.2 < strength / size < 8:
            cause = f"the magnetometer typically reads {strength:.3g} µT where the Earth gives 25 to 65"
            yield Fault(f"{cause}; set `units: {{mag: {unit}}}`", fatal=False, units={"mag": unit})
    for name in np.array(MAGNETIC)[np.ptp(known, axis=0) == 0]:
        yield Fault(f"{name} never changes, and may be frozen; check the sensor", fatal=False)
