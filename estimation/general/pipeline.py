"""The default method: state the graph, start it, fix its gauge, solve it, and read its covariances."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.general.records import GraphData, GraphEstimate, GraphFile
from estimation.general.stages import gauge, gnc, noise
from estimation.general.stages.from_file import add_file
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.graph.batch import Batch
from estimation.graph.estimates import estimates_of
from estimation.graph.variables import State
from estimation.initialisation.incremental import grow
from estimation.initialisation.initial_guess import Reckoning, reckon
from estimation.initialisation.points import start_points
from estimation.method import Recipe
from estimation.user_graph.attaching import add_family
from estimation.user_graph.declaring import declare
from factors.core.manifolds import Rigid
from factors.core.settings import Settings
from factors.core.units import Quantity

Start = Literal["auto", "chordal", "chain", "given"]
SOLVER = SolverSettings(max_iterations=100, tolerance=1e-5)


class GraphOptions(Settings):
    start: Start = "auto"
    """`chordal` or `chain` for that step alone; `given` for the file's vertices. By default, what suits."""
    sigmas: bool = True
    """Whether to compute each variable's covariance, which takes about as long as solving."""
    lag: (
        Annotated[float, Quantity("s", "Online, how long a variable is still revised; by default for ever.")] | None
    ) = None
    period: Annotated[float, Quantity("s", "Online, the time between updates; by default every keyframe.")] | None = (
        None
    )


@dataclass(frozen=True)
class Solved:
    solution: Solution
    gauge: str | None
    noise: dict[str, noise.Mixture]


def estimate(data: GraphData, recipe: Recipe[GraphOptions]) -> GraphEstimate:
    options = recipe.options
    if options.lag is not None or options.period is not None:
        progress.warn("`lag` and `period` act only with `mode: online`")
    with progress.step("building"):
        problem = build(data.file, recipe)
    solved = start_and_solve(problem, recipe.solver, options.start)
    with progress.step("covariances"):
        variables = estimates_of(solved.solution, sigmas=options.sigmas)
    return GraphEstimate(variables, solved.solution, solved.gauge, solved.noise)


def build(file: GraphFile | None, recipe: Recipe[GraphOptions]) -> Problem:
    """The graph as it was stated, checked as far as it can be without solving."""
    problem = recipe.problem()
    if file is not None:
        add_file(problem, file, keep_start=recipe.options.start == "given")
    return completed(problem, recipe)


def completed(problem: Problem, recipe: Recipe[Any] | None) -> Problem:
    """The problem with the recipe's own variables and families."""
    for statement in recipe.scope.variables.values() if recipe else ():
        declare(problem, statement, recipe.scope)  # type: ignore[union-attr]
    for attachment in recipe.attachments if recipe else ():
        add_family(problem, attachment)
    if not problem.batches:
        raise UnusableDataError("the graph has no factors; give `inputs.file`, or state `variables` and `factors`")
    gauge.require_connected(problem)
    for name, active in problem.active().items():
        if not active.all():
            block = problem.blocks[name]
            which = f"'{name}' has" if block.count == 1 else f"{np.sum(~active)} of the {block.count} '{name}' have"
            first = f" (first: {block.describe(int(active.argmin()))})" if active.any() else ""
            progress.warn(f"{which} no factor, and so no estimate{first}")
    return problem


def start_and_solve(problem: Problem, settings: SolverSettings, start: Start = "auto") -> Solved:
    held = gauge.hold_if_adrift(problem)
    with progress.step("starting"):
        reckoned = reckon(problem, use_chordal=start != "chain")
        grown = start == "auto" and _drifts(problem)
        stated, problem = (
            problem,
            problem.restarted(grow(problem, reckoned) if grown else _with_points(problem, reckoned)),
        )
        held = held or gauge.fix_what_is_free(problem)
    with progress.step("solving"):
        if gnc.is_needed(problem):
            # A gauge factor holds the first start's frame, so a second start needs a held pose.
            second = start == "auto" and not grown and len(problem.batches) == len(stated.batches)
            chain = (lambda: _with_points(stated, reckon(stated, use_chordal=False))) if second else None
            solution = gnc.solve_robustly(problem, settings, reckoned, chain)
        else:
            solution = solve(problem, settings)
    if not any(batch.stated and batch.stated.noise.learned for batch in problem.batches):
        return Solved(solution, held, {})
    with progress.step("learning the noise"):
        solution, learned = noise.learn(solution, settings)
    return Solved(solution, held, learned)


def _with_points(problem: Problem, reckoned: Reckoning) -> State:
    start_points(problem, reckoned.state, reckoned.known, final=True)
    return reckoned.state


def _is_plain(batch: Batch) -> bool:
    """Whether it is of a pose graph's own kinds, which a chordal start takes in."""
    geometry = batch.stated.geometry if batch.stated else None
    return geometry is not None and geometry.role in ("link", "prior") and geometry.force is None


def _drifts(problem: Problem) -> bool:
    """Whether poses that need a start have any other factors."""
    blocks = (slot.block for batch in problem.batches if not _is_plain(batch) for slot in batch.variables.values())
    poses = (block.name for block in blocks if isinstance(block.manifold, Rigid))
    return any(name in problem.unstarted and problem.unstarted[name].sum() > 1 for name in poses)
