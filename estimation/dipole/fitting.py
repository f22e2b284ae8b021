"""Fits one pass: first as a free point, then as the most specific kind of target that its readings allow."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimation.dipole import ends, target_graph
from estimation.dipole.fit import Fit
from estimation.dipole.scene import Scene
from estimation.dipole.track import Track, as_vehicle
from estimation.graph import Term
from factors.dipole_body import dipole_extent
from factors.dipole_motion import dipole_magnet

FREEDOM = 2.5  # what a free point may gain in log likelihood per keyframe by fitting noise
_EXTENT_GAIN = 30.0  # and an extended body, in all
_TIGHTENINGS, _OVERFIT = 2, 0.12  # and what each may cost per keyframe
_PLAIN_ENDS = 15.0  # and ends that curl
_TURNING_GAIN, _HARDLY_TURNING = 8.0, 0.1  # and a moment that turns; its share of the whole
_HILLY = 0.1  # a grade
_CLIMBING = 0.15  # a target with a steeper mean grade is no ground vehicle
_MAGNET_SPREAD = 0.03


def fit_pass(scene: Scene, guess: Track, terms: Mapping[str, Term]) -> Fit:
    rough = Fit(scene, [guess]).roughly_weighted().improved(terms)
    rough = replace(rough, tracks=[rescaled(rough)])
    free = replace(rough.reweighted(), tracks=[replace(rough.tracks[0], grounded=False)]).improved(terms)
    best = _vehicle(rough, free, terms) or _magnet(free, terms)
    return _smoothest(_unturning(best, terms).reweighted().calmed(terms).improved(terms), terms)


def _unturning(fit: Fit, terms: Mapping[str, Term]) -> Fit:
    """With a moment that is fixed in the world, if that explains the readings as well."""
    (track,) = fit.tracks
    forward, left, _, along, across, *_ = track.body
    if track.kind != "vehicle" or max(np.hypot(forward, left), abs(along - across)) > _HARDLY_TURNING:
        return fit
    if np.ptp(track.heading[:, 0]) < np.pi / 2:
        return fit
    fit = fit.reweighted().improved(terms)
    trial = Fit(fit.scene, [replace(fit.tracks[0], turning=1e-3)]).improved(terms)
    return trial if trial.misfit < fit.misfit + _TURNING_GAIN else fit


def _smoothest(fit: Fit, terms: Mapping[str, Term]) -> Fit:
    """Tighten the motion's priors for as long as the readings lose no more than the noise that was being fitted."""
    for _ in range(_TIGHTENINGS):
        (track,) = fit.tracks
        trial = Fit(fit.reweighted().scene, [replace(track, agility=track.agility / 3)]).calmed(terms).improved(terms)
        if trial.misfit > fit.misfit + _OVERFIT * len(track.t):
            break
        fit = trial
    return fit


def rescaled(fit: Fit) -> Track:
    """With the usual speed and size taken from where it is nearest to the sensors."""
    (track,), network = fit.tracks, fit.scene.network
    weight = network.nearness(track.position)
    speeds, sizes = np.linalg.norm([track.velocity, track.moment], axis=2)
    speed = np.quantile(speeds, 0.5, weights=weight * speeds + 1e-30, method="inverted_cdf")
    size = np.quantile(sizes, 0.5, weights=weight, method="inverted_cdf")
    return replace(track, speed=max(float(speed), 0.3 * track.speed), size=float(size))


def rescaled_terms(terms: Mapping[str, Term], ratios: Mapping[str, float]) -> dict[str, Term]:
    """With the `sigma` of some families multiplied."""
    changed = {name: terms[name] for name in ratios if name in terms}
    return {**terms} | {
        name: term.changed(sigma=ratios[name] * term.parameters["sigma"]) for name, term in changed.items()
    }


def knows_vehicles(terms: Mapping[str, Term]) -> bool:
    return all(family.name in terms for family in target_graph.VEHICLE_FAMILIES)


def _vehicle(rough: Fit, free: Fit, terms: Mapping[str, Term]) -> Fit | None:
    (track,), network = rough.tracks, rough.scene.network
    climbing = (
        np.abs(track.velocity @ network.ground[:, 2]).sum() > _CLIMBING * np.linalg.norm(track.velocity, axis=1).sum()
    )
    if not knows_vehicles(terms) or (climbing and not track.grounded):
        return None
    # Tight wheels make a narrow, curved valley, along which the solver crawls. They are tightened last.
    slack = rescaled_terms(terms, {"dipole_wheels": 8, "dipole_heading": 8})
    start = replace(as_vehicle(track, network), grounded=False)
    best = _shaped(Fit(rough.scene, [start]), slack)
    if regrown := ends.regrown(Fit(rough.scene, [start]), best, slack):
        regrown = _shaped(regrown, slack)
        best = regrown if regrown.misfit < best.misfit + _PLAIN_ENDS else best
    allowed = free.misfit + FREEDOM * len(track.t)
    if best.misfit > allowed:
        best = Fit(best.reweighted().scene, [replace(best.tracks[0], grade=_HILLY)]).improved(slack)
        best = best.reweighted().improved(slack)
    return best if best.misfit <= allowed else None


def _shaped(start: Fit, terms: Mapping[str, Term]) -> Fit:
    """A vehicle as a point, or extended if that fits clearly better."""
    point = start.roughly_weighted().improved(terms).reweighted().improved(terms)
    if dipole_extent.name not in terms:
        return point
    # Steel of a given moment is about this long, from cars to ships.
    reach = 0.25 * min(point.tracks[0].size ** (1 / 3), point.scene.network.length)
    extended = Fit(point.reweighted().scene, [replace(point.tracks[0], reach=reach)]).improved(terms)
    return extended.reweighted().improved(terms) if extended.misfit < point.misfit - _EXTENT_GAIN else point


def _magnet(free: Fit, terms: Mapping[str, Term]) -> Fit:
    sizes = np.linalg.norm(free.tracks[0].moment, axis=1)
    if dipole_magnet.name not in terms or np.quantile(np.abs(sizes / np.median(sizes) - 1), 0.75) > _MAGNET_SPREAD:
        return free.reweighted().improved(terms)
    moment = free.tracks[0].moment * (np.median(sizes) / sizes[:, None])
    return Fit(free.reweighted().scene, [replace(free.tracks[0], kind="magnet", moment=moment)]).improved(terms)
