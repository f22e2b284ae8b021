"""Joint dead reckoning: all drives see one mean field with no east component, which gives each its magnetic north.

Per drive, a yaw and a hard iron b minimise Σ ρ(|Rz(yaw) R (m − b) − mean field|²): the car-park paper's equation 9.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimation.graph import SolverSettings
from estimation.graph.normal_equations import SchurStructure
from estimation.graph.schur_solver import solve_by_groups
from estimation.magnetic_map.options import MapOptions
from estimation.magnetic_map.records.fleet import Fleet
from estimation.magnetic_map.records.site_map import direction_of
from estimation.magnetic_map.records.track import VisitTrack
from estimation.method import Recipe
from estimation.numerics.columns import groups
from factors.core.manifolds import VECTOR3
from factors.magnetic_map import site
from factors.navigation import magnetic_heading

_SOLVER = SolverSettings(max_iterations=10, tolerance=1e-3)
_READING_STEP = 5.0  # m: about as far as a disturbance persists
_REGION_BIN = 5.0  # µT


def share_mean_field(tracks: Sequence[VisitTrack], fleet: Fleet, recipe: Recipe[MapOptions]) -> list[VisitTrack]:
    """The tracks, turned and calibrated. Logs from regions where the Earth's field differs have a mean each."""
    logs = [fleet.locations.get(track.name) for track in tracks]
    earth = np.array([log.earth_field if log else [np.nan] * 3 for log in logs])  # (tracks, 3)
    usual = np.nanmedian(earth, axis=0) if np.isfinite(earth).any() else 0.0
    bins, shared = np.round(np.nan_to_num(earth - usual) / _REGION_BIN), list(tracks)
    region = np.unique(bins, axis=0, return_inverse=True)[1]
    for _, numbers in groups(region.ravel()):
        for number, track in zip(numbers, _solve_region([tracks[number] for number in numbers], recipe), strict=True):
            shared[number] = track
    return shared


def _solve_region(tracks: Sequence[VisitTrack], recipe: Recipe[MapOptions]) -> list[VisitTrack]:
    problem = recipe.problem()
    if not problem.uses(site.site_field):
        return list(tracks)
    readings = [track.spaced(_READING_STEP) for track in tracks]
    seen = np.concatenate([track.world_field(chosen) for track, chosen in zip(tracks, readings, strict=True)])
    placement = problem.variables("placement", site.PLACEMENT, np.zeros((len(tracks), 4)))
    bias = problem.variables("magnetometer_bias", VECTOR3, [track.iron[:3] for track in tracks])
    mean = problem.variables("mean_field", VECTOR3, np.median(seen, axis=0))
    drive = np.repeat(np.arange(len(tracks)), [len(chosen.t) for chosen in readings])
    problem.add(
        site.site_field,
        placement=placement[drive],
        magnetometer_bias=bias[drive],
        mean_field=mean,
        reading=np.concatenate([chosen.field for chosen in readings]),
        rotation=np.concatenate([track.rotations(chosen) for track, chosen in zip(tracks, readings, strict=True)]),
    )
    problem.add(site.field_north, mean_field=mean)
    problem.add(magnetic_heading.mean_field, mean_field=mean)
    problem.add(magnetic_heading.magnetometer_bias, magnetometer_bias=bias)
    problem.add(site.drive_placement, placement=placement, guess=np.zeros(4))
    solution = solve_by_groups(problem, SchurStructure(len(tracks), ("placement", "magnetometer_bias")), _SOLVER)
    return [
        replace(track, iron=np.concatenate([hard, track.iron[3:]])).moved(moved)
        for track, moved, hard in zip(tracks, solution["placement"], solution["magnetometer_bias"], strict=True)
    ]


def compass_north(tracks: Sequence[VisitTrack]) -> float:
    """The direction of the mean field from the y axis, clockwise. Each piece of ground counts once."""
    spaced = [(track, track.spaced(1.0)) for track in tracks]
    position = np.concatenate([track.positions(readings.t) for track, readings in spaced])
    return direction_of(position, np.concatenate([track.world_field(readings) for track, readings in spaced]))
