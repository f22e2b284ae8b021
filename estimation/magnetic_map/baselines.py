"""The baseline `paper`: the car-park paper's mapping, with every keyframe of every drive in one graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.graph import Problem, Solution, solve
from estimation.graph.stacking import stack
from estimation.magnetic_map.options import MapPaperOptions
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, PlacedVisit
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages import screening
from estimation.magnetic_map.stages.field.spline_fit import fit_to_paths
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.front_end.smoothing import SolvedVisit
from estimation.magnetic_map.stages.matching.places import PlacePasses
from estimation.magnetic_map.stages.matching.sites import AlignedSite, gather_places, place_rigidly, sequences_of
from estimation.magnetic_map.stages.matching.windows import FieldWindows
from estimation.magnetic_map.stages.site_graph import loop_closures, user_factors
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.floor_ransac import find_floors, find_levels
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.method import Recipe
from estimation.numerics.columns import groups
from estimation.user_graph.attaching import SITE_POSE
from factors.core.declaration import FamilyError
from factors.core.geometry import Array, Indices, about_up, position_of, rotation_of, unrotate
from factors.core.manifolds import VECTOR3
from factors.magnetic_map import floor, loop_closure, site

_ROUNDS = 2  # of floor clustering and solving


def build_map(fleet: Fleet, recipe: Recipe[MapPaperOptions]) -> FleetEstimate:
    """The paper maps one car park, so the drives of any other are left out."""
    if any(map(user_factors.joins_site, recipe.attachments)):
        raise FamilyError(f"only the method `graph` has a `{SITE_POSE}`; here, a keyframe's `pose` is one")
    recordings, left_out = screening.new_recordings(fleet)
    until, solution, matches, refused = recipe.options.until, None, None, dict[int, str]()
    with progress.step("dead reckoning"):
        drives, failed, stretches = dead_reckoning.for_each_log(dead_reckoning.reckon, recordings, recipe)
        screening.require_drives(drives, left_out := left_out | failed)
    reckoned, numbers = [drive.track for drive in drives], np.arange(len(drives))
    if until == "single":
        tracks = [_heading_east(track) for track in reckoned]
    else:
        with progress.step("joint dead reckoning"):
            solution = solve(_fleet_graph(drives, reckoned, recipe), recipe.solver)
            tracks = _read_tracks(reckoned, solution)
    if until in ("rigid", "tight"):
        (placed, *others), refused = place_rigidly(tracks, fleet, recipe)
        refused |= {number: "it is in another car park" for other in others for number in other.numbers.tolist()}
        numbers, matches = placed.numbers, placed.matches
        drives, tracks = (
            [drives[number] for number in numbers],
            DriveStates.rigid(placed.tracks, placed.placement).tracks(),
        )
    if until == "tight":
        with progress.step("tightly coupled graph"):
            for _ in range(_ROUNDS):
                solution = solve(_tight_graph(drives, tracks, placed, fleet, recipe), recipe.solver)
                tracks = _read_tracks(tracks, solution)
    with progress.step("screening and the map"):
        visits, site_map = _finish(tracks, fleet, recipe)
        misfit = np.array([visit.misfit for visit in visits])
        outliers = screening.outlier_drives(numbers, misfit, site_map.misfit, recipe.options)
        if until == "tight" and outliers:
            refused |= outliers
            tracks = [track for number, track in zip(numbers, tracks, strict=True) if number not in refused]
            screening.require_drives(tracks, {reckoned[number].name: why for number, why in refused.items()})
            visits, site_map = _finish(tracks, fleet, recipe)
    estimate = FleetEstimate(visits, {}, site_map, matches, solution)
    return screening.assign_fates(estimate, stretches, reckoned, refused, left_out)


def _finish(
    tracks: Sequence[VisitTrack], fleet: Fleet, recipe: Recipe[MapPaperOptions]
) -> tuple[list[PlacedVisit], SiteMap]:
    """Move the site into its frame as a rigid whole, and fit the field."""
    states = DriveStates.rigid(tracks, np.zeros((len(tracks), 4)))
    frame = MapFrame.choose(states, fleet, recipe)
    tracks = frame.align(states, recipe).tracks()
    sequences = sequences_of(tracks, fleet)
    field = fit_to_paths(sequences, find_floors(sequences, fleet, recipe.options.floors), recipe)
    site_map, misfit = screening.assemble_map(sequences, field, frame, len(tracks))
    return [PlacedVisit.of(track, None, found) for track, found in zip(tracks, misfit.tolist(), strict=True)], site_map


def _heading_east(track: VisitTrack) -> VisitTrack:
    """Alone, a drive knows no north: the paper starts each at the origin with a heading of zero."""
    east, north, _ = rotation_of(track.pose[0]) @ track.forward[0]
    return track.turned(-np.arctan2(north, east))


def _fleet_graph(
    drives: Sequence[SolvedVisit], tracks: Sequence[VisitTrack], recipe: Recipe[MapPaperOptions]
) -> Problem:
    """Equations 2 and 3: all drives' own graphs, around one mean field."""
    problem = stack([drive.graph(track, recipe) for drive, track in zip(drives, tracks, strict=True)], ["mean_field"])
    if "mean_field" in problem.blocks:
        problem.add(site.field_north, mean_field=problem["mean_field"])
    if "magnetometer_bias" not in problem.blocks:
        problem.variables("magnetometer_bias", VECTOR3, [track.iron[:3] for track in tracks])
    return problem


