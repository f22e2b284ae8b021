"""The paper's strong-tracking IMM, equations 11 to 38. The state is x, vx, y, vy, ax, ay."""

import numpy as np

from factors.core.geometry import Array

OBSERVED = np.eye(6)[[0, 2]]
SWITCHING = 0.025 + 0.925 * np.eye(3)
FIRST_SHARES = np.array([0.7, 0.15, 0.15])
_FORGETTING, _WEAKENING = 0.95, 0.3
_AXES = ([0, 1, 4], [2, 3, 5])


def models(dt: float, turn_rate: float, acceleration: float) -> tuple[Array, Array]:
    """The transitions and process noises of constant velocity, turn and acceleration.

    `acceleration` is the sigma of the first two's white acceleration, and of the third's change in a second.
    """
    transitions, noises = np.zeros((2, 3, 6, 6))
    kinematic, push = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]]), np.array([dt**2 / 2, dt, 1])
    for axis in _AXES:
        full, short = np.ix_(axis, axis), np.ix_(axis[:2], axis[:2])
        transitions[0][short], transitions[2][full] = kinematic[:2, :2], kinematic
        noises[0][short] = noises[1][short] = acceleration**2 * np.outer(push[:2], push[:2])
        noises[2][full] = acceleration**2 * dt * np.outer(push, push)
    angle = turn_rate * dt
    ahead, aside = dt * np.sinc(angle / np.pi), dt * np.sin(angle / 2) * np.sinc(angle / (2 * np.pi))
    cos, sin = np.cos(angle), np.sin(angle)
    transitions[1, :4, :4] = [[1, ahead, 0, -aside], [0, cos, 0, -sin], [0, aside, 1, ahead], [0, sin, 0, cos]]
    return transitions, noises


class Imm:
    """Interacting Kalman filters, one per model; a single model makes it a plain Kalman filter."""

    def __init__(self, state: Array, covariance: Array, shares: Array, switching: Array, *, strong: bool) -> None:
        self.states, self.covariances = np.tile(state, (len(shares), 1)), np.tile(covariance, (len(shares), 1, 1))
        self.shares, self._switching, self._strong = shares, switching, strong
        self._innovations: Array | None = None

    def step(self, transitions: Array, noises: Array, fix: Array | None, fix_noise: Array) -> None:
        """Mix and predict; then update, if there is a fix."""
        expected = self.shares @ self._switching
        states, covariances = self._mixed((self._switching * self.shares[:, None] / expected).T)
        states, carried = np.einsum("mij,mj->mi", transitions, states), transitions @ covariances @ transitions.mT
        if fix is None:
            self.states, self.covariances, self.shares = states, carried + noises, expected
            return
        innovation = fix - states @ OBSERVED.T
        covariances = self._fading(innovation, carried, noises, fix_noise)[:, None, None] * carried + noises
        spread = OBSERVED @ covariances @ OBSERVED.T + fix_noise
        inverse = np.linalg.inv(spread)
        gain = covariances @ OBSERVED.T @ inverse
        self.states = states + np.einsum("mij,mj->mi", gain, innovation)
        kept = np.eye(6) - gain @ OBSERVED
        self.covariances = kept @ covariances @ kept.mT + gain @ fix_noise @ gain.mT
        cost = 0.5 * (np.einsum("mi,mij,mj->m", innovation, inverse, innovation) + np.linalg.slogdet(spread)[1])
        shares = expected * np.exp(cost.min() - cost)
        self.shares = shares / shares.sum()

    def estimate(self) -> tuple[Array, Array]:
        states, covariances = self._mixed(self.shares[None])
        return states[0], covariances[0]

    def _mixed(self, weights: Array) -> tuple[Array, Array]:
        means = weights @ self.states
        apart = self.states - means[:, None]
        return means, np.einsum("km,kmij->kij", weights, self.covariances + apart[..., None] * apart[:, :, None])

    def _fading(self, innovation: Array, carried: Array, noises: Array, fix_noise: Array) -> Array:
        if not self._strong:
            return np.ones(len(innovation))
        squares, before = (innovation**2).sum(axis=1), self._innovations
        self._innovations = squares if before is None else (_FORGETTING * before + squares) / (1 + _FORGETTING)
        process, predicted = (np.einsum("ij,mjk,ik->m", OBSERVED, one, OBSERVED) for one in (noises, carried))
        return np.maximum((self._innovations - _WEAKENING * np.trace(fix_noise) - process) / predicted, 1)
