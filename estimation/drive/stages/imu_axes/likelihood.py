"""The likelihood of an IMU's axis convention: scores the relabelled readings against two laws of a vehicle's motion.

The gyroscope's turn about the vertical u must be the turn of the fixes' course. And with v the speed, F the forward
axis, l the lever arm and Θ the integral of the turn rate ω, the force must be

    f = g u + (v̇ + v ω ×) F + ω̇ × l − g Θ × u,

which is fitted by least squares in two bands, for the suspension and for the hills. A cost is minus a log-likelihood:
the number of independent samples times the log of the residuals' spread.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from estimation.drive.stages.imu_axes.evidence import STEP, AxisEvidence
from estimation.numerics.convolution import convolve
from factors.core.geometry import STANDARD_GRAVITY, Array, Mask, exp, rotate, skew, wrap

BANDS = ((0.6, 3.0), (2.5, 12.0))  # s: sigmas of the two Gaussian filters whose difference passes each band
COURSE_FLOOR, _FORCE_FLOOR = 0.03, 0.015  # rad and m/s²: no model is better than this
_MIN_ROWS = 12


@dataclass(frozen=True)
class AxisHypothesis:
    """The matrices that correct the accelerometer and the gyroscope."""

    accel: Array
    gyro: Array


def exact_cost(evidence: AxisEvidence, hypothesis: AxisHypothesis) -> float:
    """A hypothesis's cost with the tilt integrated in world axes: a slope that is turned on becomes a roll."""
    force, rate = evidence.force @ hypothesis.accel.T, evidence.rate @ hypothesis.gyro.T
    rate, mean = rate - np.median(rate, axis=0), force[evidence.valid].mean(axis=0)
    up, speed = mean / np.linalg.norm(mean), evidence.speed[:, None, None]
    heading = exp(np.outer(cumulative_trapezoid(rate @ up, dx=STEP, initial=0), up))
    along = np.gradient(speed, STEP, axis=0) * np.eye(3) + speed * skew(rate)
    tilt_rate = heading @ np.dstack([np.cross(rate, up), np.broadcast_to(skew(up), heading.shape)])  # (times, 3, 4)
    tilt = cumulative_trapezoid(tilt_rate, dx=STEP, axis=0, initial=0)
    measured = rotate(heading, force - mean) + STANDARD_GRAVITY * tilt[:, :, 0]
    # Columns: the force, forward, the lever arm, the accelerometer's bias and the gyroscope's.
    by_lever_arm = heading @ skew(np.gradient(rate, STEP, axis=0))
    columns = np.dstack([measured, heading @ along, by_lever_arm, heading, tilt[:, :, 1:]])  # (times, 3, 13)
    cost = len(evidence.turns) * np.log(course_misfit(evidence, hypothesis))
    for band in BANDS:
        banded = _band_passed(columns, band, evidence.valid)
        own = heading[evidence.valid][:: _stride(band)].mT @ banded
        cost += len(own) / 2 * _log_spread(own[:, :, 0], own[:, :, 1:], np.diag(np.repeat([1e-6, 0.01, 0.01, 0.01], 3)))
    return float(cost)


