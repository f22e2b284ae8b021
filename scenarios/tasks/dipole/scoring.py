"""The true path of a target, and the errors against it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimation.dipole.records import DipoleRecording, TargetStates
from estimation.errors import apart
from estimation.numerics.columns import groups
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import Array, Indices, Mask
from scenarios.errors import InputError
from scenarios.metrics.metric import Metric
from scenarios.metrics.trajectory import (
    CONSISTENCY_METRICS,
    ERROR_METRICS,
    Comparison,
    consistency,
    covered,
    error_figures,
)
from scenarios.readers.table import Column, Table, TableSource, read_table
from scenarios.tasks.dipole.inputs import PLACE_COLUMNS, geodetic_places, is_geodetic

_COLUMNS = (
    Column("t", "s"),
    Column("vehicle", required=False, text=True, aliases=("track", "target")),
    *PLACE_COLUMNS,
    *(Column(name, "m/s", "velocity", required=False) for name in ("vx", "vy")),
    *(Column(name, "A*m^2", "moment", required=False) for name in ("mx", "my", "mz")),
    Column("inside", required=False),
)
_COMPARED = ("position", "velocity", "moment", "covariance", "strength")
_MAX_GAP_PERIODS = 1.5  # an estimate is not interpolated across more

METRICS = {
    "error_mean": Metric("m", "Mean distance from the reference, over the scored epochs that have a position.", "mean"),
    "error_p95": Metric("m", "Distance that 95 % of those epochs stay within.", "95 %"),
    "error_worst_vehicle": Metric("m", "The largest of the reference's vehicles' own mean distances."),
    "m_percent": Metric("%", "The ratio M: the mean error over the sensors' spacing.", "M"),
    "velocity_rmse": Metric("m/s", "Root mean square of the horizontal velocity's error.", "velocity"),
    "moment_percent": Metric("%", "Mean error of the moment's magnitude.", "moment"),
    "moment_degrees": Metric("deg", "Mean error of the moment's direction."),
    "coverage": Metric("", "Share of the scored epochs that have a position.", "coverage"),
    **{name: replace(metric, label=None) for name, metric in (ERROR_METRICS | CONSISTENCY_METRICS).items()},
}


class DipoleReference(TableSource):
    """The true path: t, x, y, z; optionally vx, vy; mx, my, mz; and inside, 1 for the epochs to score.

    Without that column, the epochs among the sensors are scored, or all if there are none. The column vehicle tells
    several apart. If the sensors have lat, lon, alt, so may this table.
    """


@dataclass(frozen=True)
class DipoleTruth:
    """The states' `track` numbers the vehicles, whose rows come one after another.

    Distances count in `axes` dimensions: two if the height never changes within a pass, as on level ground.
    """

    states: TargetStates
    scored: Mask
    axes: int

    def paired(self, found: TargetStates, recording: DipoleRecording) -> tuple[TargetStates, TargetStates]:
        """The estimate and the truth at the scored epochs that the estimate covers.

        The assignment is greedy, closest first. At one time, a vehicle has one track and a track one vehicle.
        """
        wanted, matches = self.states[self.scored], []
        longest = _MAX_GAP_PERIODS * max(recording.period, float(np.quantile(np.diff(recording.t), 0.95)))
        for number, own in groups(found.track):
            track = found[own]
            for vehicle, rows in groups(wanted.track):
                if len(rows := rows[_covered(track.t, wanted.t[rows], longest, recording.period)]):
                    t = wanted.t[rows]
                    known = {name: interpolate(t, track.t, getattr(track, name)) for name in _COMPARED}
                    estimate = TargetStates.of(t, vehicle, **known)
                    error = self.distances(estimate, wanted[rows]).mean()
                    matches.append(_TrackMatch(error, number, vehicle, rows, estimate))
        taken: list[_TrackMatch] = []
        for match in sorted(matches, key=lambda match: match.error):
            if not any(match.excludes(other) for other in taken):
                taken.append(match)
        taken.sort(key=lambda match: match.rows[0])
        rows = np.concatenate([np.empty(0, dtype=np.intp), *(match.rows for match in taken)])
        return TargetStates.joined([match.estimate for match in taken]), wanted[rows]

    def distances(self, found: TargetStates, wanted: TargetStates) -> Array:
        return np.linalg.norm((found.position - wanted.position)[:, : self.axes], axis=1)


@dataclass(frozen=True)
class _TrackMatch:
    """A track's `estimate` at some `rows` of one vehicle's truth."""

    error: float
    track: int
    vehicle: int
    rows: Indices
    estimate: TargetStates

    def excludes(self, other: "_TrackMatch") -> bool:
        at_once = self.estimate.t[0] <= other.estimate.t[-1] and other.estimate.t[0] <= self.estimate.t[-1]
        return bool(at_once) and (self.track == other.track or self.vehicle == other.vehicle)


def _covered(t: Array, wanted: Array, longest: float, period: float) -> Mask:
    nearest = np.rint(np.interp(wanted, t, np.arange(len(t)))).astype(np.intp)
    on_a_row = np.abs(t[nearest] - wanted) < 1e-3 * period
    return on_a_row | covered(t, wanted, longest) if len(t) > 1 else on_a_row


def read_truth(source: DipoleReference, recording: DipoleRecording) -> DipoleTruth:
    table, vehicle = _by_vehicle(read_table(source, _COLUMNS))
    t, known = table.array("t"), {"position": _positions(table, recording)}
    if table.has("vx", "vy"):
        known["velocity"] = np.pad(table.array("vx", "vy"), ((0, 0), (0, 1)))
    if table.has("mx", "my", "mz"):
        known["moment"] = table.array("mx", "my", "mz")
    during = (t >= recording.t[0] - recording.period) & (t <= recording.t[-1] + recording.period)
    if not during.any():
        raise InputError(apart("the reference", t, "the readings", recording.t), table.path)
    marked = table.array("inside") != 0 if table.has("inside") else recording.network.encloses(known["position"])
    inside = during & marked
    # The tangent plane leaves level ground by micrometres from row to row.
    climbs = np.abs(np.diff(known["position"][:, 2])) > (1e-4 if recording.origin else 0)
    level = len(t) <= 1 or np.mean(climbs) < 0.5
    return DipoleTruth(TargetStates.of(t, vehicle, **known), inside if inside.any() else during, 2 if level else 3)


def _by_vehicle(table: Table) -> tuple[Table, Indices]:
    """The rows by vehicle, then by time; and each one's vehicle."""
    if "vehicle" not in table.frame:
        table = table.in_time_order()
        remedy = "tell vehicles apart with a column `vehicle`"
        table.refuse(table.frame["t"].duplicated().to_numpy(), "t", f"there are two places at {{cell}}; {remedy}")
        return table, np.zeros(len(table), dtype=np.intp)
    table = table.where(~table.frame.duplicated().to_numpy(), "that repeat another")
    twice = table.frame.duplicated(["vehicle", "t"]).to_numpy()
    table.refuse(twice, "t", "this vehicle has two places at {cell}; keep one")
    vehicle = pd.factorize(table.frame["vehicle"])[0]
    order = np.lexsort([table.array("t"), vehicle])
    return replace(table, frame=table.frame.iloc[order]), vehicle[order]


