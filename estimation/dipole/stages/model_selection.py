"""Model selection: fits targets as free points, then as the most constrained kind that the readings allow.

Each choice is a likelihood-ratio test. The constrained one wins unless its misfit is worse by more than a threshold.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages import model_error
from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.fit import DipoleFit
from estimation.dipole.stages.graph.track import DipoleTrack, as_vehicle, extrapolate, usual_reach
from factors.dipole.magnetisation import dipole_extent
from factors.dipole.target_motion import dipole_magnet

_TIGHTENINGS, _MAX_TIGHTENING_COST = 2, 0.12  # nats per keyframe that tighter motion priors may add
_MAX_END_REFIT_COST = 15.0  # nats that straighter ends may add
_MAX_FIXED_MOMENT_COST, _MAX_BODY_FIXED_SHARE = 8.0, 0.1  # nats that a world-fixed moment may add; of the moment
_CLEAR_EXTENT_GAIN = 60.0  # nats: an extended vehicle that gains so much needs no second comparison
_MAX_ROUNDS, _MIN_ROUND_GAIN = 3, 5.0  # the latter in nats
_MAX_LINEAR_SHIFT = 0.05  # length scales by which the model error may move a track
_HILLY_GRADE, _MAX_VEHICLE_GRADE = 0.1, 0.15  # the slope's sigma off level ground; a ground vehicle's mean slope
_MAX_MAGNET_SPREAD = 0.03  # of the moment's magnitude
_CORE_INSET, _GROWTH, _MIN_CORE = 3, 5, 8  # keyframes
_GROWTH_STAGES = 3  # before all the rest is added at once
_MIN_CORE_SNR = 3.0  # at the third strongest sensor
_MAX_STRAIGHT_DEVIATION = 0.3  # length scales


def fit_points(scene: MagneticScene, guesses: list[DipoleTrack], recipe: DipoleRecipe) -> DipoleFit:
    """From initial values to free points, under weights that tolerate a poor start."""
    rough = DipoleFit(scene, guesses).weight_coarsely().optimise(recipe)
    return rough.map_tracks(lambda track: with_usual_scales(track, scene.network))


def fit_kinds(rough: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """From free points to vehicles, or else to magnets where they are such."""
    released = rough.reweight().map_tracks(lambda track: replace(track, grounded=False))
    free = released.optimise(recipe)
    return _try_vehicles(rough, free, recipe) or _try_magnets(free, recipe)


def refine(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """Settle what the kinds leave open: the moment's frame, the model error, and how smooth the motion is."""
    fit = _try_world_fixed_moments(fit, recipe)
    fit = _try_model_error(fit.reweight().update_mode_priors(recipe), recipe)
    fit = _tighten_motion_priors(fit, recipe)
    added = model_error.covariances(with_cautious_motion(fit.reweight()), recipe)
    return replace(fit, tracks=[replace(one, added_covariance=own) for one, own in zip(fit.tracks, added, strict=True)])


