"""The default method: one graph over all readings."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.network import Recording
from estimation.dipole.records import DipoleEstimate, States
from estimation.dipole.stages import readout, sensor_health
from estimation.dipole.stages.association.target_count import HOPELESS, fit_targets, one_at_a_time, settled
from estimation.dipole.stages.front_end import background, detection
from estimation.dipole.stages.front_end.detection import Pass
from estimation.dipole.stages.front_end.grid_search import Search
from estimation.dipole.stages.front_end.preprocessing import Scene, inspect
from estimation.dipole.stages.graph.fit import Fit, Model
from estimation.dipole.stages.graph.sensor_graph import Background
from estimation.dipole.stages.graph.target_graph import rows_of
from estimation.dipole.stages.graph.track import Track
from estimation.dipole.stages.model_selection import refine, with_cautious_motion
from estimation.errors import UnusableDataError
from estimation.graph import Problem, Solution, Term, solve
from estimation.graph.point import LinearisationPoint
from estimation.user_graph import attach
from factors.core.geometry import Array, Mask
from factors.dipole.magnetisation import dipole_magnetisation
from factors.dipole.readings import dipole
from factors.dipole.sensor_errors import dipole_drift, dipole_offset

NOTHING_FOUND = (
    "no target was found. One that never moves cannot be told from the sensors' offsets; if they have none, set "
    "`factors: {dipole_offset: off}`"
)
_MARGIN = 20.0  # s of quiet readings on each side of a pass, which show its background
_FADING = 1.5  # τ on each side of a track, in which its target is too faint to follow and too strong to ignore
_UNMISSABLE = 10.0  # sigmas
_DEAF_GAIN = 15.0  # in the log likelihood of the other sensors


class _Deaf(NamedTuple):
    """The deaf sensors; and the passes and their fits without these, if they are known already."""

    sensors: Mask
    fitted: tuple[list[Pass], list[Fit]] | None


def smooth(recording: Recording, recipe: Model) -> DipoleEstimate:
    terms = require_readings(recipe.terms)
    with progress.step("preparing"):
        search = Search(recording.network)
        unknown = {"offsets": dipole_offset.name in terms, "drift": dipole_drift.name in terms}
        scene = detection.with_background(inspect(recording, recipe.options), search, **unknown)
    with progress.step("fitting each pass"):
        passes, fits = _fit_passes(scene, search, recipe)
    with progress.step("checking the sensors"):
        deaf = _find_deaf(scene, Fit.merged(scene, [one for one in fits if one.tracks]), search, recipe)
        if deaf.sensors.any():
            scene = scene.without(deaf.sensors[recording.network.sensor_of])
            passes, fits = deaf.fitted or _fit_passes(scene, search, recipe)
    with progress.step("counting the targets"):
        fits = [
            fit_targets(scene[scene.between(*single.scene.t[[0, -1]])], single, one, search, recipe)
            for one, single in zip(passes, fits, strict=True)
        ]
    with progress.step("model error"):
        fit = Fit.merged(scene, [refine(one, recipe) for one in fits if one.tracks])
        _warn_of_trackless(passes, fit)
    solution, states, targets = None, list[States](), list[dict[str, float | str]]()
    if fit.tracks:
        _warn_of_shared_tables(fit, recipe)
        with progress.step("final solve"):
            fit, solution = _solve_all(_faded(fit.reweighted().calmed(recipe)), recipe)
        with progress.step("covariances"):
            states, targets = _read(fit, _for_covariances(fit, solution, recipe), terms)
    if not states:
        progress.warn(NOTHING_FOUND)
    scene, fitted = fit.scene, fit.signals[0]
    survey = sensor_health.survey(recording, scene, fitted, deaf.sensors)
    signals = scene.anomaly + scene.model_error, fitted + scene.model_error
    return DipoleEstimate(States.joined(states), targets, survey, *signals, solution, list(checks.check_fit(fit)))


def require_readings(terms: Mapping[str, Term]) -> Mapping[str, Term]:
    if (tie := terms.get(dipole_magnetisation.name)) and tie.settings.loss.kind != "none":
        raise UnusableDataError(f"'{tie.name}' is a definition, with no error for a `loss` to act on; remove that key")
    if dipole.name not in terms:
        raise UnusableDataError("without the factor 'dipole' no reading counts; switch it on")
    return terms


def _fit_passes(scene: Scene, search: Search, recipe: Model) -> tuple[list[Pass], list[Fit]]:
    """Each pass by itself, with the quiet readings around it; so the time taken grows only with the recording.

    Returns the passes, and a fit of each with one target at a time.
    """
    passes, fits = detection.find_passes(scene, search), []
    spans = [scene.between(one.start, one.stop) for one in passes]
    for number, one in enumerate(passes):
        progress.note(f"{number + 1} of {len(passes)}")
        around = scene.between(one.start - _MARGIN, one.stop + _MARGIN)
        first = max(around.start, spans[number - 1].stop if number else 0)
        last = min([around.stop, *(later.start for later in spans[number + 1 : number + 2])])
        fits.append(one_at_a_time(scene[first:last], one, recipe))
    return passes, fits


def _find_deaf(scene: Scene, fit: Fit, search: Search, recipe: Model) -> _Deaf:
    """A sensor that reads only noise pushes tracks away. It shows when the others alone put a target next to it."""
    sensor_of, suspects = scene.network.sensor_of, sensor_health.suspects(fit)
    none = _Deaf(np.zeros_like(suspects), None)
    if not suspects.any() or not len(background.passes(scene)):
        return none
    rest, others = scene.without(suspects[sensor_of]), replace(fit, scene=fit.scene.without(suspects[sensor_of]))
    if settled(fit) and (suspects * sensor_health.missed(others.reweighted().improved(recipe))).max() < _UNMISSABLE / 2:
        return none  # good tracks, which stay where they are when the suspects let go of them
    passes, fits = _fit_passes(rest, search, recipe)
    trial = Fit.merged(rest, [one for one in fits if one.tracks])
    missed = suspects * sensor_health.missed(trial)
    deaf = missed > min(_UNMISSABLE, missed.max() / 2)
    if not deaf.any() or trial.misfit > others.misfit - _DEAF_GAIN:
        return none
    if checks.unexplained(trial).max() > HOPELESS:
        return none  # several targets, perhaps: one wrong track says nothing about a sensor
    return _Deaf(deaf, (passes, fits) if (deaf == suspects).all() else None)


def _warn_of_trackless(passes: list[Pass], fit: Fit) -> None:
    for part in (part for whole in passes for part in whole.parts or [whole]):
        if not any(track.start < part.stop and track.stop > part.start for track in fit.tracks):
            when = f"from t = {part.start:.2f} to {part.stop:.2f} s"
            progress.warn(f"the signals {when} fit no moving dipole, and have no track")


def _warn_of_shared_tables(fit: Fit, recipe: Model) -> None:
    at_once = any(later.start < earlier.stop for earlier, later in pairwise(fit.tracks))
    for attachment in recipe.attachments:
        if at_once and attachment.rows is not None:
            progress.warn(
                f"{attachment.entry.title}: several targets are there at once, and no row can name one of them"
            )


def _whole_problem(fit: Fit, recipe: Model) -> tuple[Problem, Background]:
    sensors, _ = fit.build(problem := recipe.problem(), moments=True)
    attach(problem, recipe.attachments)
    return problem, sensors


def _solve_all(fit: Fit, recipe: Model) -> tuple[Fit, Solution]:
    problem, sensors = _whole_problem(fit, recipe)
    solution = solve(problem, recipe.solver)
    return fit.after(solution, sensors), solution


def _for_covariances(fit: Fit, solution: Solution, recipe: Model) -> Solution:
    """The same values on the graph with cautious motion priors."""
    if not any(track.reach for track in fit.tracks):
        return solution
    problem, _ = _whole_problem(with_cautious_motion(fit), recipe)
    problem.initial |= {name: solution[name] for name, block in problem.blocks.items() if block.kind}  # the user's
    return Solution(LinearisationPoint.start(problem), None, solution.status, solution.cost, solution.cost, [])


def _faded(fit: Fit) -> Fit:
    scene, fading = fit.scene, np.zeros(len(fit.scene.t), dtype=bool)
    for track in fit.tracks:
        margin = min(_FADING * scene.network.length / track.speed, _MARGIN / 4)
        fading[scene.between(track.start - margin, track.stop + margin)] = True
    for track in fit.tracks:
        fading[scene.between(track.start, track.stop)] = False
    return Fit(replace(scene, precision=scene.precision * ~np.outer(fading, scene.network.listening)), fit.tracks)


def _read(fit: Fit, solution: Solution, terms: Mapping[str, Term]) -> tuple[list[States], list[dict[str, float | str]]]:
    """Each track from the first to the last time at which it is located."""
    network, states, targets = fit.scene.network, list[States](), []
    for number, (track, rows) in enumerate(zip(fit.tracks, rows_of(fit.tracks), strict=True)):
        found = readout.Reader(solution, rows, track, fit.scene, terms).at(_times(fit.scene, track))
        if len(known := np.flatnonzero(readout.located(found, fit.scene))):
            states.append(replace(found, track=found.track + len(states))[known[0] : known[-1] + 1])
            targets.append(readout.describe(solution, number, track, network))
    return states, targets


def _times(scene: Scene, track: Track) -> Array:
    return np.unique(scene.times[scene.between(track.start, track.stop)])
