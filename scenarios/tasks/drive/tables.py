"""A drive as tables: those of its run folder, and those exchanged with a method from another package."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from estimation.drive.records import CalibratedConstant, Drive, DriveEstimate
from estimation.drive.stages.readout import LONGEST_BRIDGE
from estimation.errors import UnusableDataError
from estimation.geodesy import Origin
from estimation.trajectory import Trajectory
from factors.core.geometry import Array, unrotate


def tables_of(estimate: DriveEstimate, origin: Origin | None) -> dict[str, pd.DataFrame]:
    paths = {"trajectory": estimate.trajectory, "lagged": estimate.lagged}
    tables = {name: trajectory_table(path, origin) for name, path in paths.items() if path is not None}
    if estimate.outliers is not None:
        tables["outliers"] = pd.DataFrame(estimate.outliers, columns=["t", "distance"])
    if estimate.rejected is not None:
        tables["rejected"] = pd.DataFrame(estimate.rejected, columns=["start", "end", "distance"])
    for name, spans in (("standstills", estimate.standstills), ("handled", estimate.handled)):
        if spans is not None:
            tables[name] = pd.DataFrame(spans, columns=["start", "end"])
    if estimate.calibration:
        tables["calibration"] = _calibration_table(estimate.calibration)
    if cells := estimate.cells:
        columns = trajectory_columns(Trajectory(cells.t, cells.position), origin if len(cells.t) else None)
        columns = {name: values for name, values in columns.items() if not name.startswith("sigma")}
        tables["geohash"] = pd.DataFrame(columns | {"distance": cells.distance, "geohash": cells.geohash})
    return tables


def trajectory_table(path: Trajectory, origin: Origin | None) -> pd.DataFrame:
    return pd.DataFrame(trajectory_columns(path, origin) | {"distance": _distance_travelled(path, origin)})


def trajectory_columns(path: Trajectory, origin: Origin | None) -> dict[str, Array]:
    """x, y, z are in the world frame. Sigmas, velocity and attitude are in each place's own east, north and up."""
    path = _in_local_axes(path, origin)
    variance = np.full((len(path), 3), np.nan) if path.covariance is None else np.einsum("nii->ni", path.covariance)
    groups = {"t": path.t, "x y z": path.position, "sigma_x sigma_y sigma_z": np.sqrt(variance)}
    if origin:
        groups["lat lon alt"] = origin.to_geodetic(path.position)
    if path.velocity is not None:
        groups["vx vy vz"] = path.velocity
    if path.rotation is not None:
        known = np.isfinite(path.rotation[:, :1, 0])  # a live method has no attitude until the vehicle has moved
        groups["qx qy qz qw"] = np.where(known, Rotation.from_matrix(or_level(path.rotation)).as_quat(), np.nan)
    if path.velocity is not None:
        east, north = path.velocity[:, :2].T
        groups |= {"speed": np.hypot(east, north), "bearing": np.degrees(np.arctan2(east, north)) % 360}
    return dict(zip(" ".join(groups).split(), np.column_stack(list(groups.values())).T, strict=True))


def _in_local_axes(path: Trajectory, origin: Origin | None) -> Trajectory:
    if origin is None:
        return path
    axes = origin.local_axes(path.position)
    velocity, rotation, covariance = path.velocity, path.rotation, path.covariance
    return replace(
        path,
        velocity=None if velocity is None else unrotate(axes, velocity),
        rotation=None if rotation is None else axes.mT @ rotation,
        covariance=None if covariance is None else axes.mT @ covariance @ axes,
    )


def or_level(rotation: Array) -> Array:
    """The identity in place of each unknown attitude."""
    return np.where(np.isnan(rotation), np.eye(3), rotation)


def _calibration_table(constants: Mapping[str, CalibratedConstant]) -> pd.DataFrame:
    parts = (
        {"quantity": name, "component": found.components, "unit": found.unit, "value": found.value}
        | {"sigma": np.nan if found.sigma is None else found.sigma}
        for name, found in constants.items()
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _distance_travelled(path: Trajectory, origin: Origin | None) -> Array:
    """From the speed where there is one, since a filter's position jumps at every fix."""
    step = np.diff(path.position, axis=0)
    if path.velocity is not None:
        step = (path.velocity[1:] + path.velocity[:-1]) / 2 * np.diff(path.t)[:, None]
    steps = np.linalg.norm((unrotate(origin.local_axes(path.position[1:]), step) if origin else step)[:, :2], axis=1)
    return np.concatenate([[0], np.cumsum(steps * (np.diff(path.t) < LONGEST_BRIDGE / 2))])


def input_tables(drive: Drive) -> dict[str, pd.DataFrame]:
    """In SI units, with the fixes in the run's frame."""
    fixes = drive.fixes
    columns = [fixes.t, fixes.position, fixes.sigma_h, fixes.sigma_v, fixes.speed, np.degrees(fixes.bearing)]
    tables = {"gnss": _frame("t x y z sigma_h sigma_v speed bearing", columns)}
    if (imu := drive.imu) is not None:
        magnetic = [] if imu.magnetic is None else [imu.magnetic]
        tables["imu"] = _frame("t ax ay az gx gy gz mx my mz", [imu.t, imu.accel, imu.gyro, *magnetic])
    for name, column, series in (("odometer", "speed", drive.odometer), ("barometer", "pressure", drive.barometer)):
        if series is not None:
            tables[name] = _frame(f"t {column}", [series.t, series.value])
    return tables


def _frame(names: str, columns: list[Array]) -> pd.DataFrame:
    rows = np.column_stack(columns)
    return pd.DataFrame(rows, columns=names.split()[: rows.shape[1]])


def estimate_from(tables: object) -> DriveEstimate:
    table = tables.get("trajectory") if isinstance(tables, dict) else None
    if not isinstance(table, pd.DataFrame) or not {"t", "x", "y", "z"} <= set(table.columns) or len(table) < 2:
        raise UnusableDataError("it must return {'trajectory': a DataFrame with t, x, y, z}")
    table, sigmas = table.sort_values("t"), ["sigma_x", "sigma_y", "sigma_z"]
    covariance = np.eye(3) * table[sigmas].to_numpy()[:, None] ** 2 if set(sigmas) <= set(table.columns) else None
    t, position = table["t"].to_numpy(float), table[["x", "y", "z"]].to_numpy(float)
    return DriveEstimate(Trajectory(t, position, covariance=covariance))
