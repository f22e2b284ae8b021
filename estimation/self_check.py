"""A run's checks of itself, which need no reference: the record of one, and the tests that suit any graph.

If a family's model and sigmas are right, its whitened residuals have a root mean square of at most one. The tests
compare that with a limit, over the whole family and over stretches of time, and look for runs of factors that the
loss has rejected. The limits are far wider than a chi-squared test's, since real errors are neither white nor normal.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.graph import Residuals, Solution
from factors.core.geometry import Array, Mask
from factors.core.losses import Loss

Span = tuple[float, float]

OTHER_FAMILIES = "*"  # stands for every family without a tolerance of its own, such as a user's
_REJECTED_WEIGHT = 0.2  # a factor that keeps less of its information than this is rejected
_FEWEST_IN_STRETCH = 3  # factors
_MOST_SPANS_TOLD = 4


@dataclass(frozen=True)
class Check:
    """One check. `finding` says what was measured. A failed one also says when (`spans`), and the likely `cause`."""

    name: str
    passed: bool
    finding: str
    spans: Sequence[Span] = ()
    cause: str = ""

    @classmethod
    def of(cls, name: str, passed: bool | np.bool, finding: str, cause: str, spans: Sequence[Span] = ()) -> "Check":
        """The `cause` and the `spans` are kept only if it failed."""
        return cls(name, True, finding) if passed else cls(name, False, finding, spans, cause)

    def __str__(self) -> str:
        when = f", {describe_spans(self.spans)}" if self.spans else ""
        return f"{self.finding}{when}" + (f"; likely cause: {self.cause}" if self.cause else "")


@dataclass(frozen=True)
class Tolerance:
    """How far a family of measurements may be from its sigmas. `math.inf` switches a test off.

    The root mean squares are in sigmas, of the factors that the loss has kept.
    """

    cause: str = "its sigmas are too small, or its data do not fit its model"
    rms: float = 3.0
    stretch_rms: float = 5.0
    stretch: float = 10.0  # s
    rejected_share: float = 0.25
    rejected_run: float = 10  # factors in a row


@dataclass(frozen=True)
class PriorTolerance:
    """How many sigmas a calibration may be from its prior, on any axis."""

    cause: str = "the prior is too narrow, or the calibration has absorbed another fault"
    sigmas: float = 4.0


Tolerances = Mapping[str, Tolerance | PriorTolerance | None]
"""By the name of a family, or `OTHER_FAMILIES`. A family with `None`, or with no entry, is not even evaluated."""


def check_residuals(solution: Solution, tolerances: Tolerances) -> Iterator[Check]:
    """One check for each family that has a tolerance, under the family's name."""
    losses = {batch.term.name: batch.term.settings.loss for batch in solution.problem.batches}
    for family, loss in losses.items():
        tolerance = tolerances.get(family, tolerances.get(OTHER_FAMILIES))
        if isinstance(tolerance, PriorTolerance):
            yield _check_prior(family, solution.residuals(family), tolerance)
        elif tolerance is not None:
            yield _check_measurements(family, solution.residuals(family), loss, tolerance)


def spans_of(t: Array, marked: Mask, fewest: float = 1) -> list[Span]:
    """The first and last time of each run of at least `fewest` marked rows."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [(float(t[start]), float(t[stop - 1])) for start, stop in edges if stop - start >= fewest]


def describe_spans(spans: Sequence[Span]) -> str:
    """Such as `at t = 12.0 to 31.0 s and 80.0 s`."""
    told = [f"{start:.1f} s" if start == end else f"{start:.1f} to {end:.1f} s" for start, end in spans]
    if len(told) > _MOST_SPANS_TOLD:
        told[_MOST_SPANS_TOLD - 1 :] = [f"{len(told) - _MOST_SPANS_TOLD + 1} more times"]
    return "at t = " + " and ".join(filter(None, [", ".join(told[:-1]), told[-1]]))


def _check_prior(family: str, residuals: Residuals, tolerance: PriorTolerance) -> Check:
    largest = float(np.abs(residuals.whitened).max())
    finding = f"the estimate is {largest:.1f} sigmas from its prior"
    return Check.of(family, largest <= tolerance.sigmas, finding, tolerance.cause)


def _check_measurements(family: str, residuals: Residuals, loss: Loss, tolerance: Tolerance) -> Check:
    order = np.argsort(residuals.times, kind="stable")  # factors without a time come last
    t, norms = residuals.times[order], residuals.norms[order]
    squares = norms**2 / residuals.whitened.shape[1]
    rejected = np.zeros(len(t), dtype=bool) if loss.kind == "none" else loss.weight(norms) < _REJECTED_WEIGHT
    rms = 0.0 if rejected.all() else float(np.sqrt(squares[~rejected].mean()))

    timed = np.isfinite(t)
    kept = timed & ~rejected
    local_rms = _running_rms(t[kept], squares[kept], tolerance.stretch)
    strained = spans_of(t[kept], local_rms > tolerance.stretch_rms)
    runs = spans_of(t[timed], rejected[timed], tolerance.rejected_run)

    findings = [f"the residuals' RMS is {rms:.2g} sigmas"]
    if strained:
        findings.append(f"up to {local_rms.max():.0f} over {tolerance.stretch:g} s")
    if rejected.any():
        findings.append(f"{rejected.sum()} of {len(t)} factors are rejected" + " in runs" * bool(runs))
    passed = rms <= tolerance.rms and rejected.mean() <= tolerance.rejected_share and not strained and not runs
    return Check.of(family, passed, ", ".join(findings), tolerance.cause, sorted(strained + runs))


def _running_rms(t: Array, squares: Array, length: float) -> Array:
    """Over a window centred on each factor; zero where that holds too few."""
    first, stop = np.searchsorted(t, t - length / 2), np.searchsorted(t, t + length / 2, side="right")
    sums, count = np.concatenate([[0.0], np.cumsum(squares)]), stop - first
    return np.sqrt(np.maximum(sums[stop] - sums[first], 0) / count) * (count >= _FEWEST_IN_STRETCH)