class ForceFit:
    """The force's law in the gyroscope's own axes, where it is linear in the hypothesis and quick to try for all."""

    def __init__(self, evidence: AxisEvidence, band: tuple[float, float]) -> None:
        rate = evidence.rate - np.median(evidence.rate, axis=0)
        speed = evidence.speed[:, None]
        series = [evidence.force, np.gradient(speed, STEP, axis=0), speed * rate, np.gradient(rate, STEP, axis=0)]
        stacked = np.hstack([*series, np.cumsum(rate, axis=0) * STEP])
        banded = _band_passed(stacked, band, evidence.valid)
        parts = np.split(banded, [3, 4, 7, 10], axis=1)  # f, v̇, v ω, ω̇ and Θ
        self.force, self.speed_change, self.speed_times_rate, self.rate_change, self.angle = parts
        self.up = evidence.force[evidence.valid].mean(axis=0)
        self.samples = len(banded) / 2

    def misfit(self, hypothesis: AxisHypothesis) -> float:
        relative, handedness = hypothesis.gyro.T @ hypothesis.accel, np.linalg.det(hypothesis.gyro)
        up = relative @ self.up / np.linalg.norm(self.up)
        measured = self.force @ relative.T + handedness * STANDARD_GRAVITY * np.cross(self.angle, up)
        along = self.speed_change[:, :, None] * np.eye(3) + handedness * skew(self.speed_times_rate)
        # The mean force is not quite up, and the error turns with the vehicle: the last three unknowns.
        design = np.concatenate([along, skew(self.rate_change), skew(self.angle)], axis=2)
        ridge = np.diag(np.repeat([1e-6, 0.01, 0.1], 3))
        ridge[6:, 6:] += 100 * np.outer(up, up)
        return _log_spread(measured, design, ridge)


def course_misfit(evidence: AxisEvidence, hypothesis: AxisHypothesis) -> float:
    up = hypothesis.accel @ evidence.force[evidence.valid].mean(axis=0)
    return turn_misfit(evidence, hypothesis.gyro.T @ up / np.linalg.norm(up))


def turn_misfit(evidence: AxisEvidence, axis: Array) -> float:
    """The RMS of the turns from chord to chord, less those that the gyroscope gives about an axis, and its bias."""
    if len(evidence.turns) == 0:
        return trimmed_rms(evidence.turns)
    rate = evidence.rate @ axis
    path = np.cumsum((evidence.speed + 0.1) * np.exp(1j * STEP * np.cumsum(rate - np.median(rate))))
    chords = np.diff(np.interp(evidence.chords, evidence.t, path), axis=1)
    missed = wrap(evidence.turns - np.angle(chords[:, 1] * chords[:, 0].conj()))
    return trimmed_rms(missed - np.median(missed))


def trimmed_rms(angles: Array) -> float:
    """A root mean square without the worst twentieth."""
    squares = np.sort(angles**2)[: max(round(0.95 * len(angles)), 1)]
    return float(np.sqrt(squares.sum() / max(len(squares), 1) + COURSE_FLOOR**2))


def _stride(band: tuple[float, float]) -> int:
    return round(2 * band[0] / STEP)


def _band_passed(series: Array, band: tuple[float, float], valid: Mask) -> Array:
    """The valid rows, thinned to about two per independent sample."""
    reach = round(4 * band[1] / STEP)
    fast, slow = (np.exp(-0.5 * (np.arange(-reach, reach + 1) * STEP / sigma) ** 2) for sigma in band)
    kernel = (fast / fast.sum() - slow / slow.sum())[:, None]
    padded = np.pad(series.reshape(len(series), -1), [(reach, reach), (0, 0)], mode="symmetric")
    filtered = convolve(padded, kernel)[2 * reach : len(padded)]
    return filtered.reshape(series.shape)[valid][:: _stride(band)]


def _log_spread(measured: Array, design: Array, ridge: Array) -> float:
    """Half the log determinant of the residuals' covariance. The first three unknowns are a unit vector."""
    if len(measured) < _MIN_ROWS:
        return 0.0
    whiten = np.eye(3)
    for _ in range(2):  # the speed from the fixes makes the forward axis far noisier than the others
        rows, target = (whiten @ design).reshape(-1, len(ridge)), (measured @ whiten.T).ravel()
        solved = np.linalg.solve(rows.T @ rows + np.trace(whiten.T @ whiten) * ridge, rows.T @ target)
        solved[:3] /= max(np.linalg.norm(solved[:3]), 1e-9)
        residual = measured - design @ solved
        covariance = residual.T @ residual / len(residual) + _FORCE_FLOOR**2 * np.eye(3)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return float(np.linalg.slogdet(covariance)[1] / 2)
