"""A Gaussian-sum filter (Alspach and Sorenson, 1972) for several dipoles on the ground at once.

Each component is a hypothesis of which targets there are and which of them manoeuvre, with an iterated extended Kalman
filter on their joint state. A target's state is its position (3), velocity (2) and moment (3), in the ground's axes
from the network's centre. Its signal is linear in the field: the anomaly is small beside the Earth's.

    x ← x⁻ + P Hᵀ S⁻¹ (y − h(x) + H (x − x⁻)),    S = H P Hᵀ + R,    with H taken at the latest x
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimation.dipole.records import SensorNetwork
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask
from factors.dipole.field import field, gradient

STATE = 8
POSITION, PLANE, VELOCITY, MOMENT = slice(0, 3), slice(0, 2), slice(3, 5), slice(5, 8)
# Process noise: the share by which these change while a target goes one length scale, steadily and in a manoeuvre.
_VELOCITY_CHANGE, _MOMENT_CHANGE = np.array([0.1, 0.8]), np.array([0.04, 0.5])
_POSITION_WALK = 0.02  # length scales over the same time: a vehicle's apparent centre wanders within it
_ITERATIONS, _DEGREES = 3, 6.0  # of the update; of Student's t for the innovations


@dataclass(frozen=True)
class HypothesisBank(Columns):
    """A row per hypothesis, with a slot per target. An empty slot has the `label` -1.

    `cost` is minus the log posterior, `age` the frames since its last new target, and `parent` its row a frame earlier.
    """

    cost: Array
    state: Array  # hypotheses, slots, STATE
    covariance: Array  # hypotheses, slots * STATE, slots * STATE
    label: Indices
    manoeuvring: Mask
    age: Indices
    parent: Indices

    @classmethod
    def empty(cls) -> "HypothesisBank":
        """The one hypothesis that nothing is there."""
        zero = np.zeros(1, dtype=np.intp)
        state, covariance = np.zeros((1, 1, STATE)), np.zeros((1, STATE, STATE))
        return cls(np.zeros(1), state, covariance, zero[None] - 1, np.zeros((1, 1), dtype=bool), zero, zero)

    @property
    def present(self) -> Mask:
        return self.label >= 0

    def with_slots(self, count: int) -> "HypothesisBank":
        """With empty slots added, or the last ones dropped."""
        more = max(count - self.label.shape[1], 0)
        last, size = ((0, 0), (0, more)), count * STATE
        return replace(
            self,
            state=np.pad(self.state, (*last, (0, 0)))[:, :count],
            covariance=np.pad(self.covariance, ((0, 0), *[(0, more * STATE)] * 2))[:, :size, :size],
            label=np.pad(self.label, last, constant_values=-1)[:, :count],
            manoeuvring=np.pad(self.manoeuvring, last)[:, :count],
        )

    def without(self, gone: Mask) -> "HypothesisBank":
        """With these slots (hypotheses x slots) emptied."""
        kept = np.repeat(~gone, STATE, axis=1)
        return replace(
            self,
            state=self.state * ~gone[..., None],
            covariance=self.covariance * (kept[:, :, None] & kept[:, None]),
            label=np.where(gone, -1, self.label),
            manoeuvring=self.manoeuvring & ~gone,
        )

    def with_target(self, slot: int, label: int, state: Array, covariance: Array) -> "HypothesisBank":
        """With a target in this slot of every hypothesis, independent of the others."""
        changed = self.without(np.tile(np.arange(self.label.shape[1]) == slot, (len(self), 1)))
        own = slice(slot * STATE, (slot + 1) * STATE)
        changed.state[:, slot], changed.covariance[:, own, own], changed.label[:, slot] = state, covariance, label
        return replace(changed, age=0 * self.age)

    def with_free_slot(self) -> tuple["HypothesisBank", int]:
        """With a slot that is empty in every hypothesis, and that slot."""
        slot = int(np.argmin(np.append(self.present.any(axis=0), False)))
        return self.with_slots(max(slot + 1, self.label.shape[1])), slot

    def spawn(self, slot: int, label: int, births: tuple[Array, Array], cost: Array | float) -> "HypothesisBank":
        """A child of the first hypothesis for each of the `births`' states and covariances."""
        children = self[np.zeros(len(births[0]), dtype=np.intp)].with_target(slot, label, *births)
        return replace(children, cost=children.cost + cost)

    def marginal(self, slot: int) -> Array:
        own = slice(slot * STATE, (slot + 1) * STATE)
        return self.covariance[:, own, own]


