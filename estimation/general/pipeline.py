"""The default method, offline. Its stages in order, with their modules in `stages`:

1. Build the graph from the file (`from_file`) and from the user's statement (`estimation.user_graph`).
2. Initialise it: from odometry or by chordal relaxation, and incrementally if it drifts (`estimation.initialisation`).
3. Fix the gauge (`gauge`).
4. Optimise by Levenberg-Marquardt; with a redescending loss, by graduated non-convexity (`gnc`).
5. Estimate the noise of the families that ask for it (`noise`). Then read the marginal covariances.
"""

import numpy as np

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.general.options import GeneralOptions, Start
from estimation.general.records import GraphData, GraphEstimate, GraphFile, SolvedGraph
from estimation.general.stages import gauge, gnc, noise
from estimation.general.stages.from_file import add_file
from estimation.graph import Problem, SolverSettings, solve
from estimation.graph.estimates import estimates_of
from estimation.initialisation.incremental import initialise_incrementally
from estimation.initialisation.initial_guess import initial_guess, with_all_points
from estimation.initialisation.pose_graph import with_geometry
from estimation.method import Options, Recipe
from estimation.user_graph.attaching import add_family
from estimation.user_graph.declaring import declare
from factors.core.manifolds import Rigid


def estimate(data: GraphData, recipe: Recipe[GeneralOptions]) -> GraphEstimate:
    options = recipe.options
    if options.lag is not None or options.period is not None:
        progress.warn("`lag` and `period` act only with `mode: online`")
    with progress.step("building"):
        problem = build_problem(data.file, recipe)
    solved = start_and_solve(problem, recipe.solver, options.start)
    with progress.step("covariances"):
        variables = estimates_of(solved.solution, sigmas=options.sigmas)
    return GraphEstimate(variables, solved.solution, solved.gauge, solved.noise)


def build_problem(file: GraphFile | None, recipe: Recipe[GeneralOptions]) -> Problem:
    """The graph as it was stated, checked as far as it can be without solving."""
    problem = recipe.problem()
    if file is not None:
        add_file(problem, file, keep_start=recipe.options.start == "given")
    return complete_problem(problem, recipe)


def complete_problem(problem: Problem, recipe: Recipe[Options] | None) -> Problem:
    """Add the recipe's own variables and families, and check that the graph is connected."""
    if recipe:
        for statement in recipe.scope.variables.values():
            declare(problem, statement, recipe.scope)
        for attachment in recipe.attachments:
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


def start_and_solve(stated: Problem, settings: SolverSettings, start: Start = "auto") -> SolvedGraph:
    """Stages 2 to 5."""
    held = gauge.hold_first_pose(stated)
    with progress.step("starting"):
        guess = initial_guess(stated, use_chordal=start != "chain")
        incremental = start == "auto" and _needs_incremental_start(stated)
        state = initialise_incrementally(stated, guess) if incremental else with_all_points(stated, guess)
        problem = stated.restarted(state)
        held = held or gauge.fix_null_space(problem)
    with progress.step("solving"):
        if any(batch.loss.redescending for batch in problem.batches):
            # A gauge factor holds the first start's frame, so a second start needs a held pose.
            second_start = start == "auto" and not incremental and len(problem.batches) == len(stated.batches)
            solution = gnc.solve_gnc(problem, settings, guess, stated if second_start else None)
        else:
            solution = solve(problem, settings)
    if not noise.learned_models(problem):
        return SolvedGraph(solution, held, {})
    with progress.step("learning the noise"):
        solution, learned = noise.learn_noise(solution, settings)
    return SolvedGraph(solution, held, learned)


def _needs_incremental_start(problem: Problem) -> bool:
    """Whether poses that need a start have other factors than a pose graph's, which chordal relaxation leaves out."""
    pose_graph = {batch for batch, geometry in with_geometry(problem, "link", "prior") if geometry.force is None}
    blocks = (slot.block for batch in problem.batches if batch not in pose_graph for slot in batch.variables.values())
    poses = (block.name for block in blocks if isinstance(block.manifold, Rigid))
    return any(name in problem.unstarted and problem.unstarted[name].sum() > 1 for name in poses)
