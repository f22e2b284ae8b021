"""A first hard iron for each stay and the mean field, by weighted least squares on a drive whose attitude is known.

    R (m − b_stay − k P) = E_building or E_street

P is the power at the wheels per unit of mass: an electric motor's current, and so its field k P, follows that.
"""

import numpy as np

from estimation.magnetic_map.records.track import Track
from estimation.magnetic_map.stages.front_end.preprocessing import Ride
from estimation.magnetic_map.stages.front_end.segmentation import within
from factors.core.geometry import STANDARD_GRAVITY, Array, rotate

_PERSISTS = 5.0  # m: readings closer together share their disturbance
_LEAST_SIGMA = (5.0, 2.0)  # µT, in the building and in the street, where soft iron is what remains
_IRON, _FIELD, _BUILDING, _REMOUNT, _MODEL = 300.0, 50.0, 8.0, 40.0, 4.0  # µT: the priors' sigmas
_MOTOR = 0.5  # µT per W/kg
_SURE_MOTOR = 5.0  # sigmas
_ROLLING = 0.15  # m/s²


def fit_hard_iron(track: Track, ride: Ride, earth_field: Array | None) -> tuple[Array, Array, Array]:
    """Each stay's hard iron, the building's mean field, and the motor's field at each of the track's readings.

    That is zero unless it stands out, as it does in a calm street. `earth_field` is in the track's axes, if known.
    """
    readings, count = track.spaced(1.0), ride.stay[-1] + 1
    rotation, outside = track.rotations(readings), ~within(readings.t, [ride.visit.inside])
    energy = np.sum(track.velocity**2, axis=1) / 2 + STANDARD_GRAVITY * track.pose[:, 2, 3] + _ROLLING * track.distance
    power = np.interp(readings.t, track.t, keyframe_power := np.gradient(energy, track.t))

    # Unknowns, of three numbers each: the stays' irons, the motor's field, the building's field and the street's.
    turned = np.column_stack([np.eye(count)[ride.stay[readings.keyframe]], power])
    fields = np.eye(2)[outside.astype(int)]
    design = np.concatenate(
        [np.einsum("nij,nk->nikj", rotation, turned), np.einsum("ij,nk->nikj", np.eye(3), fields)], 2
    )
    design, seen = design.reshape(len(power), 3, -1), rotate(rotation, readings.field)  # (readings, 3, unknowns)
    pick = np.eye(count + 3)
    priors = [pick[0] / _IRON, *((pick[1:count] - pick[0]) / _REMOUNT), pick[-3] / _MOTOR]
    priors += [(pick[-1] - pick[-2]) / _BUILDING, pick[-1] / (_FIELD if earth_field is None else _MODEL)]
    prior = np.kron(np.array(priors), np.eye(3))
    pull = prior[-3:].T @ (np.zeros(3) if earth_field is None else earth_field / _MODEL)

    driven = np.interp(readings.t, track.t, track.distance)
    share = np.minimum(np.diff(driven, prepend=driven[0] - 1) / _PERSISTS, 1) / np.where(outside, 4, 1)
    weight = share / _LEAST_SIGMA[0] ** 2
    for _ in range(3):
        weighted = (design * weight[:, None, None]).reshape(-1, design.shape[2]).T
        normal = weighted @ design.reshape(-1, design.shape[2]) + prior.T @ prior
        solved = np.linalg.solve(normal, weighted @ seen.ravel() + pull)
        miss = np.mean((seen - design @ solved) ** 2, axis=1)
        for rows, least in zip((~outside, outside), _LEAST_SIGMA, strict=True):
            if rows.any():  # each part's own variance, under a Cauchy loss
                variance = max(np.median(miss[rows]), least**2)
                weight[rows] = share[rows] / (variance + miss[rows] / 9)
    motor = solved[-9:-6]
    motor = motor * (motor @ np.linalg.solve(np.linalg.inv(normal)[-9:-6, -9:-6], motor) > _SURE_MOTOR**2)
    return (
        solved.reshape(-1, 3)[:count],
        solved[-6:-3],
        np.outer(np.interp(track.readings.t, track.t, keyframe_power), motor),
    )
