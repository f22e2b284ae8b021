"""The covariance of each mapped position, by Monte Carlo: P = mean of (J δ)(J δ)ᵀ over draws δ of the graph's error."""

import numpy as np

from estimation.graph.normal_equations import NormalEquations
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from factors.core.geometry import Array, position_of
from factors.magnetic_map import site

_DRAWS = 128  # a sigma is then good to a sixteenth
# What the graph does not model: the phones' differing heights in a field that varies with height, the magnetometer's
# delay, and the deformations that a drive's modes leave out.
_UNMODELLED = np.array([0.06, 0.06, 0.05])  # m


def position_covariances(
    states: DriveStates, equations: NormalEquations, *, own_frame: bool
) -> tuple[list[Array], Array]:
    """Per drive, each keyframe's covariance; and the sigmas of the whole site's turn and shift.

    A map in its `own_frame` is judged by its shape: the turn and the shift that fit each draw best are taken out.
    """
    draws = equations.coarse_model().draws(_DRAWS)
    draws = np.concatenate([draws[:, equations.spans[name]] for name in ("placement", "shape")], axis=1)

    def errors(drive: int) -> tuple[Array, Array]:
        """The keyframes' positions, and their errors as (keyframes, 3, draws)."""
        track, state = states.reckoned[drive], (states.placement[drive, None], states.shape[drive, None])
        position, *jacobians = site.deform(*state, position_of(track.pose), track.modes[:, 3:])
        return position, np.concatenate(jacobians, axis=2) @ draws[drive]

    centre, information, moment = errors(0)[0].mean(axis=0), np.zeros((4, 4)), np.zeros((4, _DRAWS))

    def rigid_jacobian(position: Array) -> Array:
        return site.transform(np.zeros((1, 4)), position - centre)[1]

    for drive, track in enumerate(states.reckoned):
        position, error = (rows[track.indoors] for rows in errors(drive))
        design = rigid_jacobian(position).reshape(-1, 4)
        information, moment = information + design.T @ design, moment + design.T @ error.reshape(-1, _DRAWS)
    gauge, covariances = np.linalg.solve(information, moment), []
    for drive in range(len(states)):
        position, error = errors(drive)
        error = error - rigid_jacobian(position) @ gauge if own_frame else error
        covariances.append(error @ error.mT / _DRAWS + np.diag(_UNMODELLED**2))
    return covariances, np.sqrt(np.mean(gauge**2, axis=1))
