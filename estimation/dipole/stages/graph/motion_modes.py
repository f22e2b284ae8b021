"""Motion modes: a chain of discrete choices, whose marginals alternate with the continuous solve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import gtsam
import numpy as np

from estimation.dipole.network import Network
from estimation.dipole.stages.graph.track import Track
from estimation.graph import Term
from factors.core.geometry import Array, unrotate
from factors.dipole.magnetisation import body_axes
from factors.dipole.target_motion import MODES, dipole_mode, dipole_mode_switch, mode_sigmas


@dataclass(frozen=True)
class Chain:
    """Factors as tables: `own` per keyframe and mode, `switch` per step and pair of modes."""

    own: Array
    switch: Array

    @classmethod
    def of(cls, track: Track, network: Network, terms: Mapping[str, Term]) -> "Chain":
        modes, unit = np.arange(len(MODES)), track.speed**2 / network.length
        along, left, up = unrotate(_path_axes(track, network), track.acceleration).T[..., None] / unit
        own = terms[dipole_mode.name].cost(mode=modes, along=along, across=np.hypot(left, up))
        elapsed = np.diff(track.t)[:, None, None] * track.speed / network.length
        switch = np.zeros((len(elapsed), len(modes), len(modes)))
        if term := terms.get(dipole_mode_switch.name):
            switch = term.cost(mode=modes[:, None], next_mode=modes, elapsed=elapsed)
        return cls(*(np.exp(-np.minimum(cost - cost.min(axis=-1, keepdims=True), 50)) for cost in (own, switch)))

    def graph(self) -> gtsam.DiscreteFactorGraph:
        """The same factors for GTSAM, keyed by keyframe."""
        graph = gtsam.DiscreteFactorGraph()
        for key, table in enumerate(self.own):
            graph.add((key, len(MODES)), table.tolist())
        for key, table in enumerate(self.switch):
            graph.add([(key, len(MODES)), (key + 1, len(MODES))], table.ravel().tolist())
        return graph

    def marginals(self) -> Array:
        """Elimination along the chain and back. GTSAM's `DiscreteMarginals` agrees, and is slower."""
        forward, backward = self.own.copy(), np.ones_like(self.own)
        for step, switch in enumerate(self.switch):
            forward[step + 1] *= forward[step] @ switch / forward[step].sum()
        for step in reversed(range(len(self.switch))):
            message = self.switch[step] @ (self.own[step + 1] * backward[step + 1])
            backward[step] = message / message.sum()
        return forward * backward / (forward * backward).sum(axis=1, keepdims=True)


def probabilities(track: Track, network: Network, terms: Mapping[str, Term]) -> Array | None:
    return Chain.of(track, network, terms).marginals() if dipole_mode.name in terms else None


def calmed(track: Track, network: Network, terms: Mapping[str, Term]) -> Track:
    """With the information on its accelerations that the modes give, as they now appear."""
    if (shares := probabilities(track, network, terms)) is None:
        return track
    information = shares @ mode_sigmas(**terms[dipole_mode.name].parameters) ** -2.0
    # An acceleration persists for about τ, so the keyframes within it share one prior.
    information *= np.minimum(np.gradient(track.t) * track.speed / network.length, 1)[:, None]
    root = np.sqrt(information[:, [0, 1, 1], None]) * network.length / track.speed**2
    return replace(track, calm=root * _path_axes(track, network).mT)


def _path_axes(track: Track, network: Network) -> Array:
    """Columns: along the path, and two directions across it."""
    if track.kind == "vehicle":
        return body_axes(network.ground, track.heading[:, 0])
    return np.linalg.svd(track.velocity[:, :, None])[0]
