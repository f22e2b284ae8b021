"""A global nearest neighbour (GNN) tracker: a constant-velocity Kalman filter per vehicle, and Hungarian assignment.

With the innovation ν and its variance S, a pair costs ν² / S + log(S / σ²) + lane and peak penalties, up to the gate.
"""

from typing import Annotated

import numpy as np
from scipy.optimize import linear_sum_assignment

from estimation.method import Recipe
from estimation.roadside.baselines.grouping import by_direction
from estimation.roadside.records import RoadRecording, RoadsideEstimate
from estimation.roadside.stages.search.state import Records
from factors.core.geometry import Array, Indices
from factors.core.settings import Settings
from factors.core.units import Quantity

_TRACK = np.dtype([(name, "f8") for name in ("t", "x", "v", "xx", "xv", "vv", "place", "lane", "peak", "reports")])
_PEAK_MEMORY = 5  # reports


class GnnOptions(Settings):
    frame: Annotated[float, Quantity("s", "Reports within this time are assigned together.")] = 0.25
    noise: Annotated[float, Quantity("m/s/sqrt(s)", "Random walk of the speed.")] = 0.21021
    sigma: Annotated[float, Quantity("m", "Noise of a report's position.")] = 2.028
    speed: Annotated[float, Quantity("m/s", "Speed of a new track.")] = 25.0
    speed_sigma: Annotated[float, Quantity("m/s", "Spread of that speed.")] = 1.0
    lane_cost: Annotated[float, Quantity("", "Cost of a report from another lane.", 0)] = 17.633
    peak_cost: Annotated[float, Quantity("", "Cost per square of the difference in log peak.", 0)] = 15.398
    gate: Annotated[float, Quantity("", "A report that costs more than this for every track starts one.")] = 50.0
    patience: Annotated[float, Quantity("s", "A track ends after this long without a report.")] = 7.2382


def kalman(road: RoadRecording, recipe: Recipe[GnnOptions]) -> RoadsideEstimate:
    return by_direction(road, lambda one_way: _tracks(one_way, recipe.options))


def _tracks(road: RoadRecording, options: GnnOptions) -> Indices:
    """Reports are sorted by time, so lateness does not hurt it, and a repeat takes its original's label."""
    reports, originals = road.reports, road.reports.originals()
    rows = np.flatnonzero(originals == np.arange(len(reports)))
    rows = rows[np.argsort(reports.t[rows], kind="stable")]
    tracks = np.zeros(len(reports), _TRACK)  # each report as a new track; a track keeps its first report's row
    tracks["t"], tracks["lane"], tracks["peak"], tracks["reports"] = reports.t, reports.lane, np.log(reports.peak), 1
    tracks["x"] = tracks["place"] = road.layout.positions[reports.sensor]
    tracks["v"], tracks["xx"], tracks["vv"] = options.speed, options.sigma**2, options.speed_sigma**2
    groups, active = np.arange(len(reports)), np.empty(0, dtype=np.intp)
    for frame in np.split(rows, np.flatnonzero(np.diff(reports.t[rows] // options.frame)) + 1):
        active = active[tracks["t"][active] > reports.t[frame[0]] - options.patience]
        old, new = tracks[active][:, None], tracks[frame]  # (tracks, 1) and (reports,)
        innovation, xx, _, _ = _predict(old, new, options)
        variance = xx + options.sigma**2
        cost = innovation**2 / variance + np.log(variance / options.sigma**2)
        cost += options.lane_cost * (old["lane"] != new["lane"])
        cost += options.peak_cost * (old["peak"] - new["peak"]) ** 2 - options.gate
        cost = np.where(new["place"] > old["place"], np.minimum(cost, 0), 0)
        track, report = linear_sum_assignment(cost)
        good = cost[track, report] < 0
        track, report = active[track[good]], frame[report[good]]
        tracks[track], groups[report] = _update(tracks[track], tracks[report], options), track
        active = np.append(active, frame[groups[frame] == frame])
    return groups[originals]


def _predict(old: Records, new: Records, options: GnnOptions) -> tuple[Array, Array, Array, Array]:
    """The innovation, and the covariance of position and speed at the report's time."""
    dt = new["t"] - old["t"]
    walk, xv = options.noise**2 * dt, old["xv"] + dt * old["vv"]
    xx = old["xx"] + dt * (old["xv"] + xv) + walk * dt**2 / 3
    return new["x"] - old["x"] - old["v"] * dt, xx, xv + walk * dt / 2, old["vv"] + walk


def _update(old: Records, new: Records, options: GnnOptions) -> Records:
    innovation, xx, xv, vv = _predict(old, new, options)
    k_x, k_v = xx / (xx + options.sigma**2), xv / (xx + options.sigma**2)
    new["x"], new["v"] = new["x"] - (1 - k_x) * innovation, old["v"] + k_v * innovation
    new["xx"], new["xv"], new["vv"] = (1 - k_x) * xx, (1 - k_x) * xv, vv - k_v * xv
    new["reports"] = np.minimum(old["reports"] + 1, _PEAK_MEMORY)
    new["peak"] = old["peak"] + (new["peak"] - old["peak"]) / new["reports"]
    return new
