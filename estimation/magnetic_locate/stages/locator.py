"""Refinement: a drive's own graph is solved with factors on the map's field and height.

Each factor carries the patch of map around its reading, so the factors are built again after each solve, as in ICP.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimation.graph import Problem, Solution, solve
from estimation.magnetic_locate.options import LocateOptions
from estimation.magnetic_map.records.fleet import LeftOut
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.field.field_factors import READING_STEP, add_iron
from estimation.magnetic_map.stages.front_end.smoothing import SolvedVisit
from estimation.magnetic_map.stages.global_localisation import GlobalLocaliser
from estimation.magnetic_map.stages.site_graph.drive_states import drift_basis, without_drift
from factors.core.geometry import Array, position_of, rotation_of, unrotate
from factors.magnetic_map import field_map

_ROUNDS = 3  # of taking the map around the path, and solving


@dataclass(frozen=True)
class LocatedDrive:
    """A drive in the map's frame, and its distance from the map's field in µT."""

    track: VisitTrack
    solution: Solution
    misfit: float

    def covariance(self, site: SiteMap) -> Array:
        """Of each keyframe's position: its own error in the map, and the map's there."""
        return self.solution.covariance("pose")[:, 3:, 3:] + site.covariance_at(position_of(self.track.pose))


class Locator(GlobalLocaliser[LocateOptions]):
    def locate(self, drive: SolvedVisit) -> LocatedDrive | LeftOut:
        track = self.place(drive.track)
        if isinstance(track, LeftOut):
            return track
        return self.fit(drive.graph(track, self.recipe), track, _ROUNDS)

    def fit(self, problem: Problem, track: VisitTrack, rounds: int) -> LocatedDrive | LeftOut:
        """Solve a drive's graph with the map's factors, from a start within a metre or two.

        One round is for a live window, which is too short for its hard iron to drift.
        """
        add_iron(problem, track.iron, np.zeros((field_map.DRIFTS, 3)))
        for _ in range(rounds):
            self._add_map(problem, track, drifting=rounds > 1)
            solution = solve(problem, self.recipe.solver)
            track = replace(track, pose=solution["pose"], velocity=solution["velocity"], iron=solution["iron"][0])
            problem = solution.restarted(without=[field_map.magnetic_field, field_map.map_height])
        misfit = self.misfit(without_drift(track, solution["iron_drift"]))
        return misfit if isinstance(misfit, LeftOut) else LocatedDrive(track, solution, misfit)

    def _add_map(self, problem: Problem, track: VisitTrack, *, drifting: bool) -> None:
        readings, field = track.spaced(READING_STEP), self.site.field
        readings = readings[np.flatnonzero(field.covers(track.positions(readings.t)))]
        position, keyframe = track.positions(readings.t), track.pose[readings.keyframe]
        offset = unrotate(rotation_of(keyframe), position - position_of(keyframe))
        on_keyframe = {"pose": problem["pose"][readings.keyframe], "offset": offset}
        problem.add(
            field_map.magnetic_field,
            readings.t,
            iron=problem["iron"],
            iron_drift=problem["iron_drift"].chosen(np.where(drifting, np.arange(field_map.DRIFTS), -1)[None]),
            reading=readings.field,
            drift=drift_basis(track, readings.t),
            turn=readings.turn,
            map_sigma=field.at(position)[1].max(axis=1),
            **field.patches(position),
            **on_keyframe,
        )
        height, slope = field.surface(position)
        problem.add(field_map.map_height, readings.t, height=height, slope=slope, anchor=position[:, :2], **on_keyframe)
