"""The default method: maximum a posteriori smoothing of all readings on one factor graph. Its stages, in `stages/`:

1. `front_end/preprocessing`, `front_end/background`: flag bursts, and initialise the noise, offsets and drift.
2. `front_end/detection`, `front_end/grid_search`: detect the passes, and find a coarse path for each.
3. `model_selection`, on the graph of `graph/`: fit each pass as one free point, magnet or vehicle.
4. `sensor_health`: exclude the sensors that read only noise.
5. `association/`: where one target does not explain a pass, try the hypotheses of an MHT.
6. `model_error`: estimate the survey and shape errors, by a Schur complement.
7. Solve one graph over all tracks; `readout` reads its states and covariances, and `../checks.py` tests them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import DipoleEstimate, DipoleRecording, TargetFigures, TargetStates
from estimation.dipole.stages import readout, sensor_health
from estimation.dipole.stages.association.target_count import count_targets, fit_single_targets
from estimation.dipole.stages.front_end.detection import TargetPass, choose_background
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import preprocess
from estimation.dipole.stages.graph.fit import DipoleFit
from estimation.dipole.stages.graph.sensor_graph import BackgroundVariables
from estimation.dipole.stages.graph.target_graph import rows_of
from estimation.dipole.stages.model_selection import refine, with_cautious_motion
from estimation.errors import UnusableDataError
from estimation.graph import Problem, Solution, solve
from estimation.graph.point import LinearisationPoint
from estimation.user_graph import attach
from factors.dipole.magnetisation import dipole_magnetisation
from factors.dipole.readings import dipole
from factors.dipole.sensor_errors import dipole_drift, dipole_offset

NOTHING_FOUND = (
    "no target was found. One that never moves cannot be told from the sensors' offsets; if they have none, set "
    "`factors: {dipole_offset: off}`"
)
_FADING, _MAX_FADING = 1.5, 5.0  # τ and s before and after a track


def smooth(recording: DipoleRecording, recipe: DipoleRecipe) -> DipoleEstimate:
    require_readings(recipe)
    with progress.step("preparing"):
        search = GridSearch(recording.network)
        scene = preprocess(recording, recipe.options)
        scene = choose_background(scene, search, **unknown_background(recipe))
    with progress.step("fitting each pass"):
        passes = fit_single_targets(scene, search, recipe)
    with progress.step("checking the sensors"):
        deaf, refitted = sensor_health.find_deaf(scene, passes, search, recipe)
        if deaf.any():
            scene = scene.without(deaf[recording.network.sensor_of])
            passes = fit_single_targets(scene, search, recipe) if refitted is None else refitted
    with progress.step("counting the targets"):
        fits = [count_targets(scene, one, single, search, recipe) for one, single in passes]
    with progress.step("model error"):
        fit = DipoleFit.merge(scene, [refine(one, recipe) for one in fits if one.tracks])
        _warn_of_trackless([one for one, _ in passes], fit)
    solution, states, targets = None, list[TargetStates](), list[TargetFigures]()
    if fit.tracks:
        _warn_of_shared_tables(fit, recipe)
        with progress.step("final solve"):
            fit, solution = _solve_all(fit, recipe)
        with progress.step("covariances"):
            states, targets = _read_states(fit, _linearise_for_covariances(fit, solution, recipe), recipe)
    if not states:
        progress.warn(NOTHING_FOUND)
    scene, fitted = fit.scene, fit.predicted.value
    health = sensor_health.summarise(recording, scene, fitted, deaf)
    signals = scene.anomaly + scene.model_error, fitted + scene.model_error
    return DipoleEstimate(TargetStates.joined(states), targets, health, *signals, solution, list(checks.check_fit(fit)))


def unknown_background(recipe: DipoleRecipe) -> dict[str, bool]:
    """Which parts of the background are estimated."""
    return {"offsets": dipole_offset.name in recipe.terms, "drift": dipole_drift.name in recipe.terms}


def require_readings(recipe: DipoleRecipe) -> None:
    if (tie := recipe.terms.get(dipole_magnetisation.name)) and tie.settings.loss.kind != "none":
        raise UnusableDataError(f"'{tie.name}' is a definition, with no error for a `loss` to act on; remove that key")
    if dipole.name not in recipe.terms:
        raise UnusableDataError("without the factor 'dipole' no reading counts; switch it on")


def _warn_of_trackless(passes: list[TargetPass], fit: DipoleFit) -> None:
    for part in (part for whole in passes for part in whole.parts or [whole]):
        if not any(track.start < part.stop and track.stop > part.start for track in fit.tracks):
            when = f"from t = {part.start:.2f} to {part.stop:.2f} s"
            progress.warn(f"the signals {when} fit no moving dipole, and have no track")


def _warn_of_shared_tables(fit: DipoleFit, recipe: DipoleRecipe) -> None:
    at_once = any(later.start < earlier.stop for earlier, later in pairwise(fit.tracks))
    for attachment in recipe.attachments:
        if at_once and attachment.rows is not None:
            title = attachment.entry.title
            progress.warn(f"{title}: several targets are there at once, and no row can name one of them")


def _whole_problem(fit: DipoleFit, recipe: DipoleRecipe) -> tuple[Problem, BackgroundVariables]:
    background, _ = fit.build(problem := recipe.problem(), moments=True)
    attach(problem, recipe.attachments)
    return problem, background


def _solve_all(fit: DipoleFit, recipe: DipoleRecipe) -> tuple[DipoleFit, Solution]:
    fit = _mask_fading(fit.reweight().update_mode_priors(recipe))
    problem, background = _whole_problem(fit, recipe)
    solution = solve(problem, recipe.solver)
    return fit.with_solution(solution, background), solution


def _linearise_for_covariances(fit: DipoleFit, solution: Solution, recipe: DipoleRecipe) -> Solution:
    """The same values on the graph with cautious motion priors."""
    if not any(track.reach for track in fit.tracks):
        return solution
    problem, _ = _whole_problem(with_cautious_motion(fit), recipe)
    problem.initial |= {name: solution[name] for name, block in problem.blocks.items() if block.kind}  # the user's
    return Solution(LinearisationPoint.start(problem), None, solution.status, solution.cost, solution.cost, [])


def _mask_fading(fit: DipoleFit) -> DipoleFit:
    """Give no weight to the readings beside each track: its target is too faint to follow, too strong to ignore."""
    scene, fading = fit.scene, np.zeros(len(fit.scene.t), dtype=bool)
    for track in fit.tracks:
        margin = min(_FADING * scene.network.length / track.speed, _MAX_FADING)
        fading[scene.between(track.start - margin, track.stop + margin)] = True
    for track in fit.tracks:
        fading[scene.between(track.start, track.stop)] = False
    return DipoleFit(replace(scene, precision=scene.precision * ~np.outer(fading, scene.network.sensing)), fit.tracks)


def _read_states(
    fit: DipoleFit, solution: Solution, recipe: DipoleRecipe
) -> tuple[list[TargetStates], list[TargetFigures]]:
    """Each track from the first to the last time at which it is located."""
    network, states, targets = fit.scene.network, list[TargetStates](), []
    for number, (track, rows) in enumerate(zip(fit.tracks, rows_of(fit.tracks), strict=True)):
        times = np.unique(fit.scene.times[fit.scene.between(track.start, track.stop)])
        found = readout.TrackInterpolator(solution, rows, track, fit.scene, recipe).at(times)
        if len(known := np.flatnonzero(readout.located(found, fit.scene))):
            states.append(replace(found, track=found.track + len(states))[known[0] : known[-1] + 1])
            targets.append(readout.describe(solution, number, track, network))
    return states, targets
