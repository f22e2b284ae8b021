"""Fits the targets of one pass: as free points, then as the most specific kind that the readings allow."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimation.dipole import ends
from estimation.dipole.network import Network
from estimation.dipole.stages import model_error
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.dipole.stages.graph import target_graph
from estimation.dipole.stages.graph.fit import Fit, Model
from estimation.dipole.stages.graph.track import Track, as_vehicle, usual_reach
from factors.dipole.magnetisation import dipole_extent
from factors.dipole.target_motion import dipole_magnet

_TIGHTENINGS, _MAX_TIGHTENING_COST = 2, 0.12  # nats per keyframe that tighter motion priors may add
_MAX_END_REFIT_COST = 15.0  # nats that straighter ends may add
_MAX_FIXED_MOMENT_COST, _HARDLY_TURNING = 8.0, 0.1  # nats that a world-fixed moment may add; the share that turns
_CLEAR_EXTENT_GAIN = 60.0  # nats
_MOST_ROUNDS, _LEAST_GAIN = 3, 5.0  # the latter in nats
_LINEAR_RANGE = 0.05  # lengths
_HILLY = 0.1  # a grade
_CLIMBING = 0.15  # a target with a steeper mean grade is no ground vehicle
_MAGNET_SPREAD = 0.03


def fit_points(scene: Scene, guesses: list[Track], model: Model) -> Fit:
    """From first guesses to free points, under weights that bear with a poor start."""
    rough = Fit(scene, guesses).roughly_weighted().improved(model)
    return rough.each(lambda track: rescaled(track, scene.network))


def fit_kinds(rough: Fit, model: Model) -> Fit:
    """From free points to vehicles, or else to magnets where they are such."""
    free = rough.reweighted().each(lambda track: replace(track, grounded=False)).improved(model)
    return _as_vehicles(rough, free, model) or _as_magnets(free, model)


def refine(fit: Fit, model: Model) -> Fit:
    """Settle what the kinds leave open: the moment's frame, the model error, and how smooth the motion is."""
    fit = _try_world_fixed_moments(fit, model)
    fit = _try_model_error(fit.reweighted().calmed(model), model)
    fit = _tighten_motion_priors(fit, model)
    spreads = model_error.spreads(with_cautious_motion(fit.reweighted()), model)
    return replace(fit, tracks=[replace(one, spread=spread) for one, spread in zip(fit.tracks, spreads, strict=True)])


def _try_model_error(fit: Fit, model: Model) -> Fit:
    """The estimate of the model error is linear, and holds only if it moves no target far."""
    network, trial = fit.scene.network, model_error.corrected(fit, model).reweighted().improved(model)
    for before, after in zip(fit.tracks, trial.tracks, strict=True):
        moved = np.linalg.norm(after.position - before.position, axis=1)
        if np.average(moved, weights=network.nearness(before.position)) > _LINEAR_RANGE * network.length:
            return fit.improved(model)
    return trial


def with_cautious_motion(fit: Fit) -> Fit:
    """With the motion priors under which sigmas are stated.

    An extended vehicle's centre swings about its rear axle, and jerks whenever the steering changes. Smooth priors give
    the more accurate path all the same, but they would claim to know what they have smoothed away.
    """
    roughness = fit.scene.options.roughness
    return fit.each(lambda track: replace(track, agility=1.0, roughness=roughness) if track.reach else track)


def keyframes(fit: Fit) -> int:
    return sum(len(track.t) for track in fit.tracks)


def _try_world_fixed_moments(fit: Fit, model: Model) -> Fit:
    """With moments that are fixed in the world, if that explains the readings as well."""

    def hardly_turns(track: Track) -> bool:
        forward, left, _, along, across, *_ = track.body
        share = max(np.hypot(forward, left), abs(along - across))
        return track.kind == "vehicle" and share <= _HARDLY_TURNING and np.ptp(track.heading[:, 0]) >= np.pi / 2

    if not any(map(hardly_turns, fit.tracks)):
        return fit
    chosen, fit = [hardly_turns(track) for track in fit.tracks], fit.reweighted().improved(model)
    tracks = [replace(track, turning=1e-3) if fixed else track for track, fixed in zip(fit.tracks, chosen, strict=True)]
    trial = Fit(fit.scene, tracks).improved(model)
    return trial if trial.misfit < fit.misfit + _MAX_FIXED_MOMENT_COST else fit


