"""A first hard iron b per mount segment and the mean field E, by IRLS on a drive whose attitude R is known.

    R (m − b − k P) = E_building or E_street

P is the power at the wheels per unit of mass: an electric motor's current, and so its field k P, follows that.
"""

import numpy as np

from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.front_end.preprocessing import PreparedVisit
from estimation.magnetic_map.stages.front_end.segmentation import within
from factors.core.geometry import STANDARD_GRAVITY, Array, rotate

_CORRELATION_LENGTH = 5.0  # m: readings closer together share their disturbance
_MIN_SIGMA = (5.0, 2.0)  # µT, in the building and in the street, where soft iron is what remains
_IRON, _FIELD, _BUILDING, _REMOUNT, _MODEL = 300.0, 50.0, 8.0, 40.0, 4.0  # µT: the priors' sigmas
_MOTOR, _MIN_MOTOR_SIGMAS = 0.5, 5.0  # µT per W/kg: the prior's sigma of k; and how significant k must be
_ROLLING = 0.15  # m/s² of rolling resistance


def fit_hard_iron(track: VisitTrack, prepared: PreparedVisit, earth_field: Array | None) -> tuple[Array, Array, Array]:
    """Each mount's hard iron, the building's mean field, and the motor's field at each of the track's readings.

    That is zero unless it stands out, as in an undisturbed street. `earth_field` is in the track's axes, if known.
    """
    readings, count = track.spaced(1.0), prepared.mount[-1] + 1
    rotation, outside = track.rotations(readings), ~within(readings.t, [prepared.visit.inside])
    energy = np.sum(track.velocity**2, axis=1) / 2 + STANDARD_GRAVITY * track.pose[:, 2, 3] + _ROLLING * track.distance
    power = np.interp(readings.t, track.t, keyframe_power := np.gradient(energy, track.t))

    # Unknowns, of three numbers each: the mounts' irons, the motor's field, the building's field and the street's.
    turned = np.column_stack([np.eye(count)[prepared.mount[readings.keyframe]], power])
    fields = np.eye(2)[outside.astype(int)]
    blocks = [np.einsum("nij,nk->nikj", rotation, turned), np.einsum("ij,nk->nikj", np.eye(3), fields)]
    design = np.concatenate(blocks, 2).reshape(len(power), 3, -1)  # (readings, 3, unknowns)
    seen = rotate(rotation, readings.field)
    pick = np.eye(count + 3)
    priors = [pick[0] / _IRON, *((pick[1:count] - pick[0]) / _REMOUNT), pick[-3] / _MOTOR]
    priors += [(pick[-1] - pick[-2]) / _BUILDING, pick[-1] / (_FIELD if earth_field is None else _MODEL)]
    prior = np.kron(np.array(priors), np.eye(3))
    prior_target = prior[-3:].T @ (np.zeros(3) if earth_field is None else earth_field / _MODEL)

    driven = np.interp(readings.t, track.t, track.distance)
    share = np.minimum(np.diff(driven, prepend=driven[0] - 1) / _CORRELATION_LENGTH, 1) / np.where(outside, 4, 1)
    weight = share / _MIN_SIGMA[0] ** 2
    for _ in range(3):
        weighted = (design * weight[:, None, None]).reshape(-1, design.shape[2]).T
        normal = weighted @ design.reshape(-1, design.shape[2]) + prior.T @ prior
        solved = np.linalg.solve(normal, weighted @ seen.ravel() + prior_target)
        squares = np.mean((seen - design @ solved) ** 2, axis=1)
        for rows, least in zip((~outside, outside), _MIN_SIGMA, strict=True):
            if rows.any():  # each part's own variance, under a Cauchy loss
                variance = max(np.median(squares[rows]), least**2)
                weight[rows] = share[rows] / (variance + squares[rows] / 9)
    motor, covariance = solved[-9:-6], np.linalg.inv(normal)[-9:-6, -9:-6]
    motor = motor * (motor @ np.linalg.solve(covariance, motor) > _MIN_MOTOR_SIGMAS**2)
    motor_field = np.outer(np.interp(track.readings.t, track.t, keyframe_power), motor)  # (readings, 3)
    return solved.reshape(-1, 3)[:count], solved[-6:-3], motor_field
