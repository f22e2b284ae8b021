"""The last two steps, offline and online: the declared families decide on the tracks, and smooth them."""

from dataclasses import dataclass

from estimation.graph import Problem, Solution, solve
from estimation.method import Recipe
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import Tracks
from estimation.roadside.stages.graph import rescoring, track_graph, track_points
from estimation.roadside.stages.graph.declared_cost import has_losses
from estimation.roadside.stages.graph.laplace import TrackFit
from estimation.roadside.stages.graph.user_families import OwnFamilies
from estimation.roadside.stages.search.local_search import Search
from factors.core.geometry import Indices

_DEQUANTISING_STEPS = 2


def started(search: Search, found: track_points.Points, calibration: track_graph.Calibration) -> Problem:
    """The tracks' graph. Under a loss it starts from least squares, since filtered states fit no factor well."""
    problem = track_graph.build(search, found, calibration)
    if not has_losses(search):
        return problem
    state, _, _ = TrackFit(track_graph.build(search, found, "held"), found).least_squares()
    return problem.restarted({name: state[name] for name in track_graph.TRACK_VARIABLES})


@dataclass(frozen=True)
class Smoother:
    """Of one search, which must have a track. `arrivals` has each of its given reports' row in the detections."""

    search: Search
    recipe: Recipe[TrackerOptions]
    own: OwnFamilies

    @classmethod
    def of(cls, search: Search, recipe: Recipe[TrackerOptions], arrivals: Indices, *, window: bool) -> "Smoother":
        found, gate = (
            track_points.found(search, search.along_tracks()),
            recipe.options.gate + search.studs.layout.resolution,
        )
        return cls(search, recipe, OwnFamilies(recipe.attachments, search, found, arrivals, gate, window=window))

    def decide(self, rounds: int) -> int:
        """Returns the number of changes to the search's tracks."""
        if self.own.has_variables:
            self.own.known = self._solve(track_points.found(self.search, self.search.along_tracks()))
        changes = rescoring.decide(self.search, self.own, self.recipe.options.margin, rounds)
        self.own.have_decided = changes > 0
        return changes

    def smooth(self, found: track_points.Points) -> tuple[Tracks, Solution]:
        solution = self._solve(found)
        for _ in range(_DEQUANTISING_STEPS if self.search.studs.layout.resolution else 0):
            found = track_graph.dequantised(self.search, found, solution)
            solution = self._solve(found)
        return track_graph.smoothed(self.search, found, solution).in_order(), solution

    def _solve(self, found: track_points.Points) -> Solution:
        problem = started(self.search, found, "carried")
        self.own.attach(problem, found)
        return solve(problem, self.recipe.solver)