def _tighten_motion_priors(fit: Fit, model: Model) -> Fit:
    """For as long as the readings lose no more than the noise that was being fitted."""
    for _ in range(_TIGHTENINGS):
        tighter = fit.reweighted().each(lambda track: replace(track, agility=track.agility / 3))
        trial = tighter.calmed(model).improved(model)
        if trial.misfit > fit.misfit + _MAX_TIGHTENING_COST * keyframes(fit):
            break
        fit = trial
    return fit


def rescaled(track: Track, network: Network) -> Track:
    """With the usual speed and size taken from where it is nearest to the sensors."""
    weight = network.nearness(track.position)
    speeds, sizes = np.linalg.norm([track.velocity, track.moment], axis=2)
    speed = np.quantile(speeds, 0.5, weights=weight * speeds + 1e-30, method="inverted_cdf")
    size = np.quantile(sizes, 0.5, weights=weight, method="inverted_cdf")
    return replace(track, speed=max(float(speed), 0.3 * track.speed), size=float(size))


def with_sigmas_scaled(model: Model, ratios: Mapping[str, float]) -> Model:
    """With the `sigma` of some families multiplied."""
    terms = {
        name: term.changed(sigma=ratios[name] * term.parameters["sigma"]) if name in ratios else term
        for name, term in model.terms.items()
    }
    return replace(model, terms=terms)


def knows_vehicles(model: Model) -> bool:
    return all(family.name in model.terms for family in target_graph.VEHICLE_FAMILIES)


def _climbs(track: Track, network: Network) -> bool:
    vertical = np.abs(track.velocity @ network.ground[:, 2]).sum()
    return not track.grounded and bool(vertical > _CLIMBING * np.linalg.norm(track.velocity, axis=1).sum())


def _as_vehicles(rough: Fit, free: Fit, model: Model) -> Fit | None:
    network = rough.scene.network
    if not knows_vehicles(model) or any(_climbs(track, network) for track in rough.tracks):
        return None
    # Tight wheels make a narrow, curved valley, along which the solver crawls. They are tightened last.
    slack = with_sigmas_scaled(model, {"dipole_wheels": 8, "dipole_heading": 8})
    start = rough.each(lambda track: replace(as_vehicle(track, network), grounded=False))
    best = _choose_extent(start, slack)
    if len(start.tracks) == 1 and (regrown := ends.regrown(start, best, slack)):
        regrown = _choose_extent(regrown, slack)
        best = regrown if regrown.misfit < best.misfit + _MAX_END_REFIT_COST else best
    allowed = free.misfit + model.options.freedom_cost * keyframes(rough)
    if best.misfit > allowed:
        best = best.reweighted().each(lambda track: replace(track, grade=_HILLY)).improved(slack)
        best = best.reweighted().improved(slack)
    return best if best.misfit <= allowed else None


def _choose_extent(start: Fit, model: Model) -> Fit:
    """Vehicles as points, or extended if that fits clearly better."""
    point = start.roughly_weighted().improved(model).reweighted().improved(model)
    if len(point.tracks) > 1:
        point = _converged(point, model)
    if dipole_extent.name not in model.terms:
        return point
    extended = point.reweighted().each(lambda track: replace(track, reach=usual_reach(track.size, point.scene.network)))
    extended = extended.improved(model)
    cost = model.options.extent_cost * len(point.tracks)
    gain = point.misfit - extended.misfit
    if gain > cost and (gain < _CLEAR_EXTENT_GAIN or len(point.tracks) > 1):
        # The gain may be that of the further steps alone.
        collapsed = extended.reweighted().each(lambda track: replace(track, reach=0.0, extent=0 * track.extent))
        point = min(point, collapsed.improved(model), key=lambda fit: fit.misfit)
    return extended.reweighted().improved(model) if extended.misfit < point.misfit - cost else point


def _converged(fit: Fit, model: Model) -> Fit:
    """Several targets can trade their fields, in long valleys of the cost that one round does not get through."""
    for _ in range(_MOST_ROUNDS):
        earlier, fit = fit, fit.reweighted().improved(model, thorough=True)
        if fit.misfit > earlier.misfit - _LEAST_GAIN:
            break
    return fit


def _as_magnets(free: Fit, model: Model) -> Fit:
    def as_magnet(track: Track) -> Track:
        sizes = np.linalg.norm(track.moment, axis=1)
        if (
            dipole_magnet.name not in model.terms
            or np.quantile(np.abs(sizes / np.median(sizes) - 1), 0.75) > _MAGNET_SPREAD
        ):
            return track
        return replace(track, kind="magnet", moment=track.moment * (np.median(sizes) / sizes[:, None]))

    return free.reweighted().each(as_magnet).improved(model)
