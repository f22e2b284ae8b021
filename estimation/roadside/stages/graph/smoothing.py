"""The last two stages, offline and online: rescoring the tracks, and MAP smoothing on their factor graph."""

from estimation.graph import Problem, Solution, solve
from estimation.method import Recipe
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import RoadTracks
from estimation.roadside.stages.graph import rescoring, track_graph, track_points
from estimation.roadside.stages.graph.declared_cost import has_losses
from estimation.roadside.stages.graph.laplace import TrackLeastSquares
from estimation.roadside.stages.graph.track_points import TrackPoints
from estimation.roadside.stages.graph.user_families import UserFamilies
from estimation.roadside.stages.search.local_search import TrackSearch
from factors.core.geometry import Indices

_DEQUANTISING_STEPS = 2  # of Gauss-Newton on the errors of rounded time stamps


def initial_problem(search: TrackSearch, points: TrackPoints, calibration: track_graph.Calibration) -> Problem:
    """The tracks' graph. Under a loss it starts from least squares, since filtered states fit no factor well."""
    problem = track_graph.build(search, points, calibration)
    if not has_losses(search):
        return problem
    state, _, _ = TrackLeastSquares(track_graph.build(search, points, "held"), points).least_squares()
    return problem.restarted({name: state[name] for name in track_graph.TRACK_VARIABLES})


class TrackSmoother:
    """Rescores and smooths one search's tracks. `arrivals` has each of its given reports' row in the detections."""

    def __init__(self, search: TrackSearch, recipe: Recipe[TrackerOptions], arrivals: Indices, *, window: bool) -> None:
        self.search, self.recipe = search, recipe
        gate = recipe.options.gate + search.studs.layout.resolution
        self.user_families = UserFamilies(recipe.attachments, search, arrivals, gate, window=window)

    def rescore(self, rounds: int) -> int:
        """Returns the number of changes to the search's tracks."""
        if self.user_families.has_variables:
            self.user_families.known = self._solve(track_points.of_search(self.search))
        changes = rescoring.rescore(self.search, self.user_families, self.recipe.options.margin, rounds)
        self.user_families.changed_tracks = changes > 0
        return changes

    def smooth(self, points: TrackPoints) -> tuple[RoadTracks, Solution]:
        solution = self._solve(points)
        for _ in range(_DEQUANTISING_STEPS if self.search.studs.layout.resolution else 0):
            points = track_graph.dequantise(self.search, points, solution)
            solution = self._solve(points)
        return track_graph.smoothed_tracks(self.search, points, solution).in_order(), solution

    def _solve(self, points: TrackPoints) -> Solution:
        problem = initial_problem(self.search, points, "carried")
        self.user_families.attach(problem, points)
        return solve(problem, self.recipe.solver)