def _try_model_error(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """The estimate of the model error is linear, and holds only if it moves no target far."""
    network, trial = fit.scene.network, model_error.subtract(fit, recipe).irls_step(recipe)
    for before, after in zip(fit.tracks, trial.tracks, strict=True):
        moved = np.linalg.norm(after.position - before.position, axis=1)
        if np.average(moved, weights=network.proximity(before.position)) > _MAX_LINEAR_SHIFT * network.length:
            return fit.optimise(recipe)
    return trial


def with_cautious_motion(fit: DipoleFit) -> DipoleFit:
    """With the motion priors under which sigmas are stated.

    An extended vehicle's centre swings about its rear axle, and jerks whenever the steering changes. Smooth priors give
    the more accurate path all the same, but they would claim to know what they have smoothed away.
    """
    roughness = fit.scene.options.roughness
    return fit.map_tracks(lambda track: replace(track, motion_scale=1.0, roughness=roughness) if track.reach else track)


def _try_world_fixed_moments(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """With moments that are fixed in the world, if that explains the readings as well."""

    def hardly_turns(track: DipoleTrack) -> bool:
        forward, left, _, along, across, *_ = track.body
        share = max(np.hypot(forward, left), abs(along - across))
        return track.kind == "vehicle" and share <= _MAX_BODY_FIXED_SHARE and np.ptp(track.heading[:, 0]) >= np.pi / 2

    if not any(map(hardly_turns, fit.tracks)):
        return fit
    chosen, fit = [hardly_turns(track) for track in fit.tracks], fit.irls_step(recipe)
    tracks = [replace(track, turning=1e-3) if fixed else track for track, fixed in zip(fit.tracks, chosen, strict=True)]
    trial = DipoleFit(fit.scene, tracks).optimise(recipe)
    return trial if trial.misfit < fit.misfit + _MAX_FIXED_MOMENT_COST else fit


def _tighten_motion_priors(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """Tighten them for as long as the misfit rises by no more than the noise that they let the tracks fit."""
    for _ in range(_TIGHTENINGS):
        tighter = fit.reweight().map_tracks(lambda track: replace(track, motion_scale=track.motion_scale / 3))
        tighter = tighter.update_mode_priors(recipe)
        trial = tighter.optimise(recipe)
        if trial.misfit > fit.misfit + _MAX_TIGHTENING_COST * fit.keyframes:
            break
        fit = trial
    return fit


def with_sigmas_scaled(recipe: DipoleRecipe, ratios: Mapping[str, float]) -> DipoleRecipe:
    """With the `sigma` of some families multiplied."""
    terms = {
        name: term.changed(sigma=ratios[name] * term.parameters["sigma"]) if name in ratios else term
        for name, term in recipe.terms.items()
    }
    return replace(recipe, terms=terms)


def allows_vehicles(recipe: DipoleRecipe) -> bool:
    return {"dipole_motion", "dipole_body", "dipole_wheels", "dipole_heading"} <= recipe.terms.keys()


def _climbs(track: DipoleTrack, network: SensorNetwork) -> bool:
    vertical = np.abs(track.velocity @ network.ground[:, 2]).sum()
    return not track.grounded and bool(vertical > _MAX_VEHICLE_GRADE * np.linalg.norm(track.velocity, axis=1).sum())


def _try_vehicles(rough: DipoleFit, free: DipoleFit, recipe: DipoleRecipe) -> DipoleFit | None:
    network = rough.scene.network
    if not allows_vehicles(recipe) or any(_climbs(track, network) for track in rough.tracks):
        return None
    # Tight non-holonomic constraints make a narrow, curved valley, in which the solver crawls. They are tightened last.
    relaxed = with_sigmas_scaled(recipe, {"dipole_wheels": 8, "dipole_heading": 8})
    start = rough.map_tracks(lambda track: replace(as_vehicle(track, network), grounded=False))
    best = _choose_extent(start, relaxed)
    if len(start.tracks) == 1 and (refitted := _refit_ends(start, best, relaxed)):
        refitted = _choose_extent(refitted, relaxed)
        best = refitted if refitted.misfit < best.misfit + _MAX_END_REFIT_COST else best
    allowed = free.misfit + recipe.options.freedom_cost * rough.keyframes
    if best.misfit > allowed:
        hilly = best.reweight().map_tracks(lambda track: replace(track, grade=_HILLY_GRADE))
        best = hilly.optimise(relaxed).irls_step(relaxed)
    return best if best.misfit <= allowed else None


def _choose_extent(start: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """Vehicles as points, or extended if that fits clearly better."""
    point = start.weight_coarsely().optimise(recipe)
    point = point.irls_step(recipe)
    if len(point.tracks) > 1:
        point = _iterate_irls(point, recipe)
    if dipole_extent.name not in recipe.terms:
        return point
    network = point.scene.network
    grown = point.reweight().map_tracks(lambda track: replace(track, reach=usual_reach(track.size, network)))
    extended = grown.optimise(recipe)
    cost = recipe.options.extent_cost * len(point.tracks)
    gain = point.misfit - extended.misfit
    if gain > cost and (gain < _CLEAR_EXTENT_GAIN or len(point.tracks) > 1):
        # The gain may be that of the further steps alone.
        collapsed = extended.reweight().map_tracks(lambda track: replace(track, reach=0.0, extent=0 * track.extent))
        point = min(point, collapsed.optimise(recipe), key=lambda fit: fit.misfit)
    return extended.irls_step(recipe) if extended.misfit < point.misfit - cost else point


def _iterate_irls(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """Several targets can trade their fields, in long valleys of the cost that one round does not get through."""
    for _ in range(_MAX_ROUNDS):
        earlier, fit = fit, fit.irls_step(recipe, thorough=True)
        if fit.misfit > earlier.misfit - _MIN_ROUND_GAIN:
            break
    return fit


def _try_magnets(free: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    def as_magnet(track: DipoleTrack) -> DipoleTrack:
        sizes = np.linalg.norm(track.moment, axis=1)
        spread = np.quantile(np.abs(sizes / np.median(sizes) - 1), 0.75)
        if dipole_magnet.name not in recipe.terms or spread > _MAX_MAGNET_SPREAD:
            return track
        return replace(track, kind="magnet", moment=track.moment * (np.median(sizes) / sizes[:, None]))

    magnets = free.reweight().map_tracks(as_magnet)
    return magnets.optimise(recipe)


def _refit_ends(start: DipoleFit, fitted: DipoleFit, recipe: DipoleRecipe) -> DipoleFit | None:
    """The vehicle of `start`, fitted where many sensors see it and grown outwards. None if `fitted` has straight ends.

    Near the ends of a pass only one or two sensors see it, and a path that curls back is a local minimum.
    """
    (whole,), (first, last) = start.tracks, _core(start)
    if last - first < _MIN_CORE:
        return None
    straight = extrapolate(fitted.tracks[0].keyframes(slice(first, last)), whole, 0, len(whole.t))
    network, position, t = start.scene.network, fitted.tracks[0].position, start.scene.t[:, None]
    deviation = np.linalg.norm(straight.position - position, axis=1) * (network.distance(position) < network.length)
    if deviation.max() < _MAX_STRAIGHT_DEVIATION * network.length:
        return None
    track = whole.keyframes(slice(first, last))
    for stage in range(_GROWTH_STAGES):
        track = extrapolate(track, whole, first - stage * _GROWTH, last + stage * _GROWTH)
        fit = DipoleFit(start.scene, [track]).weight_coarsely()
        not_reached = (t >= whole.start) & (t <= whole.stop) & ((t < track.start) | (t > track.stop))
        fit = fit.with_precision(fit.scene.precision * ~(not_reached & network.sensing))
        (track,) = fit.optimise(recipe).tracks
    return DipoleFit(start.scene, [extrapolate(track, whole, 0, len(whole.t))])


def _core(fit: DipoleFit) -> tuple[int, int]:
    """The keyframes from the first to the last at which three sensors see the target about as well as usual."""
    (track,), scene = fit.tracks, fit.scene
    snr = np.nan_to_num(series.running_median(scene.clean, 9)[0]) / scene.floor * scene.network.sensing
    third_snr = np.interp(track.t, scene.t, np.sort(scene.network.magnitude(snr), axis=1)[:, -3])
    seen = np.flatnonzero(third_snr >= min(max(0.7 * np.median(third_snr), _MIN_CORE_SNR), third_snr.max()))
    return int(seen[0]) + _CORE_INSET, int(seen[-1]) + 1 - _CORE_INSET


def with_usual_scales(track: DipoleTrack, network: SensorNetwork) -> DipoleTrack:
    """With the usual speed and size taken from where it is nearest to the sensors."""
    weight = network.proximity(track.position)
    speeds, sizes = np.linalg.norm([track.velocity, track.moment], axis=2)
    speed = np.quantile(speeds, 0.5, weights=weight * speeds + 1e-30, method="inverted_cdf")
    size = np.quantile(sizes, 0.5, weights=weight, method="inverted_cdf")
    return replace(track, speed=max(float(speed), 0.3 * track.speed), size=float(size))
