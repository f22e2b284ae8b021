"""Decides how many targets a pass has: one at a time if that explains it, or else the best of several rivals."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.finding import Pass
from estimation.dipole.fit import Fit, Model
from estimation.dipole.fitting import fit_kinds, fit_points
from estimation.dipole.hypotheses import Tracker
from estimation.dipole.network import Network
from estimation.dipole.scene import Scene
from estimation.dipole.search import Search
from estimation.dipole.track import Track, from_path, from_paths, predict, usual_reach

# The share of an anomaly that the tracker takes for model error, and whether it runs backwards. A small share parts
# targets that are close together, and a large one bears with long vehicles close to a sensor.
_ATTEMPTS = ((0.05, False), (0.05, True), (0.12, False), (0.12, True))
_BODY = np.array([1.3, 0.45])  # half a vehicle's length and width, in its usual reach
_SAME_GUESS = 0.08  # lengths


def fit_targets(scene: Scene, whole: Pass, search: Search, model: Model) -> Fit:
    """The targets of a pass. The scene also has the quiet readings around it."""
    best = _one_at_a_time(scene, whole, model)
    if _settled(best) or not _could_be_traffic(best, whole):
        return best
    tried: list[list[Track]] = []
    for guesses in _rival_guesses(scene, whole, search):
        if any(_alike(guesses, earlier, scene.network) for earlier in tried):
            continue
        tried.append(guesses)
        progress.note(f"trying {len(guesses)} at once")
        rival = fit_kinds(_without_needless(fit_points(scene, guesses, model), model), model)
        if DEBUG: print('   ',len(guesses),[k.shape for k in rival.tracks],round(_cost(rival)),round(_cost(best)),rival.convincing,_collide(rival),checks.unexplained(rival).max().round(1),checks.abrupt_ends(rival),checks.unexplained(best).max().round(1),checks.abrupt_ends(best))
        if rival.convincing and not _collide(rival) and _cost(rival) < _cost(best):
            best = rival
        if _settled(best):
            break
    return best

DEBUG=False

def _one_at_a_time(scene: Scene, whole: Pass, model: Model) -> Fit:
    fits = []
    for part in whole.parts:
        rows = scene.between(part.start, part.stop)
        first = 0 if part is whole.parts[0] else rows.start
        own = scene[first : len(scene.t) if part is whole.parts[-1] else rows.stop]
        fits.append(fit_kinds(fit_points(own, [from_path(part.path, scene[rows])], model), model))
    return Fit.merged(scene, [fit for fit in fits if fit.convincing])


def _settled(fit: Fit) -> bool:
    """Whether the fit leaves no reason to look further."""
    return bool(fit.tracks) and checks.unexplained(fit).max() < checks.DOUBTFUL and not checks.abrupt_ends(fit)


def _could_be_traffic(fit: Fit, whole: Pass) -> bool:
    """Several targets are looked for on the ground only, which a magnet that flies has left."""
    return whole.path.grounded or not fit.tracks or checks.unexplained(fit).max() >= checks.DOUBTFUL


def _rival_guesses(scene: Scene, whole: Pass, search: Search) -> Iterator[list[Track]]:
    during = scene[scene.between(whole.start, whole.stop)]
    usual = from_path(whole.path if whole.path.grounded else search.find(during, grounded=True), during)
    for share, reverse in _ATTEMPTS:
        paths = Tracker(during, search.ground, usual.speed, usual.size, share).paths(reverse=reverse)
        if guesses := from_paths(paths, during):
            yield guesses


def _cost(fit: Fit) -> float:
    """The misfit, and what each target and each free keyframe could gain by fitting noise."""
    options, free = fit.scene.options, sum(len(track.t) for track in fit.tracks if track.kind != "vehicle")
    return fit.misfit + options.freedom_cost * free + options.target_cost * len(fit.tracks)


def _without_needless(fit: Fit, model: Model) -> Fit:
    """Without the faintest targets, for as long as the others explain the readings about as well."""
    while len(fit.tracks) > 1:
        fit = fit.reweighted().improved(model)
        signals = [(predict(fit.scene, [track])[0] / fit.noise.sigma(fit.scene, *fit.signals)) ** 2 for track in fit.tracks]
        faintest = int(np.argmin(np.sum(signals, axis=(1, 2))))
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
        apart, velocity = (vector @ network.ground[:, :2] @ [1, 1j] for vector in (there.position - here.position, here.velocity))
        apart *= np.exp(-1j * np.angle(velocity))
        along, across = _BODY * (usual_reach(one.size, network) + usual_reach(other.size, network))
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
