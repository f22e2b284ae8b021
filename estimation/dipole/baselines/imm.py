"""The strong-tracking interacting multiple model filter (ST-IMM; Yang et al., equations 11 to 38).

The state is x, vx, y, vy, ax, ay. Strong tracking inflates the prediction by a fading factor (equations 31 to 33):

    P⁻ = λ F P Fᵀ + Q,    λ = max(1, tr(V − b R − H Q Hᵀ) / tr(H F P Fᵀ Hᵀ)),    V the innovations' running covariance
"""

import numpy as np

from factors.core.geometry import Array

OBSERVATION = np.eye(6)[[0, 2]]
SWITCHING = 0.025 + 0.925 * np.eye(3)  # equation 19
INITIAL_MODES = np.array([0.7, 0.15, 0.15])
_FORGETTING, _WEAKENING = 0.95, 0.3  # r and b of equations 34 and 33
_AXES = ([0, 1, 4], [2, 3, 5])


def models(dt: float, turn_rate: float, acceleration: float) -> tuple[Array, Array]:
    """The transitions and process noises of constant velocity, turn and acceleration.

    `acceleration` is the sigma of the first two's white acceleration, and of the third's change in a second.
    """
    transitions, noises = np.zeros((2, 3, 6, 6))
    kinematic, noise_gain = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]]), np.array([dt**2 / 2, dt, 1])
    for axis in _AXES:
        full, short = np.ix_(axis, axis), np.ix_(axis[:2], axis[:2])
        transitions[0][short], transitions[2][full] = kinematic[:2, :2], kinematic
        noises[0][short] = noises[1][short] = acceleration**2 * np.outer(noise_gain[:2], noise_gain[:2])
        noises[2][full] = acceleration**2 * dt * np.outer(noise_gain, noise_gain)
    angle = turn_rate * dt
    ahead, aside = dt * np.sinc(angle / np.pi), dt * np.sin(angle / 2) * np.sinc(angle / (2 * np.pi))
    cos, sin = np.cos(angle), np.sin(angle)
    transitions[1, :4, :4] = [[1, ahead, 0, -aside], [0, cos, 0, -sin], [0, aside, 1, ahead], [0, sin, 0, cos]]
    return transitions, noises


class ImmFilter:
    """Interacting Kalman filters, one per model; `modes` are their probabilities. One model is a Kalman filter."""

    def __init__(self, state: Array, covariance: Array, modes: Array, switching: Array, *, strong: bool) -> None:
        self.states, self.covariances = np.tile(state, (len(modes), 1)), np.tile(covariance, (len(modes), 1, 1))
        self.modes, self._switching, self._strong = modes, switching, strong
        self._innovation_power: Array | None = None

    def step(self, transitions: Array, noises: Array, fix: Array | None, fix_noise: Array) -> None:
        """Mix and predict; then update, if there is a fix."""
        predicted_modes = self.modes @ self._switching
        states, covariances = self._mix((self._switching * self.modes[:, None] / predicted_modes).T)
        states, propagated = np.einsum("mij,mj->mi", transitions, states), transitions @ covariances @ transitions.mT
        if fix is None:
            self.states, self.covariances, self.modes = states, propagated + noises, predicted_modes
            return
        innovation = fix - states @ OBSERVATION.T
        fading = self._fading_factor(innovation, propagated, noises, fix_noise)  # (models,)
        covariances = fading[:, None, None] * propagated + noises
        innovation_covariance = OBSERVATION @ covariances @ OBSERVATION.T + fix_noise
        inverse = np.linalg.inv(innovation_covariance)
        gain = covariances @ OBSERVATION.T @ inverse
        self.states = states + np.einsum("mij,mj->mi", gain, innovation)
        joseph = np.eye(6) - gain @ OBSERVATION
        self.covariances = joseph @ covariances @ joseph.mT + gain @ fix_noise @ gain.mT
        nis = np.einsum("mi,mij,mj->m", innovation, inverse, innovation)
        cost = 0.5 * (nis + np.linalg.slogdet(innovation_covariance)[1])
        weights = predicted_modes * np.exp(cost.min() - cost)
        self.modes = weights / weights.sum()

    def estimate(self) -> tuple[Array, Array]:
        states, covariances = self._mix(self.modes[None])
        return states[0], covariances[0]

    def _mix(self, weights: Array) -> tuple[Array, Array]:
        means = weights @ self.states
        apart = self.states - means[:, None]
        return means, np.einsum("km,kmij->kij", weights, self.covariances + apart[..., None] * apart[:, :, None])

    def _fading_factor(self, innovation: Array, propagated: Array, noises: Array, fix_noise: Array) -> Array:
        if not self._strong:
            return np.ones(len(innovation))
        squares, before = (innovation**2).sum(axis=1), self._innovation_power
        self._innovation_power = squares if before is None else (_FORGETTING * before + squares) / (1 + _FORGETTING)
        process, predicted = (np.einsum("ij,mjk,ik->m", OBSERVATION, one, OBSERVATION) for one in (noises, propagated))
        return np.maximum((self._innovation_power - _WEAKENING * np.trace(fix_noise) - process) / predicted, 1)
