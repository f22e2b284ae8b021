"""Global localisation: finds a drive in a map with no initial position, by place recognition and rigid alignment."""

from typing import Generic, TypeVar

import numpy as np

from estimation.magnetic_map.options import MatchingOptions
from estimation.magnetic_map.records.fleet import LeftOut
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap, trimmed_rms
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.field.field_factors import READING_STEP
from estimation.magnetic_map.stages.matching import diagnosis, place_recognition, rigid_alignment
from estimation.magnetic_map.stages.matching.places import PlacePasses
from estimation.magnetic_map.stages.matching.windows import FieldWindows
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.loop_closures import SiteObservations, close_loops
from estimation.method import Recipe

# The map judges a drive where its sigma is below the larger of these: µT, and a share of the field's own variation.
_MAX_SIGMA, _MAX_SIGMA_SHARE = 2.0, 0.6
_MIN_READINGS = 25  # on well-mapped ground, a metre apart

Options = TypeVar("Options", bound=MatchingOptions)


class GlobalLocaliser(Generic[Options]):
    def __init__(self, site: SiteMap, recipe: Recipe[Options]) -> None:
        self.site = site
        self.recipe: Recipe[Options] = recipe
        self.windows = FieldWindows(site.sequences, recipe.options.matching)
        self.index = place_recognition.DescriptorIndex(self.windows)
        self._max_sigma = np.maximum(_MAX_SIGMA, _MAX_SIGMA_SHARE * np.nanstd(site.sequences.field, axis=0))

    def misfit(self, track: VisitTrack) -> float | LeftOut:
        """The distance from the map's field, if the map's own uncertainty and its usual misfit explain it."""
        readings = track.spaced(READING_STEP)
        field, sigma = self.site.field.at(track.positions(readings.t))
        if (mapped := (sigma < self._max_sigma).all(axis=1)).sum() < _MIN_READINGS:
            return LeftOut(f"not found: {mapped.sum()} m of it lie on well-mapped ground, and {_MIN_READINGS} m must")
        seen = track.world_field(readings)[mapped]
        parts = field[mapped] - seen, sigma[mapped], seen - seen.mean(axis=0)
        misfit, map_sigma, variation = (trimmed_rms(np.sum(part**2, axis=1)) for part in parts)
        explained = self.recipe.options.largest_misfit(np.hypot(self.site.misfit, map_sigma))
        # A map that says no more of the readings than their own mean does is not of this place.
        if misfit > (limit := min(explained, max(variation, self.site.misfit))):
            finding = f"at best its field is {misfit:.1f} µT from the map's, and {limit:.1f} µT is allowed"
            return LeftOut(f"not found: {finding}")
        return float(misfit)

    def place(self, track: VisitTrack, without: int = -1) -> VisitTrack | LeftOut:
        """The track, placed and deformed onto the stretches that it matches. The map's drive `without` is not used."""
        stored, track = len(self.site.sequences.names), track.turned(-self.site.magnetic_north)
        sequences = Sequences.joined([self.site.sequences, Sequences.of([track])])
        windows = FieldWindows(sequences, self.windows.settings, self.windows)
        index = self.index.without(sequences.drive[self.index.rows] == without)
        matches, alignment = rigid_alignment.match_and_align(windows, index, stored, self.recipe)
        if not alignment.placed[-1]:
            node = np.append(np.zeros(stored, dtype=np.intp), 1)
            reason = diagnosis.explain(windows, index, stored, node, np.zeros((stored + 1, 4)))
            return LeftOut(f"not found: {reason}")
        observed = SiteObservations(sequences, PlacePasses.of(windows, matches[alignment.verified]))
        states, _ = close_loops(DriveStates.rigid([track], alignment.placement[-1:]), observed, self.recipe)
        return states.track(0)
