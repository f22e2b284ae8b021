"""The GNSS part of a vehicle's graph, and the choice of a sigma for fixes that state none.

That sigma maximises the marginal likelihood, log p(z | σ) = log evidence − Σ log σᵢ over the fixes' white sigmas.
"""

import math
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Fixes
from estimation.dead_reckoning.vehicle_graph import add_constant
from estimation.graph import Problem, Solution, SolverSettings, Variables, solve
from estimation.trajectory import interval_of
from factors.core.declaration import Family
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import SCALAR, VECTOR3
from factors.navigation import gnss

FAMILIES = (gnss.gnss, gnss.gnss_at_antenna, gnss.gnss_velocity, gnss.gnss_speed)
DEFAULT_SIGMA = 3.0  # m: a phone's, and where the search for a missing sigma starts

ROUGH_SOLVE = SolverSettings(max_iterations=15, tolerance=5e-3)

_ONE_STEP = SolverSettings(max_iterations=1)
_ANNEAL_FROM = 10.0  # m: the scale at which the fixes' robust loss starts; the initial guess is trusted no further
_SIGMA_RANGE, _SIGMA_RATIO = (0.01, 100.0), 2.5  # m, and the ratio between two rungs of the search


def add_fix_variables(problem: Problem, fixes: Fixes, known_offset: float | None) -> None:
    add_constant(problem, gnss.clock_offset, SCALAR, np.zeros(1), known_offset)
    if problem.uses(gnss.gnss_drift) and len(fixes):
        error = problem.variables("gnss_error", VECTOR3, np.zeros((len(fixes), 3)), fixes.t)
        # Infinitely long after any other, the first error has the process's own variance.
        previous = error[np.roll(np.arange(len(fixes)), 1)]
        problem.add(gnss.gnss_drift, gnss_error=error, previous_error=previous, dt=np.diff(fixes.t, prepend=-np.inf))
    else:
        problem.hold(problem.variables("gnss_error", VECTOR3, np.zeros(3)))


def add_antenna(problem: Problem, known: tuple[float, float, float] | None) -> None:
    """From here on, the problem's fixes are of an antenna apart from the IMU. It needs a single mounting."""
    if problem.uses(gnss.gnss):
        add_constant(problem, gnss.antenna, VECTOR3, np.zeros(3), known)
        problem.terms = {**problem.terms, "gnss": replace(problem.terms["gnss"], family=gnss.gnss_at_antenna)}


def has_antenna(problem: Problem) -> bool:
    return problem.uses(gnss.gnss) and problem.terms["gnss"].family is gnss.gnss_at_antenna


def with_fixes(problem: Problem, t: Array, fixes: Fixes, assumed_sigma: float) -> Problem:
    """A copy of the problem with these fixes' factors in place of any it had."""
    problem = problem.restarted({}, without=FAMILIES)
    if len(fixes):
        add_fixes(problem, t, fixes, assumed_sigma, problem["gnss_error"])
    return problem


def interval_arguments(problem: Problem, t: Array, fix_t: Array, at: Indices) -> dict[str, Variables | Array]:
    """What a factor between two keyframes takes, for fixes that fall in the intervals `at`."""
    pose, velocity = problem["pose"], problem["velocity"]
    start = {"pose": pose[at], "velocity": velocity[at], "clock_offset": problem["clock_offset"]}
    end = {"next_pose": pose[at + 1], "next_velocity": velocity[at + 1]}
    return {**start, **end, "elapsed": fix_t - t[at], "dt": t[at + 1] - t[at]}


def add_fixes(problem: Problem, t: Array, fixes: Fixes, assumed_sigma: float, error: Variables) -> None:
    """Put each fix on the interval in which it falls under the problem's starting clock offset."""
    interval = interval_of(fixes.t + problem.initial["clock_offset"][0, 0], t)

    def add(family: Family, rows: Mask, **arguments: object) -> None:
        problem.add(family, fixes.t[rows], **interval_arguments(problem, t, fixes.t[rows], interval[rows]), **arguments)

    if problem.uses(gnss.gnss):
        term, (white, persistent) = problem.terms["gnss"], split_sigmas(problem, fixes.stated_sigmas(assumed_sigma))
        arguments = interval_arguments(problem, t, fixes.t, interval) | {"gnss_error": error}
        white = np.hypot(white, fixes.inflation_sigmas)
        arguments |= {"position": fixes.position, "white": white, "persistent": persistent, "axes": fixes.local_axes}
        if has_antenna(problem):
            arguments |= {"mounting": problem["mounting"], "antenna": problem["antenna"]}
        problem.add_term(term, fixes.t, arguments)
    directed = np.isfinite(fixes.velocity[:, 0])
    add(gnss.gnss_velocity, directed, measured=fixes.velocity[directed])
    undirected = np.isfinite(fixes.speed) & ~directed
    add(gnss.gnss_speed, undirected, speed=fixes.speed[undirected])


