"""Motion modes as a hidden Markov model, whose forward-backward marginals alternate with the continuous solve (EM).

The marginals p give each acceleration a zero-mean prior, with information Σ p(mode) / σ(mode)² on each path axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.graph.track import DipoleTrack
from estimation.graph import Term
from factors.core.geometry import Array, unrotate
from factors.dipole.magnetisation import body_axes
from factors.dipole.target_motion import MODES, dipole_mode, dipole_mode_switch, mode_sigmas


@dataclass(frozen=True)
class ModeChain:
    """The discrete factors, as tables of likelihoods."""

    emission: Array  # (keyframes, modes)
    transition: Array  # (steps, modes, next modes)

    @classmethod
    def of(cls, track: DipoleTrack, network: SensorNetwork, terms: Mapping[str, Term]) -> "ModeChain":
        modes, unit = np.arange(len(MODES)), track.speed**2 / network.length
        along, left, up = unrotate(_path_axes(track, network), track.acceleration).T[..., None] / unit
        emission = terms[dipole_mode.name].cost(mode=modes, along=along, across=np.hypot(left, up))
        elapsed = np.diff(track.t)[:, None, None] * track.speed / network.length
        transition = np.zeros((len(elapsed), len(modes), len(modes)))
        if term := terms.get(dipole_mode_switch.name):
            transition = term.cost(mode=modes[:, None], next_mode=modes, elapsed=elapsed)
        relative = (cost - cost.min(axis=-1, keepdims=True) for cost in (emission, transition))
        return cls(*(np.exp(-np.minimum(cost, 50)) for cost in relative))

    def marginals(self) -> Array:
        """The forward-backward algorithm. GTSAM's `DiscreteMarginals` agrees, and is slower."""
        forward, backward = self.emission.copy(), np.ones_like(self.emission)
        for step, table in enumerate(self.transition):
            forward[step + 1] *= forward[step] @ table / forward[step].sum()
        for step in reversed(range(len(self.transition))):
            message = self.transition[step] @ (self.emission[step + 1] * backward[step + 1])
            backward[step] = message / message.sum()
        return forward * backward / (forward * backward).sum(axis=1, keepdims=True)


def probabilities(track: DipoleTrack, network: SensorNetwork, terms: Mapping[str, Term]) -> Array | None:
    return ModeChain.of(track, network, terms).marginals() if dipole_mode.name in terms else None


def with_mode_prior(track: DipoleTrack, network: SensorNetwork, terms: Mapping[str, Term]) -> DipoleTrack:
    """With the information on its accelerations that the modes give, as they now appear."""
    if (marginals := probabilities(track, network, terms)) is None:
        return track
    information = marginals @ mode_sigmas(**terms[dipole_mode.name].parameters) ** -2.0  # (keyframes, 2)
    # An acceleration persists for about τ, so the keyframes within it share one prior.
    information *= np.minimum(np.gradient(track.t) * track.speed / network.length, 1)[:, None]
    root = np.sqrt(information[:, [0, 1, 1], None]) * network.length / track.speed**2
    return replace(track, mode_prior=root * _path_axes(track, network).mT)


def _path_axes(track: DipoleTrack, network: SensorNetwork) -> Array:
    """Columns: along the path, and two directions across it."""
    if track.kind == "vehicle":
        return body_axes(network.ground, track.heading[:, 0])
    return np.linalg.svd(track.velocity[:, :, None])[0]
