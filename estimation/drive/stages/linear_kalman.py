"""A linear Kalman filter on position and velocity in the plane. East and north share one covariance.

p' = p + v dt + a dt² / 2,      v' = v + a dt,      with white noise on the acceleration a
"""

from dataclasses import replace

import numpy as np

from estimation.dead_reckoning.records import Fixes
from estimation.drive.options import TwoStageKalmanOptions
from estimation.drive.stages.readout import output_times
from estimation.trajectory import Trajectory
from factors.core.geometry import Array

STEP = 0.1  # s: the acceleration's deviation is that of means over this long
BLIND_DEVIATION = 4.0  # m/s² per step, where no accelerometer measures it: 1.3 m/s in a second
START_SIGMAS = np.array([1000.0, 30.0])  # m and m/s


class PlanarKalmanFilter:
    """`state` has the position in its first row and the velocity in its second."""

    def __init__(self, t: float, position: Array, deviation: float) -> None:
        self.t, self.state, self.covariance = t, np.array([position, np.zeros(2)]), np.diag(START_SIGMAS**2)
        self._density = deviation**2 * STEP

    def predict(self, t: float, acceleration: Array) -> None:
        if (dt := t - self.t) > 0:
            transition, noise = np.array([[1, dt], [0, 1]]), np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
            self.t, self.state = t, transition @ self.state + np.array([[dt**2 / 2], [dt]]) * acceleration
            self.covariance = transition @ self.covariance @ transition.T + self._density * noise

    def update(self, measured: Array, variance: Array) -> None:
        """Measure the position, and the velocity too if there is a second row."""
        rows = len(measured)
        gain = self.covariance[:, :rows] @ np.linalg.inv(self.covariance[:rows, :rows] + np.diag(variance))
        self.state = self.state + gain @ (measured - self.state[:rows])
        kept = np.eye(2) - gain @ np.eye(2)[:rows]
        self.covariance = kept @ self.covariance @ kept.T + gain * variance @ gain.T  # Joseph's form stays positive


def fix_measurement(fixes: Fixes, row: int, sigma: float, speed_sigma: float) -> tuple[Array, Array]:
    """A fix as `update` takes it."""
    position, velocity = fixes.position[row, :2], fixes[row : row + 1].velocity[0]
    if np.isnan(velocity[0]):
        return position[None], np.array([sigma**2])
    return np.array([position, velocity]), np.array([sigma, speed_sigma]) ** 2


def run_two_stages(
    t: Array, acceleration: Array, deviation: float, fixes: Fixes, options: TwoStageKalmanOptions
) -> Trajectory:
    """The first stage fuses the fixes; the second takes the first's state after each fix as its measurement."""
    sigmas, factors = fixes.sigmas(options.fix_sigma), np.array([options.position_factor, options.velocity_factor])
    first, second = (PlanarKalmanFilter(t[0], fixes.position[0, :2], deviation) for _ in range(2))
    due = np.maximum(np.searchsorted(fixes.t, t + 1e-6, "right"), 1)
    states, variances, index = np.empty((len(t), 2, 2)), np.empty(len(t)), 0
    for row, time in enumerate(t):
        control = acceleration[max(row - 1, 0)]
        while index < due[row]:
            for stage in (first, second):
                stage.predict(min(fixes.t[index], time), control)
            first.update(*fix_measurement(fixes, index, sigmas[index, 0], options.speed_sigma))
            second.update(first.state, factors * first.covariance.diagonal())
            index += 1
        for stage in (first, second):
            stage.predict(time, control)
        states[row], variances[row] = second.state, second.covariance[0, 0]
    # The filters are planar: the height is the last fix's.
    position = np.column_stack([states[:, 0], fixes.position[due - 1, 2]])
    covariance = np.column_stack([variances, variances, sigmas[due - 1, 2] ** 2])[:, :, None] * np.eye(3)
    return Trajectory(t, position, np.pad(states[:, 1], [(0, 0), (0, 1)]), covariance=covariance)


def filter_fixes(fixes: Fixes, fix_sigma: float) -> Trajectory:
    """One filter at constant velocity, for where there is no IMU: the second stage adds nothing to the first."""
    t = output_times(fixes.t)
    alone = TwoStageKalmanOptions(fix_sigma=fix_sigma, position_factor=1e-9, velocity_factor=1e-9)
    path = run_two_stages(t, np.zeros((len(t), 2)), BLIND_DEVIATION, fixes, alone)
    return replace(path, covariance=None)
