"""Reads the targets' states and marginal covariances off a solved graph, at the readings' times."""

import numpy as np

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import SensorNetwork, TargetFigures, TargetStates
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph import motion_modes
from estimation.dipole.stages.graph.track import DipoleTrack
from estimation.graph import Solution
from estimation.trajectory import interval_of
from factors.core.geometry import Array, Mask
from factors.dipole.magnetisation import LEVER, dipole_magnetisation
from factors.dipole.target_motion import MODES

_BODY = ("permanent_forward", "permanent_left", "vertical", "induced_along", "induced_across", "fixed_east")


class TrackInterpolator:
    """One track, whose keyframes are some `rows` of the solution's."""

    def __init__(
        self, solution: Solution, rows: slice, track: DipoleTrack, scene: MagneticScene, recipe: DipoleRecipe
    ) -> None:
        self._track, self._scene, network = track, scene, scene.network
        names = ["position", "velocity", "acceleration"]
        names += ["moment"] if track.kind != "vehicle" or dipole_magnetisation.name in recipe.terms else []
        self._covariances = np.full((len(track.t), 4, 3, 3), np.nan)  # (keyframes, names, 3, 3)
        for place, name in enumerate(names):
            marginal = solution.covariance(solution.problem[name][rows])
            self._covariances[:, place] = marginal + (track.added_covariance or {}).get(name, 0.0)
        self._covariances[:, 0] += scene.options.datum**2 * np.eye(3)
        modes = motion_modes.probabilities(track, network, recipe.terms)
        self._modes = np.full((len(track.t), len(MODES)), np.nan) if modes is None else modes

    def at(self, t: Array) -> TargetStates:
        track = self._track
        before = interval_of(t, track.t)
        share = np.clip((t - track.t[before]) / np.diff(track.t)[before], 0, 1)

        def interpolate(values: Array) -> Array:
            return (values[before].T * (1 - share) + values[before + 1].T * share).T

        position, velocity, acceleration, moment = interpolate(self._covariances).swapaxes(0, 1)
        moved, beyond = track.at(t, self._scene.network), np.maximum(t - track.t[-1], 0)[:, None, None]
        # Past the last keyframe, the errors of a state and of its rate add up: they are strongly correlated.
        position = _bound_sum(_bound_sum(position, beyond**2 * velocity), beyond**4 / 4 * acceleration)
        velocity = _bound_sum(velocity, beyond**2 * acceleration)
        sigmas = {"velocity_sigma": _sigmas(velocity), "moment_sigma": _sigmas(moment)}
        found = {"position": moved.position, "velocity": moved.velocity, "moment": moved.moment, **sigmas}
        return TargetStates.of(t, 0, covariance=position, modes=interpolate(self._modes), **found)


def located(found: TargetStates, scene: MagneticScene) -> Mask:
    """Which states have a position that is precise enough to report."""
    return _sigmas(found.covariance).max(axis=1) < scene.options.vaguest * scene.network.length


def describe(solution: Solution, number: int, track: DipoleTrack, network: SensorNetwork) -> TargetFigures:
    """The kind of target; and for a vehicle its magnetisation in A·m², its lever and its extent."""
    if track.kind != "vehicle":
        return {"kind": track.kind}
    figures: TargetFigures = {"kind": "extended vehicle" if track.reach else "vehicle"}
    marginal = solution.covariance(solution.problem["body"][number])
    sigmas = _sigmas(marginal + (track.added_covariance or {}).get("body", 0.0))[0]
    for name, value, sigma in zip(_BODY, track.size * track.body, track.size * sigmas, strict=False):
        figures |= {name: value, f"sigma_{name}": sigma}
    figures["lever"] = network.length * track.body[LEVER]
    if track.reach:
        length, width, _ = np.ptp(track.dipoles()[0], axis=0)
        figures |= {"length": length, "width": width}
    return figures


def _sigmas(covariance: Array) -> Array:
    return np.sqrt(np.einsum("nii->ni", covariance))


def _bound_sum(covariance: Array, addition: Array) -> Array:
    """An upper bound on the covariance of a sum of two errors, whatever their correlation."""
    ratio = np.sqrt(np.einsum("nii->n", addition) / np.einsum("nii->n", covariance))[:, None, None] + 1e-12
    return (1 + ratio) * covariance + (1 + 1 / ratio) * addition
