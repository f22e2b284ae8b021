"""Judges whole stretches of fixes against the inertial path.

A stretch that has captured the path leaves it strained: the fixes on and around it lie far from the path, or jump
against it. All of them are doubted, so that the IMU alone bridges the place. Then those that agree with the bridge are
trusted again, from both ends inwards, and the rest stay rejected.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from estimation import progress
from estimation.drive import screening
from estimation.drive.fit import Fit
from estimation.drive.screening import DOUBT_PER_METRE, FROZEN, SHORTEST_RUN, median_over_time
from estimation.self_check import describe_spans
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask, rotate
from factors.navigation import inertial

FAR = 3.5  # stated sigmas
OUTLIER_SIGMAS = 6.0  # of a single fix's white error

_PATH_ERROR = 0.3  # m: however good the fixes, a bump can put the inertial path this far from them
_USUAL_MEDIANS = np.array([0.95, 0.55])  # of the distance in sigmas, horizontal and vertical, if the sigmas are right
_SMOOTHING, _REACH = 4.0, 20.0  # s
_ROUNDS, _MOST_ALTERNATIVES = 4, 2
_OUTNUMBERED = 3.0  # times: trusted fixes that outnumber the rejected so far are not questioned
_ISLAND, _LONG_OUTAGE = 30.0, 60.0  # s
_SWAP_MARGIN, _ISLAND_MARGIN = 3.0, 8.0  # nats
_RELIEF = 0.5  # share of the IMU's strain that must go with the fixes, if they were its cause


def judge(fit: Fit) -> Fit:
    """The fit with each doubt confirmed or lifted, and with any further stretch that has captured the path."""
    if len(fit.fixes) < 3 * SHORTEST_RUN:
        return fit
    fit = _unstrained(_settled(fit))
    for doubt, margin in islice(_alternatives(fit), _MOST_ALTERNATIVES):
        trial = fit.with_doubt(np.where(np.isnan(doubt), fit.fixes.doubts, doubt))
        if _inertial_cost(trial) < _inertial_cost(fit) - margin:
            fit = _settled(trial)
    return fit


def _unstrained(fit: Fit) -> Fit:
    if not (suspected := _suspected(fit)).any():
        return fit
    trial = _settled(fit.with_doubt(np.maximum(fit.fixes.doubts, suspected)))
    # An IMU that is knocked strains the path too, but stays strained without the fixes.
    during = suspected.max(axis=1) > 0
    return trial if _imu_strain(trial, during) <= _RELIEF * _imu_strain(fit, during) else fit


def excess(fit: Fit) -> Array:
    """The running median of the fixes' distance from the path, horizontal and vertical, in sigmas.

    Where the fixes are further off than they state throughout, it is in their usual distance instead.
    """
    distance = _in_sigmas(fit)
    trusted = distance[~fit.fixes.doubted] if not fit.fixes.doubted.all() else distance
    return distance / np.maximum(np.median(trusted, axis=0) / _USUAL_MEDIANS, 1)


def _in_sigmas(fit: Fit) -> Array:
    return median_over_time(fit.fixes.t, fit.distance / fit.sigmas(_PATH_ERROR), _SMOOTHING)


def path_slack(t: Array) -> Array:
    """How far the inertial path may be wrong over each step between fixes."""
    return 2 * _PATH_ERROR + 0.15 * np.diff(t) ** 2


def rejected(fit: Fit) -> Array:
    """Rows of (from, to, median distance from the path) for each stretch in doubt. Tells the user of them."""
    t, doubt, rows = fit.fixes.t, fit.fixes.doubts, []
    in_doubt = doubt.any(axis=1)
    kinds = {
        "frozen, repeating one position while the vehicle moved": (doubt[:, 0] >= FROZEN, 0),
        "displaced together, as by reflections": ((doubt[:, 0] > 0) & (doubt[:, 0] < FROZEN), 0),
        "wrong in height": (in_doubt & (doubt[:, 0] == 0), 1),
    }
    for kind, (marked, column) in kinds.items():
        spans = [(first, stop) for first, stop in runs(marked) if stop - first >= SHORTEST_RUN]
        found = [(t[first], t[stop - 1], np.median(fit.distance[first:stop, column])) for first, stop in spans]
        if found:
            progress.warn(
                f"{np.diff(spans).sum()} fixes were rejected as {kind}, {describe_spans([row[:2] for row in found])}; "
                f"they are typically {max(row[2] for row in found):.0f} m from the path"
            )
        rows += found
    return np.array(sorted(rows)).reshape(-1, 3)


def _settled(fit: Fit) -> Fit:
    """Iteratively reweighted: a doubted fix near the path is trusted again, and one far off keeps a doubt to match."""
    for _ in range(_ROUNDS):
        doubt = fit.fixes.doubts
        if not doubt.any():
            break
        revised = _revised(fit, doubt)
        if np.array_equal(revised > 0, doubt > 0) and (revised <= 3 * doubt).all():
            break
        fit = fit.with_doubt(revised)
    return fit


def _revised(fit: Fit, doubt: Array) -> Array:
    t, far, frozen = fit.fixes.t, excess(fit) > FAR, doubt[:, 0] >= FROZEN
    far[:, 1] |= far[:, 0]
    for column in range(2):
        for first, stop in runs(far[:, column]):  # a stretch that is far off may reach further than was suspected
            far[first:stop, column] = doubt[first:stop, column].any()
    distance = np.maximum(median_over_time(t, fit.distance, _SMOOTHING), fit.distance)
    distance[:, 1] = np.maximum(distance[:, 1], distance[:, 0] * far[:, 0])
    revised = DOUBT_PER_METRE * distance * far
    for first, stop in runs(frozen):
        revised[first:stop] = FROZEN * far[first:stop, 0].any()
    return revised


def _suspected(fit: Fit) -> Array:
    """A doubt for the trusted fixes that jump against the path, and for all around those that are far from it."""
    t, trusted = fit.fixes.t, fit.fixes.doubts == 0
    distance, rows = np.zeros((len(t), 2)), trusted.all(axis=1)
    if rows.sum() >= 3 * SHORTEST_RUN:
        sigmas = fit.fixes.stated_sigmas(fit.sigma)[rows]
        distance[rows] = screening.displaced(
            fit.fixes[rows], rotate(fit.fixes.local_axes, fit.offset)[rows], sigmas, path_slack(t[rows]), margins=True
        )
    strain = excess(fit) * trusted
    far, worst = strain > FAR, strain[:, 0].argmax()
    # A captured path is bent all along, which makes the usual distance large. So the worst place is always tried.
    far[worst, 0] |= strain[worst, 0] > FAR / 2 and _in_sigmas(fit)[worst, 0] > FAR + 1
    for column in range(2):
        for first, stop in runs(_within(t, far[:, column], _REACH)):
            size = fit.distance[first:stop, column][far[first:stop, column]].max()
            distance[first:stop, column:] = np.maximum(distance[first:stop, column:], 2 * size)
    return DOUBT_PER_METRE * distance


def _alternatives(fit: Fit) -> Iterator[tuple[Array, float]]:
    """Other doubts for the fixes between two outages, NaN elsewhere, and the nats by which they must fit better.

    Beside an outage, no strain shows which fixes are wrong: the path has the whole outage in which to reach them.
    """
    t, doubt = fit.fixes.t, fit.fixes.doubts
    cuts = np.flatnonzero(screening.outages(t)) + 1
    waits = np.concatenate([[0], t[cuts] - t[cuts - 1], [0]])
    pieces = np.split(np.arange(len(t)), cuts) if len(cuts) else []
    for number in np.argsort([len(rows) for rows in pieces]):
        rows, other = pieces[number], np.full_like(doubt, np.nan)
        trusted, moved = doubt[rows, 0] == 0, (doubt[rows, 0] > 0) & (doubt[rows, 0] < FROZEN)
        if not SHORTEST_RUN <= trusted.sum() < np.sum(doubt[:, 0] == 0) / 2:
            continue
        if (moved[0] or moved[-1]) and trusted.sum() < _OUTNUMBERED * moved.sum():
            other[rows[trusted]], other[rows[moved]] = np.median(doubt[rows[moved]], axis=0), 0
            yield other, _SWAP_MARGIN
        elif np.ptp(t[rows]) < _ISLAND and waits[number : number + 2].max() > _LONG_OUTAGE:
            other[rows[trusted]] = FROZEN / 10
            yield other, _ISLAND_MARGIN + 0.3 * trusted.sum()
    for first, stop in runs((doubt[:, 0] > 0) & (doubt[:, 0] < FROZEN)):
        # Fixes that drift away and jump back look like good ones before a jump, if little of the log is left.
        moved, other = (np.arange(len(t)) >= first) & (np.arange(len(t)) < stop), np.full_like(doubt, np.nan)
        beside = _within(t, moved, 2 * _REACH) & ~moved
        if (first == 0) != (stop == len(t)) and _imu_strain(fit, beside) > 2 * _SWAP_MARGIN:
            other[beside], other[moved] = np.median(doubt[moved], axis=0), 0
            yield other, _SWAP_MARGIN


def _inertial_cost(fit: Fit) -> float:
    """The cost of all but the fixes, whose own depends on how many are trusted."""
    solution = fit.solution
    own = [batch for batch in solution.problem.batches if batch.term.name.startswith("gnss")]
    return solution.cost - sum(
        one.term.settings.loss.cost(solution.residuals(one.term.name).norms).sum() for one in own
    )


def _within(t: Array, marked: Mask, seconds: float) -> Mask:
    return np.searchsorted(t[marked], t + seconds, "right") > np.searchsorted(t[marked], t - seconds)


def _imu_strain(fit: Fit, fixes: Mask) -> float:
    """The IMU's squared residuals around these fixes, beyond twice their usual size."""
    found = fit.solution.residuals(inertial.imu.name)
    at, squares = fit.fixes.t[fixes] + fit.solution["clock_offset"].item(), found.norms**2
    near = np.searchsorted(at, found.times + _REACH) > np.searchsorted(at, found.times - _REACH)
    return max(float(np.sum(squares[near] - 2 * np.median(squares))), 0.0) if near.any() else 0.0
