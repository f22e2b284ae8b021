"""Gauss-Newton with a line search, on `NormalEquations`. It minimises the cost that GTSAM gives the same problem."""

import time
from collections.abc import Callable

import numpy as np

from estimation import progress
from estimation.graph.normal_equations import FEW_GROUPS, GaussNewtonStep, NormalEquations, SchurStructure
from estimation.graph.point import LinearisationPoint
from estimation.graph.problem import Problem
from estimation.graph.solution import Iteration, Solution, Status
from estimation.graph.solver import STAGE_ITERATIONS, SolverSettings, annealing, solve
from estimation.graph.variables import State

# Gauss-Newton leaves out what a moving group and a changing map do together, and overshoots by up to twice.
# Many groups hold the map steadier.
_RELAXATION, _RELAXATION_CROWDED = 0.65, 0.85
_SETTLED_SLACK = 100.0
_FEW_GROUPS_SLACK = 10.0  # one of few groups can creep a long way in small steps, each of which gains a hundredth
_SHARES = (1.0, 0.4, 0.1, 0.02)  # of a step, tried in turn


def relaxed_step(equations: NormalEquations) -> GaussNewtonStep:
    return equations.step(_RELAXATION_CROWDED if equations.crowded else _RELAXATION)


def solve_structured(
    equations: NormalEquations, step: GaussNewtonStep, settings: SolverSettings, settled: Callable[[State, State], bool]
) -> tuple[Solution, NormalEquations]:
    """Go on from where these equations were made, with their `step`. Also returns those that gave the last step.

    `settled` says whether the groups hardly moved from one state to the next. The tolerance is then wider: what is left
    to gain is the slow reweighting of a large map's losses.
    """
    problem, initial_cost, history = equations.problem, equations.cost, list[Iteration]()
    state, cost = equations.state, equations.cost
    status: Status = "iteration limit"
    while len(history) < settings.max_iterations and status == "iteration limit":
        started, before = time.perf_counter(), equations
        step = relaxed_step(equations) if history else step
        enough = settings.tolerance * before.cost
        slack = _SETTLED_SLACK if before.crowded else _FEW_GROUPS_SLACK
        for share in _SHARES if step.gain > enough else ():
            moved = before.moved(step, share)
            hardly_moved = settled(state, moved)
            # A step that will be the last needs only its cost.
            last = hardly_moved and 2 * step.gain <= slack * enough
            trial = None if last else NormalEquations(problem, before.structure, moved, before.preconditioner)
            if (lower := trial.cost if trial else _cost(problem, moved)) < cost:
                state, cost = moved, lower
                history.append(Iteration(cost, 0.0, False, time.perf_counter() - started))
                progress.note(f"iteration {len(history)}, cost {cost:.5g}")
                break
        gain = before.cost - cost
        if gain <= enough or (gain <= slack * enough and hardly_moved):
            status = _final_status(gain, step, enough)
        else:
            equations = trial or NormalEquations(problem, before.structure, state, before.preconditioner)
    point = LinearisationPoint(problem, state, None, problem.active())
    return Solution(point, None, status, initial_cost, cost, history), before


def solve_by_groups(problem: Problem, structure: SchurStructure, settings: SolverSettings) -> Solution:
    """As `solve`, for a problem that is nearly linear and has no fine map.

    GTSAM sums a group's many small factors one by one. With many groups, whole Gauss-Newton steps on the normal
    equations take a third of the time.
    """
    if structure.groups <= FEW_GROUPS:
        return solve(problem, settings)
    state, preconditioner, history = problem.initial, None, list[Iteration]()
    initial_cost = _cost(problem, state)
    for losses in [*annealing(problem, {}), {}]:
        stage = problem.restarted({})
        stage.batches = [one.with_loss(losses.get(one.term.name, one.term.settings.loss)) for one in problem.batches]
        status: Status = "iteration limit"
        for _ in range(STAGE_ITERATIONS if losses else settings.max_iterations):
            started, equations = time.perf_counter(), NormalEquations(stage, structure, state, preconditioner)
            step, cost = equations.step(closely=True), equations.cost
            for moved in (equations.moved(step, share) for share in _SHARES):
                if (lower := _cost(stage, moved)) < cost:
                    state, cost = moved, lower
                    history.append(Iteration(cost, 0.0, bool(losses), time.perf_counter() - started))
                    progress.note(f"iteration {len(history)}, cost {cost:.5g}")
                    break
            preconditioner = equations.preconditioner
            if (gain := equations.cost - cost) <= (enough := settings.tolerance * equations.cost):
                status = _final_status(gain, step, enough)
                break
    return Solution(
        LinearisationPoint(problem, state, None, problem.active()), None, status, initial_cost, cost, history
    )


def _final_status(gain: float, step: GaussNewtonStep, enough: float) -> Status:
    """On a last step, which gained little."""
    return "converged" if gain > 0 or step.gain <= _SETTLED_SLACK * enough else "stalled"


def _cost(problem: Problem, state: State) -> float:
    """A batch at a time: `LinearisationPoint.cost` would keep all their Jacobians."""
    with np.errstate(all="ignore"):  # a wild trial step shows in its cost, and is refused
        norms = ((batch, np.linalg.norm(batch.residuals(state, None), axis=1)) for batch in problem.batches)
        return sum(float(batch.loss.cost(norm).sum()) for batch, norm in norms)
