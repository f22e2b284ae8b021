"""A Kalman filter on position and velocity in the plane. East and north share one covariance."""

import numpy as np

from estimation.drive.records import Fixes
from factors.core.geometry import Array

STEP = 0.1  # s: the acceleration's deviation is that of means over this long
START_SIGMAS = np.array([1000.0, 30.0])  # m and m/s


class LinearFilter:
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
