"""The true path of a target, and the errors against it."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.dipole.network import Recording
from estimation.dipole.records import States
from estimation.errors import apart
from estimation.trajectory import Trajectory, interpolate, interval_of
from factors.geometry import Array, Mask
from scenarios.errors import InputError
from scenarios.metrics.trajectory import (
    CONSISTENCY_METRICS,
    ERROR_METRICS,
    Comparison,
    consistency,
    covered,
    error_figures,
)
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.base import Metric

_COLUMNS = (
    Column("t", "s"),
    *(Column(axis, "m", "position") for axis in "xyz"),
    *(Column(name, "m/s", "velocity", required=False) for name in ("vx", "vy")),
    *(Column(name, "A*m^2", "moment", required=False) for name in ("mx", "my", "mz")),
    Column("inside", required=False),
)
_GAP_PERIODS = 1.5  # an estimate is not interpolated across more

METRICS = {
    "error_mean": Metric("m", "Mean distance from the reference, over the scored epochs that have a position.", "mean"),
    "error_p95": Metric("m", "Distance that 95 % of those epochs stay within.", "95 %"),
    "m_percent": Metric("%", "The ratio M: the mean error over the sensors' spacing.", "M"),
    "velocity_rmse": Metric("m/s", "Root mean square of the horizontal velocity's error.", "velocity"),
    "moment_percent": Metric("%", "Mean error of the moment's magnitude.", "moment"),
    "moment_degrees": Metric("deg", "Mean error of the moment's direction."),
    "coverage": Metric("", "Share of the scored epochs that have a position.", "coverage"),
    **{name: replace(metric, label=None) for name, metric in (ERROR_METRICS | CONSISTENCY_METRICS).items()},
}


class DipoleReference(TableSource):
    """The true path: t, x, y, z; optionally vx, vy; mx, my, mz; and inside, 1 for the epochs to score.

    Without that column, the epochs among the sensors are scored, or all if there are none.
    """


@dataclass(frozen=True)
class Truth:
    """Distances count in `axes` dimensions: two if the height never changes within a pass, as on level ground."""

    states: States
    scored: Mask
    axes: int

    def paired(self, found: States, recording: Recording) -> tuple[States, States]:
        """The estimate and the truth at the scored epochs that the estimate covers."""
        wanted = self.states[self.scored]
        if len(found) < 2:
            return found[:0], wanted[:0]
        steps, period = np.diff(recording.t), recording.period
        longest = _GAP_PERIODS * max(period, float(np.quantile(steps, 0.95)))
        inside = covered(found.t, wanted.t, longest) & (np.diff(found.track) == 0)[interval_of(wanted.t, found.t)]
        nearest = np.rint(np.interp(wanted.t, found.t, np.arange(len(found)))).astype(np.intp)
        wanted = wanted[inside | (np.abs(found.t[nearest] - wanted.t) < 1e-3 * period)]
        if len(wanted) == 0:
            return found[:0], wanted
        names = ("position", "velocity", "moment", "covariance", "strength")
        return States.of(
            wanted.t, **{name: interpolate(wanted.t, found.t, getattr(found, name)) for name in names}
        ), wanted

    def distances(self, found: States, wanted: States) -> Array:
        return np.linalg.norm((found.position - wanted.position)[:, : self.axes], axis=1)


def read_truth(source: DipoleReference, recording: Recording) -> Truth:
    table = read_table(source, _COLUMNS).in_time_order()
    t, known = table.array("t"), {"position": table.array("x", "y", "z")}
    if table.has("vx", "vy"):
        known["velocity"] = np.pad(table.array("vx", "vy"), ((0, 0), (0, 1)))
    if table.has("mx", "my", "mz"):
        known["moment"] = table.array("mx", "my", "mz")
    during = (t >= recording.t[0] - recording.period) & (t <= recording.t[-1] + recording.period)
    if not during.any():
        raise InputError(apart("the reference", t, "the readings", recording.t), table.path)
    inside = during & (table.array("inside") != 0 if table.has("inside") else recording.network.amid(known["position"]))
    level = np.mean(np.diff(known["position"][:, 2]) != 0) < 0.5 if len(t) > 1 else True
    return Truth(States.of(t, **known), inside if inside.any() else during, 2 if level else 3)


def comparison(found: States, wanted: States) -> Comparison:
    """For the figures and plots that all tasks share."""
    covariance = found.covariance if np.isfinite(found.covariance).all() else None
    estimate = Trajectory(found.t, found.position, covariance=covariance)
    return Comparison(estimate, Trajectory(wanted.t, wanted.position), 1.0, np.eye(3), np.zeros(3))


def score(states: States, truth: Truth, recording: Recording) -> dict[str, float]:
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
    return scores | {"error_p95": np.percentile(error, 95)}