@dataclass(frozen=True)
class GaussianSumFilter:
    """Predicts and updates all hypotheses at once. `speed` is about that of the traffic."""

    network: SensorNetwork
    speed: float

    @cached_property
    def sensors(self) -> Array:
        """Per channel."""
        return self.to_ground(self.network.position[self.network.sensor_of])

    @cached_property
    def _sensitivity(self) -> Array:
        return self.network.sensitivity @ self.network.ground

    def to_ground(self, position: Array) -> Array:
        return (position - self.network.centre) @ self.network.ground

    def to_world(self, position: Array) -> Array:
        return self.network.centre + position @ self.network.ground.T

    def predict(self, prior: HypothesisBank, dt: float) -> HypothesisBank:
        """Constant velocity and moment, with the noise of each target's mode. `dt` may be negative."""
        length, (count, slots) = self.network.length, prior.label.shape
        transition = np.eye(STATE)
        transition[PLANE, VELOCITY] = dt * np.eye(2)
        speed = np.maximum(np.linalg.norm(prior.state[..., VELOCITY], axis=2), 0.5 * self.speed)
        size, mode = np.linalg.norm(prior.state[..., MOMENT], axis=2), prior.manoeuvring.astype(np.intp)
        sigma = np.zeros_like(prior.state)
        sigma[..., PLANE] = _POSITION_WALK * length
        sigma[..., VELOCITY] = (_VELOCITY_CHANGE[mode] * speed)[..., None]
        sigma[..., MOMENT] = (_MOMENT_CHANGE[mode] * size)[..., None] * [1, 1, 0.2]  # a turn keeps the vertical part
        variance = sigma**2 * (prior.present * abs(dt) * speed / length)[..., None]
        noise = variance.reshape(count, -1, 1) * np.eye(slots * STATE)  # (hypotheses, joint state, joint state)
        joint = np.kron(np.eye(slots), transition)
        return replace(prior, state=prior.state @ transition.T, covariance=joint @ (prior.covariance + noise) @ joint.T)

    def measure(self, state: Array, channels: Indices) -> tuple[Array, Array]:
        """What these channels read (hypotheses x channels), and its Jacobian by the joint state."""
        arm = self.sensors[channels, None] - state[:, None, :, POSITION]  # hypotheses, channels, slots, axes
        direction, moment = self._sensitivity[channels, None], state[:, None, :, MOMENT]
        jacobian = np.zeros((*arm.shape[:3], STATE))
        jacobian[..., MOMENT] = kernel = field(arm, direction)
        jacobian[..., POSITION] = -gradient(arm, moment, direction)
        return (kernel * moment).sum(axis=(2, 3)), jacobian.reshape(*arm.shape[:2], -1)

    def update(self, prior: HypothesisBank, channels: Indices, anomaly: Array, sigma: Array) -> HypothesisBank:
        """The posterior after one frame. The cost gains Laplace's approximation of the frame's evidence."""
        state, count = prior.state, len(prior)
        for _ in range(_ITERATIONS):
            value, jacobian = self.measure(state, channels)
            jacobian /= sigma[:, None]
            innovation = ((anomaly - value) / sigma)[..., None] + jacobian @ (state - prior.state).reshape(count, -1, 1)
            cross = jacobian @ prior.covariance
            innovation_covariance = cross @ jacobian.mT + np.eye(len(channels))
            weighted = np.linalg.solve(innovation_covariance, innovation)
            state = prior.state + (cross.mT @ weighted).reshape(state.shape)
        covariance = prior.covariance - cross.mT @ np.linalg.solve(innovation_covariance, cross)
        squares = ((anomaly - self.measure(state, channels)[0]) / sigma) ** 2
        cost = (_DEGREES + 1) / 2 * np.log1p(squares / _DEGREES).sum(axis=1)
        cost += 0.5 * (weighted.mT @ (innovation_covariance @ weighted - weighted))[:, 0, 0]  # ½ ‖x − x⁻‖² under P
        cost += 0.5 * np.linalg.slogdet(innovation_covariance)[1]
        cost = np.where(np.isfinite(cost), prior.cost + cost, np.inf)
        return replace(prior, cost=cost, state=state, covariance=(covariance + covariance.mT) / 2, age=prior.age + 1)
