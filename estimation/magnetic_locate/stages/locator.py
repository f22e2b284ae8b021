"""Locates a drive in a stored map, from an unknown start and floor: by matching, then by map factors on its graph."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from estimation import progress
from estimation.graph import Problem, Solution, solve
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, LeftOut, PlacedVisit
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap, trimmed_rms
from estimation.magnetic_map.records.track import Track
from estimation.magnetic_map.stages import screening
from estimation.magnetic_map.stages.field.field_factors import READING_STEP, add_iron
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.front_end.dead_reckoning import Reckoned
from estimation.magnetic_map.stages.matching import diagnosis, place_recognition, rigid_alignment, sites
from estimation.magnetic_map.stages.matching.places import Passes
from estimation.magnetic_map.stages.matching.windows import Windows
from estimation.magnetic_map.stages.site_graph.drive_states import Bending, drift_basis, without_drift
from estimation.magnetic_map.stages.site_graph.loop_closures import Evidence, close_loops
from estimation.method import Recipe
from factors.core.geometry import Array, position_of, rotation_of, unrotate
from factors.core.units import Quantity
from factors.magnetic_map import field_map

_ROUNDS = 3  # of taking the map around the path, and solving
# The map judges a drive where its sigma is below the larger of these: µT, and a share of the field's own variation.
_KNOWN, _KNOWN_SHARE = 2.0, 0.6
_FEWEST_KNOWN = 25  # readings


class LocateOptions(sites.MatchingOptions):
    period: Annotated[float, Quantity("s", "With `mode: online`, the time between solves.", 0.5)] = 2.0
    memory: Annotated[float, Quantity("s", "With `mode: online`, how much of the past is solved.", 20)] = 60.0


@dataclass(frozen=True)
class Located:
    """A drive in the map's frame, and its distance from the map's field in µT."""

    track: Track
    solution: Solution
    misfit: float

    def covariance(self, site: SiteMap) -> Array:
        """Of each keyframe's position: its own error in the map, and the map's there."""
        return self.solution.covariance("pose")[:, 3:, 3:] + site.covariance_at(position_of(self.track.pose))


class Locator:
    def __init__(self, site: SiteMap, recipe: Recipe[Any]) -> None:
        self.site, self.recipe = site, recipe
        self.windows = Windows(site.sequences, recipe.options.matching)
        self.index = place_recognition.Index(self.windows)
        self._known = np.maximum(_KNOWN, _KNOWN_SHARE * np.nanstd(site.sequences.field, axis=0))

    def locate(self, drive: Reckoned) -> Located | LeftOut:
        track = self.place(drive.track)
        if isinstance(track, LeftOut):
            return track
        return self.fit(drive.graph(track, self.recipe), track, _ROUNDS)

    def fit(self, problem: Problem, track: Track, rounds: int) -> Located | LeftOut:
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
        return misfit if isinstance(misfit, LeftOut) else Located(track, solution, misfit)

    def misfit(self, track: Track) -> float | LeftOut:
        """The distance from the map's field, if the map's own uncertainty and its usual misfit explain it."""
        readings = track.spaced(READING_STEP)
        field, sigma = self.site.field.at(track.positions(readings.t))
        if (known := (sigma < self._known).all(axis=1)).sum() < _FEWEST_KNOWN:
            return LeftOut(f"not found: {known.sum()} m of it lie on well-mapped ground, and {_FEWEST_KNOWN} m must")
        seen = track.world_field(readings)[known]
        misfit, unsure, variation = (
            trimmed_rms(np.sum(part**2, axis=1))
            for part in (field[known] - seen, sigma[known], seen - seen.mean(axis=0))
        )
        # A map that says no more of the readings than their own mean does is not of this place.
        limit = min(
            self.recipe.options.largest_misfit(np.hypot(self.site.misfit, unsure)), max(variation, self.site.misfit)
        )
        if misfit > limit:
            return LeftOut(
                f"not found: at best its field is {misfit:.1f} µT from the map's, and {limit:.1f} µT is allowed"
            )
        return float(misfit)

    def place(self, track: Track, without: int = -1) -> Track | LeftOut:
        """The track, placed and bent onto the stretches that it matches. The map's drive `without` is not used."""
        stored, track = len(self.site.sequences.names), track.moved(np.array([-self.site.magnetic_north, 0, 0, 0]))
        sequences = Sequences.joined([self.site.sequences, Sequences.of([track])])
        windows = Windows(sequences, self.windows.settings, self.windows)
        index = self.index.without(sequences.drive[self.index.rows] == without)
        matches, layout = rigid_alignment.match_and_lay_out(windows, index, stored, self.recipe)
        if not layout.placed[-1]:
            node = np.append(np.zeros(stored, dtype=np.intp), 1)
            return LeftOut(f"not found: {diagnosis.explain(windows, index, stored, node, np.zeros((stored + 1, 4)))}")
        evidence = Evidence(sequences, Passes.of(windows, matches[layout.verified]))
        return close_loops(Bending.rigid([track], layout.placement[-1:]), evidence, self.recipe)[0].tracks()[0]

    def _add_map(self, problem: Problem, track: Track, *, drifting: bool) -> None:
        readings, field = track.spaced(READING_STEP), self.site.field
        readings = readings[np.flatnonzero(field.covers(track.positions(readings.t)))]
        position, keyframe = track.positions(readings.t), track.pose[readings.keyframe]
        offset = unrotate(rotation_of(keyframe), position - position_of(keyframe))
        on_keyframe: dict[str, Any] = {
            "times": readings.t,
            "pose": problem["pose"][readings.keyframe],
            "offset": offset,
        }
        problem.add(
            field_map.magnetic_field,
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
        problem.add(field_map.map_height, height=height, slope=slope, anchor=position[:, :2], **on_keyframe)


def locate(fleet: Fleet, recipe: Recipe[LocateOptions]) -> FleetEstimate:
    assert fleet.site is not None
    with progress.step("dead reckoning"):
        drives, left_out, stretches = dead_reckoning.for_each(dead_reckoning.reckon, fleet.recordings, recipe)
    visits, refused, solution = [], {}, None
    with progress.step("locating"):
        locator = Locator(fleet.site, recipe)
        for number, drive in enumerate(drives):
            progress.note(f"{number + 1} of {len(drives)}")
            if isinstance(found := locator.locate(drive), LeftOut):
                refused[number] = found.reason
            else:
                visits.append(PlacedVisit.of(found.track, found.covariance(fleet.site), found.misfit))
                solution = found.solution
    estimate = FleetEstimate(visits, {}, fleet.site, solution=solution)
    return screening.conclude(estimate, stretches, [drive.track for drive in drives], refused, left_out, "located")
