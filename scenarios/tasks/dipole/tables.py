"""What a method found, as the tables that users get."""

import numpy as np
import pandas as pd

from estimation.dipole.records import DipoleEstimate, SensorNetwork, TargetStates
from estimation.geodesy import Origin
from factors.core.geometry import Array
from factors.dipole.target_motion import MODES


def columns(states: TargetStates, origin: Origin | None) -> dict[str, Array]:
    groups = {
        "x y z": states.position,
        "vx vy vz": states.velocity,
        "mx my mz": states.moment,
        "moment": states.strength[:, None],
        "sigma_x sigma_y sigma_z": np.sqrt(np.einsum("nii->ni", states.covariance)),
        "sigma_vx sigma_vy sigma_vz": states.velocity_sigma,
        "sigma_mx sigma_my sigma_mz": states.moment_sigma,
        " ".join(f"p_{mode}" for mode in MODES): states.modes,
    }
    if origin:
        # A baseline may know no height.
        groups["lat lon alt"] = origin.to_geodetic(np.nan_to_num(states.position)) + 0 * states.position
    named = {name: column for names, rows in groups.items() for name, column in zip(names.split(), rows.T, strict=True)}
    return {"t": states.t, "track": states.track} | named


def tracks(found: DipoleEstimate) -> pd.DataFrame:
    rows = []
    for number in np.unique(found.states.track).tolist():
        own = found.states[found.states.track == number]
        distance = np.linalg.norm(np.diff(own.position, axis=0), axis=1).sum()
        rows.append((number, own.t[0], own.t[-1], distance, np.median(own.strength)))
    summary = pd.DataFrame(rows, columns=["track", "start", "end", "distance", "moment"])
    return pd.concat([summary, pd.DataFrame(list(found.targets))], axis=1)


def sensors(found: DipoleEstimate, network: SensorNetwork) -> pd.DataFrame:
    return pd.DataFrame({"sensor": network.names, **found.health})