def white_sigmas(problem: Problem, fixes: Fixes, assumed_sigma: float) -> Array:
    """What the `gnss` family divides the residuals of trusted fixes by."""
    white, _ = split_sigmas(problem, fixes.stated_sigmas(assumed_sigma))
    return np.hypot(white, problem.terms["gnss"].parameters["floor"])


def annealing(problem: Problem, fixes: Fixes, assumed_sigma: float) -> dict[str, float]:
    """The scale at which the fixes' loss starts from an initial guess."""
    if not problem.uses(gnss.gnss) or len(fixes) == 0:
        return {}
    return {"gnss": _ANNEAL_FROM / np.median(white_sigmas(problem, fixes, assumed_sigma)[:, 0])}


def choose_sigma(problem: Problem, t: Array, fixes: Fixes) -> tuple[float, Problem]:
    """The sigma of fixes that state none, and the problem restarted from a solution near it."""
    if not (np.isnan(fixes.sigma_h).any() and problem.uses(gnss.gnss)):
        return DEFAULT_SIGMA, problem
    with progress.step("choosing the fixes' sigma"):
        sigma, solution = _likeliest_sigma(problem, t, fixes)
    return sigma, solution.restarted()


def _likeliest_sigma(problem: Problem, t: Array, fixes: Fixes) -> tuple[float, Solution]:
    """The sigma of greatest marginal likelihood, and a solution near it, by a search along a geometric ladder."""

    def sigma(rung: float) -> float:
        return DEFAULT_SIGMA * _SIGMA_RATIO**rung

    def in_range(rung: int) -> bool:
        return _SIGMA_RANGE[0] <= sigma(rung) <= _SIGMA_RANGE[1]

    def solved(start: Solution, rung: int, settings: SolverSettings = ROUGH_SOLVE) -> Solution:
        return solve(with_fixes(start.restarted(), t, fixes, sigma(rung)), settings, keep_tree=True)

    def evidence(rung: int, solution: Solution) -> float:
        sigmas = np.hypot(white_sigmas(problem, fixes, sigma(rung)), fixes.inflation_sigmas)
        return solution.log_evidence() - np.log(sigmas).sum()

    best, solution = 0, solve(problem, ROUGH_SOLVE, keep_tree=True)
    peak = evidence(best, solution)
    # Precise fixes lie many rungs down. As long as a single step raises the evidence, no rung need converge.
    while in_range(best - 1) and (raised := evidence(best - 1, trial := solved(solution, best - 1, _ONE_STEP))) > peak:
        best, solution, peak = best - 1, trial, raised
    if not in_range(best - 1):
        return sigma(best), solution
    solution = solved(solution, best) if best else solution
    tried = {best: evidence(best, solution)}
    while untried := [rung for rung in (best - 1, best + 1) if rung not in tried]:
        if not in_range(rung := untried[0]):
            return sigma(best), solution
        tried[rung] = evidence(rung, trial := solved(solution, rung))
        if tried[rung] > tried[best]:
            best, solution = rung, trial
    below, peak, above = (tried[best + step] for step in (-1, 0, 1))  # the answer is the vertex of their parabola
    return sigma(best + (above - below) / max(2 * (2 * peak - above - below), 1e-9)), solution


def split_sigmas(problem: Problem, sigmas: Array) -> tuple[Array, Array]:
    """The white and the persistent part of the fixes' error."""
    share = problem.terms["gnss_drift"].parameters["white_share"] if problem.uses(gnss.gnss_drift) else 1.0
    return share * sigmas, math.sqrt(1 - share**2) * sigmas
