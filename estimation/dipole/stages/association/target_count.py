"""Decides how many targets a pass has: one at a time if that explains it, or else the best hypothesis of the MHT.

Rivals are fitted on the graph, and compared by a penalised likelihood: misfit + a cost per target and free keyframe.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from estimation import progress
from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.association.mht import MultipleHypothesisTracker
from estimation.dipole.stages.front_end.detection import TargetPass, find_passes
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.fit import DOUBTFUL_SIGMAS, HOPELESS_SIGMAS, DipoleFit
from estimation.dipole.stages.graph.track import DipoleTrack, extrapolate, from_path, from_paths, predict, usual_reach
from estimation.dipole.stages.model_selection import fit_kinds, fit_points
from factors.dipole.magnetisation import body_axes, moment_basis

# The shares of an anomaly that the MHT takes for model error. A small one resolves targets that are close together,
# and a large one tolerates long vehicles close to a sensor.
_MODEL_ERROR_SHARES = (0.06, 0.025, 0.15)
_MARGIN = 20.0  # s of quiet readings on each side of a pass, which show its background
_SWEEPS, _MHT_TARGET_COST = 2, 15.0  # results taken from each direction; nats for each of their targets
_FOOTPRINT = np.array([1.5, 0.45])  # half the length and the width of the road that a vehicle takes up, in its reach
_MIN_MIDDLE_SHARE = 0.15  # of a vehicle's moment, in its middle third
_MIN_SIGNAL_SHARE = 0.15  # of the strongest target's signal: a weaker one must show that it is needed
_MAX_DUPLICATE_DISTANCE = 0.08  # length scales between two hypotheses that are the same
PassFits = list[tuple[TargetPass, DipoleFit]]


def fit_single_targets(scene: MagneticScene, search: GridSearch, recipe: DipoleRecipe) -> PassFits:
    """Each pass, and its fit with one target at a time. Passes are fitted apart, so the time taken grows linearly."""
    passes, fitted = find_passes(scene, search), []
    spans = [scene.between(one.start, one.stop) for one in passes]
    for number, one in enumerate(passes):
        progress.note(f"{number + 1} of {len(passes)}")
        around = scene.between(one.start - _MARGIN, one.stop + _MARGIN)
        first = max(around.start, spans[number - 1].stop if number else 0)
        last = min([around.stop, *(later.start for later in spans[number + 1 : number + 2])])
        fitted.append((one, _fit_parts(scene[first:last], one, recipe)))
    return fitted


def _fit_parts(scene: MagneticScene, whole: TargetPass, recipe: DipoleRecipe) -> DipoleFit:
    """One target for each part of a pass, where that explains it. The scene also has the quiet readings around it."""
    fits = []
    for part in whole.parts:
        rows = scene.between(part.start, part.stop)
        first = 0 if part is whole.parts[0] else rows.start
        last = len(scene.t) if part is whole.parts[-1] else rows.stop
        fits.append(fit_kinds(fit_points(scene[first:last], [from_path(part.path, scene[rows])], recipe), recipe))
    return DipoleFit.merge(scene, [fit for fit in fits if fit.explains_anomaly])


def count_targets(
    scene: MagneticScene, whole: TargetPass, single: DipoleFit, search: GridSearch, recipe: DipoleRecipe
) -> DipoleFit:
    """The targets of a pass. Its `single`-target fit may have biased the background, so rivals start from `scene`."""
    scene = scene[scene.between(*single.scene.t[[0, -1]])]
    best = _try_splitting(_try_joining(single, whole, recipe), recipe)
    if is_settled(best) or not _could_be_traffic(best, whole):
        return best
    tried: list[list[DipoleTrack]] = []
    for guesses in _mht_guesses(scene, whole, search):
        if any(_are_duplicates(guesses, earlier, scene.network) for earlier in tried):
            break
        tried.append(guesses)
        progress.note(f"trying {len(guesses)} at once")
        points = _drop_needless(fit_points(scene, guesses, recipe), recipe)
        rival = _try_splitting(fit_kinds(points, recipe), recipe)
        if is_settled(best := _better(best, rival)):
            break
    return best


def _better(incumbent: DipoleFit, rival: DipoleFit) -> DipoleFit:
    plausible = rival.explains_anomaly and not _collide(rival)
    return rival if plausible and _penalised_misfit(rival) < _penalised_misfit(incumbent) else incumbent


def _try_splitting(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """With two vehicles for each that is too long for its moment, if they explain the readings better."""
    if not any(track.overlong for track in fit.tracks) or fit.persistent_residual.max() > HOPELESS_SIGMAS:
        return fit
    network = fit.scene.network
    guesses = [half for one in fit.tracks for half in (_split_in_two(one, network) if one.overlong else [one])]
    return _better(fit, _refit(fit.scene, guesses, recipe))


def _try_joining(fit: DipoleFit, whole: TargetPass, recipe: DipoleRecipe) -> DipoleFit:
    """With the strongest target extrapolated through the pass, where another seems to take over from it."""
    if len(fit.tracks) < 2 or not fit.abrupt_ends() or fit.persistent_residual.max() > HOPELESS_SIGMAS:
        return fit
    strongest = max(fit.tracks, key=lambda track: np.abs(predict(fit.scene, [track]).value).sum())
    span = from_path(whole.path, fit.scene[fit.scene.between(whole.start, whole.stop)])
    return _better(fit, _refit(fit.scene, [extrapolate(strongest, span, 0, len(span.t))], recipe))


def _refit(scene: MagneticScene, tracks: list[DipoleTrack], recipe: DipoleRecipe) -> DipoleFit:
    guesses = [replace(one, kind="free", grounded=True, reach=0.0, extent=0 * one.extent) for one in tracks]
    return fit_kinds(fit_points(scene, guesses, recipe), recipe)


def _split_in_two(track: DipoleTrack, network: SensorNetwork) -> Iterator[DipoleTrack]:
    """The front and the back of an extended vehicle, each with the moment that lies in it."""
    places, departures = track.dipoles()
    axes = body_axes(network.ground, track.heading[:, 0])
    for side in (1, -1):
        share = (1 + side * np.sign(places[:, 0])) / 2
        moment = track.moment / 2 + track.size * axes @ (share @ departures)
        position = track.position + side * places[:, 0].max() * axes[:, :, 0]
        yield replace(track, position=position, moment=moment, size=track.size / 2)


def is_settled(fit: DipoleFit) -> bool:
    """Whether the fit leaves no reason to look further."""
    return bool(fit.tracks) and fit.persistent_residual.max() < DOUBTFUL_SIGMAS and not fit.abrupt_ends()


def _could_be_traffic(fit: DipoleFit, whole: TargetPass) -> bool:
    """Several targets are looked for on the ground only, so not if one airborne target explains the pass."""
    return whole.path.grounded or not fit.tracks or fit.persistent_residual.max() >= DOUBTFUL_SIGMAS


def _mht_guesses(scene: MagneticScene, whole: TargetPass, search: GridSearch) -> Iterator[list[DipoleTrack]]:
    during = scene[scene.between(whole.start, whole.stop)]
    usual = from_path(whole.path if whole.path.grounded else search.find(during, grounded=True), during)
    for share in _MODEL_ERROR_SHARES:
        tracker = MultipleHypothesisTracker(during, search.ground, usual.speed, usual.size, share)
        found = [one for reverse in (False, True) for one in islice(tracker.explain(reverse=reverse), _SWEEPS)]
        best = min(found, key=lambda one: one.cost + _MHT_TARGET_COST * len(one.paths))
        if guesses := from_paths(best.paths, during):
            yield guesses


def _penalised_misfit(fit: DipoleFit) -> float:
    """The misfit, and what each target and each free keyframe could gain by fitting noise.

    A vehicle that is too long for its moment counts as a half more; with nothing in its middle, as more than two.
    """
    options, free = fit.scene.options, sum(len(track.t) for track in fit.tracks if track.kind != "vehicle")
    targets = len(fit.tracks) + sum(1.5 if _is_hollow(track) else 0.5 for track in fit.tracks if track.overlong)
    return fit.misfit + options.freedom_cost * free + options.target_cost * targets


def _is_hollow(track: DipoleTrack) -> bool:
    places, departures = track.dipoles()
    whole = (moment_basis(track.heading[:, 0])[0] @ track.body).mean(axis=0)
    middle = departures[places[:, 0] == 0].sum(axis=0)
    return bool(1 / 3 + middle @ whole / (whole @ whole) < _MIN_MIDDLE_SHARE)


def _drop_needless(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """Without the faintest targets, for as long as the others explain the readings about as well."""
    while len(fit.tracks) > 1:
        sigma = np.hypot(fit.scene.floor, 0.1 * fit.predicted.magnitude)
        energy = np.array([np.sum((predict(fit.scene, [track]).value / sigma) ** 2) for track in fit.tracks])
        if energy.min() > _MIN_SIGNAL_SHARE * energy.max():
            break
        fit, faintest = fit.irls_step(recipe), int(energy.argmin())
        fewer = DipoleFit(fit.scene, fit.tracks[:faintest] + fit.tracks[faintest + 1 :])
        fewer = fewer.weight_coarsely().optimise(recipe)
        fewer = fewer.irls_step(recipe)
        if _penalised_misfit(fewer) > _penalised_misfit(fit):
            break
        fit = fewer
    return fit.weight_coarsely()


def _collide(fit: DipoleFit) -> bool:
    """Whether two targets mostly lie within each other's bodies: they are then the parts of one."""
    network = fit.scene.network
    for one, other in combinations(fit.tracks, 2):
        t = one.t[(one.t >= other.start) & (one.t <= other.stop)]
        if len(t) == 0:
            continue
        here, there = one.at(t, network), other.at(t, network)
        flat = network.ground[:, :2]
        course = np.angle(here.velocity @ flat @ [1, 1j])
        apart = (there.position - here.position) @ flat @ [1, 1j] * np.exp(-1j * course)  # ahead + i left
        reaches = [usual_reach(each.size, network) * max(np.exp(each.extent[0]), 1) for each in (one, other)]
        along, across = _FOOTPRINT * sum(reaches)
        overlapping = (np.abs(apart.real) < along) & (np.abs(apart.imag) < across)
        if np.average(overlapping, weights=network.proximity(here.position)) > 0.5:
            return True
    return False


def _are_duplicates(guesses: list[DipoleTrack], others: list[DipoleTrack], network: SensorNetwork) -> bool:
    def apart(one: DipoleTrack, other: DipoleTrack) -> float:
        distance = np.linalg.norm(other.at(one.t, network).position - one.position, axis=1)
        return float(np.average(distance, weights=network.proximity(one.position)))

    nearest = (min(apart(one, other) for other in others) for one in guesses)
    return len(guesses) == len(others) and all(one < _MAX_DUPLICATE_DISTANCE * network.length for one in nearest)