def _read_tracks(tracks: Sequence[VisitTrack], solution: Solution) -> list[VisitTrack]:
    cuts = np.cumsum([len(track.t) for track in tracks])[:-1]
    states = np.split(solution["pose"], cuts), np.split(solution["velocity"], cuts), solution["magnetometer_bias"]
    return [
        replace(track, pose=pose, velocity=velocity, iron=np.concatenate([bias, np.zeros(9)]))
        for track, pose, velocity, bias in zip(tracks, *states, strict=True)
    ]


def _tight_graph(
    drives: Sequence[SolvedVisit],
    tracks: Sequence[VisitTrack],
    placed: AlignedSite,
    fleet: Fleet,
    recipe: Recipe[MapPaperOptions],
) -> Problem:
    """Equation 19: the fleet's graph, with loop closures, magnetic consistency and floors."""
    problem = _fleet_graph(drives, tracks, recipe)
    windows = FieldWindows(sequences_of(tracks, fleet), recipe.options.matching)
    sequences = windows.sequences
    _add_closures(problem, tracks, sequences, gather_places(windows, placed, everywhere=False))
    if problem.uses(floor.floor):
        stored = len(sequences.names) - len(tracks)
        floors = find_levels(sequences, recipe.options.floors.model_copy(update={"slope": 0.0}))  # the paper's are flat
        rows, height = loop_closures.add_floors(problem, sequences, stored, floors, recipe.options.floors)
        keyframe = _nearest_readings(tracks, sequences.drive[rows] - stored, sequences.t[rows])[0]
        problem.add(floor.floor, pose=problem["pose"][keyframe], floor_height=height)
    problem.last = ("place", "place_field", "floor_height", "mean_field")
    return problem


def _add_closures(problem: Problem, tracks: Sequence[VisitTrack], sequences: Sequences, passes: PlacePasses) -> None:
    drive = sequences.drive[passes.nearest] - (len(sequences.names) - len(tracks))
    new = drive >= 0
    place = loop_closures.add_places(problem, sequences, passes, new, loop_closure.loop_closure.name)[passes.place[new]]
    keyframe, reading, turn = _nearest_readings(tracks, drive[new], sequences.at(sequences.t, passes.row[new]))
    pose, start = problem["pose"][keyframe], problem.initial["pose"][keyframe]
    offset = unrotate(rotation_of(start), sequences.at(sequences.position, passes.row[new]) - position_of(start))
    road = unrotate(rotation_of(start), about_up(passes.heading[new])[:, :, 0])
    opposed = passes.opposed[new].astype(float)
    problem.add(loop_closure.loop_closure, pose=pose, place=place, offset=offset, direction=road, opposed=opposed)

    field = problem.variables("place_field", VECTOR3, sequences.field[passes.nearest[np.unique(passes.first)]])
    bias = problem["magnetometer_bias"][drive[new]]
    turned = np.einsum("nij,nj->ni", turn, reading)
    arguments = {"place_field": field[passes.place[new]], "reading": turned, "turn": turn}
    problem.add(loop_closure.magnetic_consistency, pose=pose, magnetometer_bias=bias, **arguments)


def _nearest_readings(tracks: Sequence[VisitTrack], drive: Indices, t: Array) -> tuple[Indices, Array, Array]:
    """At moments of the drives: the keyframe's number in the fleet, the reading, and its turn from the keyframe."""
    firsts = np.cumsum([0, *(len(track.t) for track in tracks)])
    keyframe, field, turn = np.empty(len(t), dtype=np.intp), np.empty((len(t), 3)), np.empty((len(t), 3, 3))
    for number, rows in groups(drive):
        readings = tracks[number].readings
        nearest = readings[np.rint(np.interp(t[rows], readings.t, np.arange(len(readings.t)))).astype(np.intp)]
        keyframe[rows], field[rows], turn[rows] = firsts[number] + nearest.keyframe, nearest.field, nearest.turn
    return keyframe, field, turn