def _positions(table: Table, recording: DipoleRecording) -> Array:
    if not is_geodetic(table):
        return table.array("x", "y", "z")
    if recording.origin is None:
        raise InputError("it has lat and lon, but the sensors have x, y, z; give both in the same form", table.path)
    return recording.origin.to_world(geodetic_places(table, recording.origin.alt))


def comparison(found: TargetStates, wanted: TargetStates) -> Comparison:
    """For the figures and plots that all tasks share."""
    covariance = found.covariance if np.isfinite(found.covariance).all() else None
    estimate = Trajectory(found.t, found.position, covariance=covariance)
    return Comparison(estimate, Trajectory(wanted.t, wanted.position), 1.0, np.eye(3), np.zeros(3))


def score(states: TargetStates, truth: DipoleTruth, recording: DipoleRecording) -> dict[str, float]:
    found, wanted = truth.paired(states, recording)
    scores = {"coverage": len(found) / truth.scored.sum()}
    if len(found) == 0:
        return scores
    error, spacing = truth.distances(found, wanted), recording.network.spacing
    crossed = np.linalg.norm(np.cross(found.moment, wanted.moment), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        series = {
            "error_mean": error,
            "m_percent": 100 * error / spacing,
            "velocity_rmse": ((found.velocity - wanted.velocity)[:, :2] ** 2).sum(axis=1),
            "moment_percent": 100 * np.abs(found.strength / wanted.strength - 1),
            "moment_degrees": np.degrees(np.arctan2(crossed, (found.moment * wanted.moment).sum(axis=1))),
        }
    means = {name: values[np.isfinite(values)].mean() for name, values in series.items() if np.isfinite(values).any()}
    scores |= {name: np.sqrt(mean) if name == "velocity_rmse" else mean for name, mean in means.items()}
    compared = comparison(found, wanted)
    scores |= error_figures(compared.error) | consistency(compared.error, compared.estimate.covariance)
    worst = max(error[rows].mean() for _, rows in groups(wanted.track))
    return scores | {"error_p95": np.percentile(error, 95), "error_worst_vehicle": worst}
