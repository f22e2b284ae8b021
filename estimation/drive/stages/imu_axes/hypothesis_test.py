"""Likelihood-ratio test of an IMU's conventions: the sign and the order of its axes, and the gyroscope's scale.

Any mounting is allowed, so only what no rotation explains can be found. Each hypothesis relabels the sensors' axes and
is scored by `likelihood`. The IMU is changed only if one wins clearly, whatever the error of its clock.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import permutations, product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.drive.stages.imu_axes import likelihood
from estimation.drive.stages.imu_axes.evidence import AxisEvidence, evidence_of
from estimation.drive.stages.imu_axes.likelihood import COURSE_FLOOR, AxisHypothesis, exact_cost, trimmed_rms
from estimation.trajectory import interpolate
from factors.core.geometry import Array

_CLOCK_ERRORS = np.arange(-4, 4.1, 0.5)  # s
_MIN_LEAD, _MIN_LEAD_PER_SAMPLE = 15.0, 0.1  # nats over the IMU as given: in all, and per independent sample
_SIMPLICITY_MARGIN = 0.15  # share of the winner's lead that a simpler explanation may lack
_MAX_UNEXPLAINED = 0.8  # share of the course's turns that a believable hypothesis leaves unexplained
_MAX_TURN_RATIO = 4.0  # between the gyroscope's turns and the course's, if its unit is right
_FINALISTS = 6  # hypotheses whose exact cost is computed
_NAMES = "xyz"


def correct_axes(imu: Imu, fixes: Fixes, odometer: Series | None = None) -> Imu:
    """The IMU under the hypothesis that clearly fits best, which the user is told of; as it is if there is none."""
    evidence = evidence_of(imu, fixes, odometer)
    if evidence is None:
        return imu
    scale, cause = _gyro_scale(evidence, float(np.median(np.diff(imu.t))))
    if scale != 1:
        progress.warn(f"the gyroscope's turns match the fixes' only if it {cause}; it was multiplied by {scale:.4g}")
        imu, evidence = replace(imu, gyro=scale * imu.gyro), replace(evidence, rate=scale * evidence.rate)
    if (winner := _best_hypothesis(evidence)) is None:
        return imu
    progress.warn(
        f"the drive shows clearly that {_describe(winner)}. The IMU was corrected; "
        "`inputs.axes: as-given` would keep it as it is"
    )
    mirrored = np.linalg.det(winner.accel) < 0 and np.array_equal(winner.accel, winner.gyro)
    magnetic = -imu.magnetic if mirrored and imu.magnetic is not None else imu.magnetic
    return replace(imu, accel=imu.accel @ winner.accel.T, gyro=imu.gyro @ winner.gyro.T, magnetic=magnetic)


@cache
def hypotheses() -> list[AxisHypothesis]:
    """One for each class that no common rotation joins, the simplest first: the IMU as it is."""
    orders, signs = permutations(range(3)), product((1, -1), repeat=3)
    signed = [np.eye(3)[list(order)] * sign for order, sign in product(orders, signs)]  # the 48 signed permutations
    same = np.eye(3)
    every = [AxisHypothesis(*pair) for one in signed for pair in ((same, one), (one, same), (-same, one))]
    classes: dict[bytes, AxisHypothesis] = {}
    for one in sorted(every, key=_complexity):
        handedness = round(np.linalg.det(one.gyro))
        classes.setdefault(np.append(one.gyro.T @ one.accel, handedness).astype(int).tobytes(), one)
    return list(classes.values())


def _costs(evidence: AxisEvidence) -> tuple[Array, Array, float]:
    """Each hypothesis's cost in nats and its course's misfit, and the number of independent samples."""
    fits = [likelihood.ForceFit(evidence, band) for band in likelihood.BANDS]
    course = np.array([likelihood.course_misfit(evidence, one) for one in hypotheses()])
    cost = len(evidence.turns) * np.log(course)
    hopeless = (cost > cost.min() + 2 * _MIN_LEAD) & (course > 2 * course.min())
    for row, one in enumerate(hypotheses()):
        cost[row] += np.inf if row and hopeless[row] else sum(fit.samples * fit.misfit(one) for fit in fits)
    return cost, course, len(evidence.turns) + sum(fit.samples for fit in fits)


def _best_hypothesis(evidence: AxisEvidence) -> AxisHypothesis | None:
    rough, course, samples = _costs(evidence)
    if rough[1:].min() > rough[0] + _MIN_LEAD:
        return None
    cost = np.full(len(rough), np.inf)
    for row in {0, *np.argsort(rough)[:_FINALISTS]}:
        cost[row] = exact_cost(evidence, hypotheses()[row])
    lead = cost[0] - cost.min()
    if lead < max(_MIN_LEAD, _MIN_LEAD_PER_SAMPLE * samples):
        return None
    best = int(np.argmax(cost <= cost.min() + min(_SIMPLICITY_MARGIN * lead, _MIN_LEAD / 2)))
    unturned = trimmed_rms(evidence.turns)
    believable = course[best] < _MAX_UNEXPLAINED * unturned or unturned < 4 * COURSE_FLOOR
    if not believable or min(_cost_as_given(evidence, error) for error in _CLOCK_ERRORS) < cost[best] + _MIN_LEAD / 2:
        return None
    return hypotheses()[best]


def _cost_as_given(evidence: AxisEvidence, clock_error: float) -> float:
    """The cost of the IMU as it is, with its clock moved: that too makes other hypotheses look good."""
    force, rate = (interpolate(evidence.t + clock_error, evidence.t, one) for one in (evidence.force, evidence.rate))
    return exact_cost(replace(evidence, force=force, rate=rate), hypotheses()[0])


def _gyro_scale(evidence: AxisEvidence, step: float) -> tuple[float, str]:
    """The factor that makes the gyroscope's turns as large as the course's, among the usual mistakes."""
    causes = {1.0: "", 1 / step: "holds increments per sample", np.pi / 180: "is in deg/s"}
    causes |= {180 / np.pi: "is in rad/s and was read as deg/s", np.pi / 180 / step: "holds increments in degrees"}
    if len(evidence.turns) < 8 or (gnss_turn := trimmed_rms(evidence.turns)) < 3 * COURSE_FLOOR:
        return 1.0, ""
    # However the clocks or the axes differ, both must turn by about as much.
    turning = np.linalg.norm(gaussian_filter1d(evidence.rate - np.median(evidence.rate, axis=0), 4, axis=0), axis=1)
    gyro_turn = np.sqrt(np.mean(turning[evidence.valid] ** 2)) * np.median(np.diff(evidence.chords))
    if 1 / _MAX_TURN_RATIO < gyro_turn / gnss_turn < _MAX_TURN_RATIO:
        return 1.0, ""
    mismatch = {scale: abs(np.log(scale * gyro_turn / gnss_turn)) for scale in causes}
    scales = [scale for scale in causes if scale == 1 or mismatch[scale] < np.log(_MAX_TURN_RATIO)]
    axes = [sign * up for up in _verticals(evidence) for sign in (1, -1)]
    misfits = {scale: min(likelihood.turn_misfit(evidence, scale * axis) for axis in axes) for scale in scales}
    bound = min(_MAX_UNEXPLAINED * min(misfits[1.0], trimmed_rms(evidence.turns)), 1.5 * min(misfits.values()))
    if not (close := [scale for scale in scales if misfits[scale] < bound]):
        return 1.0, ""
    best = min(close, key=lambda scale: _costs(replace(evidence, rate=scale * evidence.rate))[0].min())
    return best, causes[best]


def _verticals(evidence: AxisEvidence) -> Iterator[Array]:
    """Up by the accelerometer, and the axis about which the gyroscope turns most."""
    up = evidence.force[evidence.valid].mean(axis=0)
    yield up / np.linalg.norm(up)
    yield np.linalg.eigh(np.cov(gaussian_filter1d(evidence.rate, 4, axis=0).T))[1][:, -1]


def _complexity(hypothesis: AxisHypothesis) -> float:
    """How many mistakes it takes. Negating a whole accelerometer is one, and the likeliest."""
    return _mistakes(hypothesis.accel, 0.5) + _mistakes(hypothesis.gyro, 1.0)


def _describe(hypothesis: AxisHypothesis) -> str:
    accel, gyro = hypothesis.accel, hypothesis.gyro
    if (accel == -np.eye(3)).all() and (gyro == -np.eye(3)).all():
        return "the IMU's axes are left-handed: one has the opposite sign, or two are swapped"
    faults = _describe_sensor("accelerometer", "a", accel), _describe_sensor("gyroscope", "g", gyro)
    return ", and ".join(filter(None, faults))


def _mistakes(matrix: Array, negated: float) -> float:
    if (matrix == -np.eye(3)).all():
        return negated
    return float(np.sum(matrix < 0) + max(np.sum(matrix.diagonal() == 0) - 1, 0))


def _describe_sensor(sensor: str, letter: str, matrix: Array) -> str:
    if (matrix == np.eye(3)).all():
        return ""
    if (matrix == -np.eye(3)).all():
        return f"the {sensor} has the opposite sign"
    order = ", ".join("-" * bool(row.sum() < 0) + letter + _NAMES[np.abs(row).argmax()] for row in matrix)
    fault = "axes of the opposite sign" if matrix.diagonal().all() else "swapped axes or signs"
    return f"the {sensor} has {fault}: x, y, z should be {order}"
