"""A solved drive together with the fixes that it was solved for, whose sigmas the later stages revise."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from estimation.dead_reckoning import gnss_graph
from estimation.dead_reckoning.records import Fixes
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.trajectory import interpolate, positions_between
from factors.core.geometry import Array, rotation_of, unrotate

_MAX_UNANNEALED_DISTANCE = 10.0  # white sigmas: a fix further from the path has no pull under its loss


@dataclass(frozen=True)
class DriveFit:
    """`t` are the keyframes, and `sigma` is that of fixes that state none.

    `noise_scales` holds the factors by which some families' sigmas were widened to suit the data.
    """

    solution: Solution
    t: Array
    fixes: Fixes
    sigma: float
    noise_scales: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def offset(self) -> Array:
        """From the antenna's path to each fix, in the place's own axes."""
        solution = self.solution
        at = self.fixes.t + solution["clock_offset"].item()
        position = positions_between(self.t, solution["pose"], solution["velocity"], at)[0]
        if gnss_graph.has_antenna(solution.problem):
            arm = solution["antenna"][0] @ solution["mounting"][0]
            position = position + interpolate(at, self.t, rotation_of(solution["pose"]) @ arm)
        return unrotate(self.fixes.local_axes, self.fixes.position - position)

    @cached_property
    def distance(self) -> Array:
        """Each fix's horizontal and vertical distance from the path."""
        return np.column_stack([np.linalg.norm(self.offset[:, :2], axis=1), np.abs(self.offset[:, 2])])

    def sigmas(self, floor: float) -> Array:
        """Each fix's stated sigma, horizontal and vertical, with a floor in metres."""
        return np.hypot(self.fixes.stated_sigmas(self.sigma)[:, 1:], floor)

    def with_inflation(self, inflation: Array) -> "DriveFit":
        """Solved again, roughly. Where a fix far from the path is trusted anew, its loss starts wide enough to pull."""
        fixes, problem = replace(self.fixes, inflation=inflation), self.solution.restarted()
        anew = self.fixes.suspect & ~fixes.suspect
        reach = self.distance[anew, 0] / gnss_graph.white_sigmas(problem, fixes, self.sigma)[anew, 0]
        far = anew.any() and np.median(reach) > _MAX_UNANNEALED_DISTANCE
        anneal = {"gnss": float(np.median(reach))} if far else None
        problem = gnss_graph.with_fixes(problem, self.t, fixes, self.sigma)
        return replace(self, fixes=fixes, solution=solve(problem, gnss_graph.ROUGH_SOLVE, anneal))

    def solve(self, problem: Problem, settings: SolverSettings) -> "DriveFit":
        return replace(self, solution=solve(gnss_graph.with_fixes(problem, self.t, self.fixes, self.sigma), settings))
