"""GNSS fault detection and exclusion (FDE): tests whole runs of fixes against the inertial path.

A faulty run that has captured the path leaves large residuals: the fixes on and around it lie far from the path, or
jump against it. All their sigmas are inflated, so that the IMU alone bridges the place. Iteratively reweighted least
squares (IRLS) then trusts again those that agree with the bridge, from both ends inwards:

    inflation = 3 d where the running median of d / σ exceeds the gate, else 0;   d is the distance from the path
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from estimation import progress
from estimation.drive.stages import gnss_screening
from estimation.drive.stages.fit import DriveFit
from estimation.drive.stages.gnss_screening import FROZEN, INFLATION_PER_METRE, MIN_RUN, displacements, median_over_time
from estimation.self_check import describe_spans
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask, rotate
from factors.navigation import inertial

DISTANCE_GATE = 3.5  # stated sigmas
OUTLIER_SIGMAS = 6.0  # of a single fix's white error

_PATH_ERROR = 0.3  # m: however good the fixes, a bump can put the inertial path this far from them
_USUAL_MEDIANS = np.array([0.95, 0.55])  # of the distance in sigmas, horizontal and vertical, if the sigmas are right
_MEDIAN_WINDOW, _FAULT_REACH = 4.0, 20.0  # s: of the running median, and how far a fault bends the path
_MAX_IRLS_ROUNDS, _MAX_ALTERNATIVES = 4, 2
_SURE_MAJORITY = 3.0  # trusted fixes that outnumber the rejected by this ratio are not questioned
_MAX_ISOLATED_RUN, _LONG_OUTAGE = 30.0, 60.0  # s: so short a run beside so long an outage may be wholly wrong
_SWAP_MARGIN, _ISOLATED_MARGIN = 3.0, 8.0  # nats by which an alternative must fit better
_MAX_REMAINING_COST = 0.5  # share of the IMU's excess cost that may remain without the fixes that caused it


def exclude_faults(fit: DriveFit) -> DriveFit:
    """The fit with each inflation confirmed or lifted, and with any further stretch that has captured the path."""
    if len(fit.fixes) < 3 * MIN_RUN:
        return fit
    fit = _exclude_new_faults(_irls(fit))
    for inflation, margin in islice(_alternatives(fit), _MAX_ALTERNATIVES):
        trial = fit.with_inflation(np.where(np.isnan(inflation), fit.fixes.inflations, inflation))
        if _inertial_cost(trial) < _inertial_cost(fit) - margin:
            fit = _irls(trial)
    return fit


def _exclude_new_faults(fit: DriveFit) -> DriveFit:
    if not (suspected := _suspected_faults(fit)).any():
        return fit
    trial = _irls(fit.with_inflation(np.maximum(fit.fixes.inflations, suspected)))
    # An IMU that is knocked has large residuals too, but keeps them without the fixes.
    during = suspected.max(axis=1) > 0
    return trial if _imu_excess_cost(trial, during) <= _MAX_REMAINING_COST * _imu_excess_cost(fit, during) else fit


def normalised_distance(fit: DriveFit) -> Array:
    """The running median of the fixes' distance from the path, horizontal and vertical, in sigmas.

    Where the fixes are further off than they state throughout, it is in their usual distance instead.
    """
    distance = _distance_in_sigmas(fit)
    trusted = distance[~fit.fixes.suspect] if not fit.fixes.suspect.all() else distance
    return distance / np.maximum(np.median(trusted, axis=0) / _USUAL_MEDIANS, 1)


def _distance_in_sigmas(fit: DriveFit) -> Array:
    return median_over_time(fit.fixes.t, fit.distance / fit.sigmas(_PATH_ERROR), _MEDIAN_WINDOW)


def path_slack(t: Array) -> Array:
    """How far the inertial path may be wrong over each step between fixes."""
    return 2 * _PATH_ERROR + 0.15 * np.diff(t) ** 2


def report_rejected(fit: DriveFit) -> Array:
    """Rows of (from, to, median distance from the path) for each suspect stretch. Tells the user of them."""
    t, inflation, rows = fit.fixes.t, fit.fixes.inflations, []
    inflated = inflation.any(axis=1)
    kinds = {
        "frozen, repeating one position while the vehicle moved": (inflation[:, 0] >= FROZEN, 0),
        "displaced together, as by reflections": ((inflation[:, 0] > 0) & (inflation[:, 0] < FROZEN), 0),
        "wrong in height": (inflated & (inflation[:, 0] == 0), 1),
    }
    for kind, (marked, column) in kinds.items():
        spans = [(first, stop) for first, stop in runs(marked) if stop - first >= MIN_RUN]
        found = [(t[first], t[stop - 1], np.median(fit.distance[first:stop, column])) for first, stop in spans]
        if found:
            progress.warn(
                f"{np.diff(spans).sum()} fixes were rejected as {kind}, {describe_spans([row[:2] for row in found])}; "
                f"they are typically {max(row[2] for row in found):.0f} m from the path"
            )
        rows += found
    return np.array(sorted(rows)).reshape(-1, 3)


def _irls(fit: DriveFit) -> DriveFit:
    """A suspect fix near the path is trusted again, and one far off keeps an inflation to match."""
    for _ in range(_MAX_IRLS_ROUNDS):
        inflation = fit.fixes.inflations
        if not inflation.any():
            break
        revised = _next_inflation(fit, inflation)
        if np.array_equal(revised > 0, inflation > 0) and (revised <= 3 * inflation).all():
            break
        fit = fit.with_inflation(revised)
    return fit


def _next_inflation(fit: DriveFit, inflation: Array) -> Array:
    t, far, frozen = fit.fixes.t, normalised_distance(fit) > DISTANCE_GATE, inflation[:, 0] >= FROZEN
    far[:, 1] |= far[:, 0]
    for column in range(2):
        for first, stop in runs(far[:, column]):  # a stretch that is far off may reach further than was suspected
            far[first:stop, column] = inflation[first:stop, column].any()
    distance = np.maximum(median_over_time(t, fit.distance, _MEDIAN_WINDOW), fit.distance)
    distance[:, 1] = np.maximum(distance[:, 1], distance[:, 0] * far[:, 0])
    revised = INFLATION_PER_METRE * distance * far
    for first, stop in runs(frozen):
        revised[first:stop] = FROZEN * far[first:stop, 0].any()
    return revised


def _suspected_faults(fit: DriveFit) -> Array:
    """An inflation for the trusted fixes that jump against the path, and for all around those that are far from it."""
    t, trusted = fit.fixes.t, fit.fixes.inflations == 0
    distance, rows = np.zeros((len(t), 2)), trusted.all(axis=1)
    if rows.sum() >= 3 * MIN_RUN:
        sigmas = fit.fixes.stated_sigmas(fit.sigma)[rows]
        offset = rotate(fit.fixes.local_axes, fit.offset)[rows]  # in world axes
        distance[rows] = displacements(fit.fixes[rows], offset, sigmas, path_slack(t[rows]), margins=True)
    trusted_excess = normalised_distance(fit) * trusted
    far, worst = trusted_excess > DISTANCE_GATE, trusted_excess[:, 0].argmax()
    # A captured path is bent all along, which makes the usual distance large. So the worst place is always tried.
    stands_out = trusted_excess[worst, 0] > DISTANCE_GATE / 2
    far[worst, 0] |= stands_out and _distance_in_sigmas(fit)[worst, 0] > DISTANCE_GATE + 1
    for column in range(2):
        for first, stop in runs(_within(t, far[:, column], _FAULT_REACH)):
            size = fit.distance[first:stop, column][far[first:stop, column]].max()
            distance[first:stop, column:] = np.maximum(distance[first:stop, column:], 2 * size)
    return INFLATION_PER_METRE * distance


def _alternatives(fit: DriveFit) -> Iterator[tuple[Array, float]]:
    """Other inflations for the fixes between two outages, NaN elsewhere, and the nats by which they must fit better.

    Beside an outage, no residual shows which fixes are wrong: the path has the whole outage in which to reach them.
    """
    t, inflation = fit.fixes.t, fit.fixes.inflations
    cuts = np.flatnonzero(gnss_screening.outages(t)) + 1
    waits = np.concatenate([[0], t[cuts] - t[cuts - 1], [0]])
    pieces = np.split(np.arange(len(t)), cuts) if len(cuts) else []
    for number in np.argsort([len(rows) for rows in pieces]):
        rows, other = pieces[number], np.full_like(inflation, np.nan)
        trusted, moved = inflation[rows, 0] == 0, (inflation[rows, 0] > 0) & (inflation[rows, 0] < FROZEN)
        if not MIN_RUN <= trusted.sum() < np.sum(inflation[:, 0] == 0) / 2:
            continue
        if (moved[0] or moved[-1]) and trusted.sum() < _SURE_MAJORITY * moved.sum():
            other[rows[trusted]], other[rows[moved]] = np.median(inflation[rows[moved]], axis=0), 0
            yield other, _SWAP_MARGIN
        elif np.ptp(t[rows]) < _MAX_ISOLATED_RUN and waits[number : number + 2].max() > _LONG_OUTAGE:
            other[rows[trusted]] = FROZEN / 10
            yield other, _ISOLATED_MARGIN + 0.3 * trusted.sum()
    for first, stop in runs((inflation[:, 0] > 0) & (inflation[:, 0] < FROZEN)):
        # Fixes that drift away and jump back look like good ones before a jump, if little of the log is left.
        moved, other = (np.arange(len(t)) >= first) & (np.arange(len(t)) < stop), np.full_like(inflation, np.nan)
        beside = _within(t, moved, 2 * _FAULT_REACH) & ~moved
        if (first == 0) != (stop == len(t)) and _imu_excess_cost(fit, beside) > 2 * _SWAP_MARGIN:
            other[beside], other[moved] = np.median(inflation[moved], axis=0), 0
            yield other, _SWAP_MARGIN


def _inertial_cost(fit: DriveFit) -> float:
    """The cost of all but the fixes, whose own depends on how many are trusted."""
    solution = fit.solution
    terms = [batch.term for batch in solution.problem.batches if batch.term.name.startswith("gnss")]
    return solution.cost - sum(term.settings.loss.cost(solution.residuals(term.name).norms).sum() for term in terms)


def _within(t: Array, marked: Mask, seconds: float) -> Mask:
    return np.searchsorted(t[marked], t + seconds, "right") > np.searchsorted(t[marked], t - seconds)


def _imu_excess_cost(fit: DriveFit, fixes: Mask) -> float:
    """The IMU's squared residuals around these fixes, beyond twice their usual size."""
    found = fit.solution.residuals(inertial.imu.name)
    at, squares = fit.fixes.t[fixes] + fit.solution["clock_offset"].item(), found.norms**2
    near = np.searchsorted(at, found.times + _FAULT_REACH) > np.searchsorted(at, found.times - _FAULT_REACH)
    return max(float(np.sum(squares[near] - 2 * np.median(squares))), 0.0) if near.any() else 0.0
