"""Decides how many targets a pass has: one at a time if that explains it, or else the best of several rivals."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from estimation import progress
from estimation.dipole import checks, ends
from estimation.dipole.network import Network
from estimation.dipole.stages.association.mht import Tracker
from estimation.dipole.stages.front_end.detection import Pass
from estimation.dipole.stages.front_end.grid_search import Search
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.dipole.stages.graph.fit import Fit, Model
from estimation.dipole.stages.graph.track import Track, from_path, from_paths, predict, usual_reach
from estimation.dipole.stages.model_selection import fit_kinds, fit_points
from factors.dipole.magnetisation import body_axes, moment_basis, parts

# The shares of an anomaly that the tracker takes for model error. A small one parts targets that are close together,
# and a large one bears with long vehicles close to a sensor.
_SHARES = (0.06, 0.025, 0.15)
_SWEEPS, _TARGET_COST = 2, 15.0  # explanations from each end; and the tracker's nats for each of their targets
_BODY = np.array([1.5, 0.45])  # half the length and the width of the road that a vehicle takes up, in its reach
_HOLLOW = 0.15  # the share of a vehicle's moment that its middle third has at least
HOPELESS = 20.0  # sigmas of a lasting residual, with which a fit means nothing
_FAINT = 0.15  # of the strongest target's signal: a weaker one must show that it is needed
_SAME_GUESS = 0.08  # lengths


def fit_targets(scene: Scene, single: Fit, whole: Pass, search: Search, model: Model) -> Fit:
    """The targets of a pass, given its fit with `one_at_a_time`. That may have bent its copy of the `scene`."""
    best = _parted(_rejoined(single, whole, model), model)
    if settled(best) or not _could_be_traffic(best, whole):
        return best
    tried: list[list[Track]] = []
    for guesses in _rival_guesses(scene, whole, search):
        if any(_alike(guesses, earlier, scene.network) for earlier in tried):
            break
        tried.append(guesses)
        progress.note(f"trying {len(guesses)} at once")
        rival = fit_kinds(_without_needless(fit_points(scene, guesses, model), model), model)
        if settled(best := _better(best, _parted(rival, model))):
            break
    return best


def _better(holder: Fit, rival: Fit) -> Fit:
    return rival if rival.convincing and not _collide(rival) and _cost(rival) < _cost(holder) else holder


def _parted(fit: Fit, model: Model) -> Fit:
    """With two vehicles for each that is too long for its moment, if they explain the readings better."""
    if not any(map(checks.overlong, fit.tracks)) or checks.unexplained(fit).max() > HOPELESS:
        return fit
    guesses = [
        half for one in fit.tracks for half in (_halves(one, fit.scene.network) if checks.overlong(one) else [one])
    ]
    return _better(fit, _refitted(fit.scene, guesses, model))


def _rejoined(fit: Fit, whole: Pass, model: Model) -> Fit:
    """With the clearest target carried straight on through the pass, where another seems to take over from it."""
    if len(fit.tracks) < 2 or not checks.abrupt_ends(fit) or checks.unexplained(fit).max() > HOPELESS:
        return fit
    clearest = max(fit.tracks, key=lambda track: np.abs(predict(fit.scene, [track])[0]).sum())
    span = from_path(whole.path, fit.scene[fit.scene.between(whole.start, whole.stop)])
    return _better(fit, _refitted(fit.scene, [ends.resized(clearest, span, 0, len(span.t))], model))


def _refitted(scene: Scene, tracks: list[Track], model: Model) -> Fit:
    guesses = [replace(one, kind="free", grounded=True, reach=0.0, extent=0 * one.extent) for one in tracks]
    return fit_kinds(fit_points(scene, guesses, model), model)


def _halves(track: Track, network: Network) -> Iterator[Track]:
    """The front and the back of an extended vehicle, each with the moment that lies in it."""
    (places,), (own,) = parts(track.extent[None], np.array([track.reach]))
    axes = body_axes(network.ground, track.heading[:, 0])
    for side in (1, -1):
        share = (1 + side * np.sign(places[:, 0])) / 2
        moment = track.moment / 2 + track.size * axes @ (share @ own)
        position = track.position + side * places[:, 0].max() * axes[:, :, 0]
        yield replace(track, position=position, moment=moment, size=track.size / 2)


def one_at_a_time(scene: Scene, whole: Pass, model: Model) -> Fit:
    """One target for each part of a pass, where that is convincing. The scene also has the quiet readings around it."""
    fits = []
    for part in whole.parts:
        rows = scene.between(part.start, part.stop)
        first = 0 if part is whole.parts[0] else rows.start
        own = scene[first : len(scene.t) if part is whole.parts[-1] else rows.stop]
        fits.append(fit_kinds(fit_points(own, [from_path(part.path, scene[rows])], model), model))
    return Fit.merged(scene, [fit for fit in fits if fit.convincing])


def settled(fit: Fit) -> bool:
    """Whether the fit leaves no reason to look further."""
    return bool(fit.tracks) and checks.unexplained(fit).max() < checks.DOUBTFUL and not checks.abrupt_ends(fit)


def _could_be_traffic(fit: Fit, whole: Pass) -> bool:
    """Several targets are looked for on the ground only, which a magnet that flies has left."""
    return whole.path.grounded or not fit.tracks or checks.unexplained(fit).max() >= checks.DOUBTFUL


def _rival_guesses(scene: Scene, whole: Pass, search: Search) -> Iterator[list[Track]]:
    during = scene[scene.between(whole.start, whole.stop)]
    usual = from_path(whole.path if whole.path.grounded else search.find(during, grounded=True), during)
    for share in _SHARES:
        tracker = Tracker(during, search.ground, usual.speed, usual.size, share)
        found = [one for reverse in (False, True) for one in islice(tracker.explain(reverse=reverse), _SWEEPS)]
        best = min(found, key=lambda one: one.cost + _TARGET_COST * len(one.paths))
        if guesses := from_paths(best.paths, during):
            yield guesses


def _cost(fit: Fit) -> float:
    """The misfit, and what each target and each free keyframe could gain by fitting noise.

    A vehicle that is too long for its moment counts as a half more; with nothing in its middle, as more than two.
    """
    options, free = fit.scene.options, sum(len(track.t) for track in fit.tracks if track.kind != "vehicle")
    targets = len(fit.tracks) + sum(1.5 if _hollow(track) else 0.5 for track in fit.tracks if checks.overlong(track))
    return fit.misfit + options.freedom_cost * free + options.target_cost * targets


def _hollow(track: Track) -> bool:
    (places,), (own,) = parts(track.extent[None], np.array([track.reach]))
    whole = (moment_basis(track.heading[:, 0])[0] @ track.body).mean(axis=0)
    return bool(1 / 3 + own[places[:, 0] == 0].sum(axis=0) @ whole / (whole @ whole) < _HOLLOW)


def _without_needless(fit: Fit, model: Model) -> Fit:
    """Without the faintest targets, for as long as the others explain the readings about as well."""
    while len(fit.tracks) > 1:
        sigma = np.hypot(fit.scene.floor, 0.1 * fit.signals[1])
        signals = np.array([np.sum((predict(fit.scene, [track])[0] / sigma) ** 2) for track in fit.tracks])
        if signals.min() > _FAINT * signals.max():
            break
        fit, faintest = fit.reweighted().improved(model), int(signals.argmin())
        fewer = Fit(fit.scene, fit.tracks[:faintest] + fit.tracks[faintest + 1 :])
        fewer = fewer.roughly_weighted().improved(model).reweighted().improved(model)
        if _cost(fewer) > _cost(fit):
            break
        fit = fewer
    return fit.roughly_weighted()


def _collide(fit: Fit) -> bool:
    """Whether two targets mostly lie within each other's bodies: they are then the parts of one."""
    network = fit.scene.network
    for one, other in combinations(fit.tracks, 2):
        t = one.t[(one.t >= other.start) & (one.t <= other.stop)]
        if len(t) == 0:
            continue
        here, there = one.at(t, network), other.at(t, network)
        apart, velocity = (
            vector @ network.ground[:, :2] @ [1, 1j] for vector in (there.position - here.position, here.velocity)
        )
        apart *= np.exp(-1j * np.angle(velocity))
        along, across = _BODY * sum(
            usual_reach(each.size, network) * max(np.exp(each.extent[0]), 1) for each in (one, other)
        )
        overlapping = (np.abs(apart.real) < along) & (np.abs(apart.imag) < across)
        if np.average(overlapping, weights=network.nearness(here.position)) > 0.5:
            return True
    return False


def _alike(guesses: list[Track], others: list[Track], network: Network) -> bool:
    def apart(one: Track, other: Track) -> float:
        distance = np.linalg.norm(other.at(one.t, network).position - one.position, axis=1)
        return float(np.average(distance, weights=network.nearness(one.position)))

    return len(guesses) == len(others) and all(
        min(apart(one, other) for other in others) < _SAME_GUESS * network.length for one in guesses
    )
