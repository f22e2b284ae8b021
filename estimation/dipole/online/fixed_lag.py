"""A fixed-lag smoother: the graph over the latest keyframes of one target.

The window starts at a keyframe whose filtered marginals are its prior, so that no reading counts twice. Now and then a
fresh grid search challenges the track, which may have fallen into a local minimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import TargetStates
from estimation.dipole.stages import model_selection, readout
from estimation.dipole.stages.front_end.background import block_size
from estimation.dipole.stages.front_end.detection import MAX_GAP
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph import noise_model
from estimation.dipole.stages.graph.fit import DipoleFit
from estimation.dipole.stages.graph.track import DipoleTrack, as_vehicle, from_path, keyframe_epochs
from estimation.graph import Solution, SolverSettings, Term, solve
from estimation.user_graph import attach
from factors.core.geometry import Array
from factors.dipole.marginal_prior import marginal_prior

_LAG_KEYFRAMES, _NEWEST_KEYFRAMES = 18, 3
# Two steps cannot follow a manoeuvre along the narrow valley of a vehicle's constraints, so those sigmas grow. The
# latest acceleration has no later readings to smooth it, so its sigma shrinks.
_SCALES = {"dipole_wheels": 4, "dipole_heading": 4, "dipole_steering": 3, "dipole_throttle": 2, "dipole_motion": 0.25}
_STEPS = SolverSettings(max_iterations=2, tolerance=5e-3)
_INITIAL_STEPS = SolverSettings(max_iterations=5, tolerance=5e-3)
_SEARCH_PERIOD, _SETTLED_SEARCH_PERIOD = 1.0, 3.0  # s between grid searches
_TOLERATED_NOISE = noise_model.ReadingNoise(floor=1.0, of_reading=0.1, of_field=0.02)
_MAX_MEAN_SQUARE = 1.3  # of the latest residuals, in those sigmas
_MIN_WHITENED_RMS = 0.25  # of the latest residuals; below it, they are weighted anew
_MAX_AGREEING_DISTANCE, _MIN_VEHICLE_TRAVEL = 0.3, 1.3  # length scales
_PREDICTION_ERROR = {1: 0.15, 3: 0.06}  # of the anomaly, by axes: a total field has more false minima to be drawn into
_PRIOR_INFLATION = 2.0  # of the marginals' sigmas, for the correlations that are dropped

Marginals = dict[str, tuple[Array, Array]]
"""Per variable, its mean and covariance at a keyframe, from when that was the latest."""


class _SolvedFit(NamedTuple):
    fit: DipoleFit
    solution: Solution


class DipoleFixedLagSmoother:
    """`fit` and `solution` are the latest solve's, and `passes` counts the targets so far."""

    def __init__(self, recipe: DipoleRecipe) -> None:
        self.recipe, self.passes = model_selection.with_sigmas_scaled(recipe, _SCALES), 0
        self.fit: DipoleFit | None = None
        self.solution: Solution | None = None
        self._interpolator: readout.TrackInterpolator | None = None
        self._marginals: dict[float, Marginals] = {}
        self._last_search = self._last_tracked = -np.inf

    def update(self, scene: MagneticScene, since: int | None, search: GridSearch) -> None:
        """`since` is the first epoch of the pass that is going on, if any."""
        now, network, best = scene.t[-1], scene.network, None
        # A target that no sensor sees is kept while it is among them.
        if self.fit and (since is not None or network.encloses(self.states(scene.t[-1:]).position).any()):
            best = self._solve(self._slide(self.fit, scene), _STEPS, self._marginals)
            if _is_underweighted(best.fit):
                best = self._solve(best.fit.reweight(), _STEPS, self._marginals)
        settled = best and len(self._marginals) > _LAG_KEYFRAMES // 3 and not _fits_poorly(best.fit)
        period = _SETTLED_SEARCH_PERIOD if settled else _SEARCH_PERIOD
        due = best is None or now - self._last_search >= max(period, 3 * scene.period)
        if due and since is not None and len(scene.t) - since > 2 * block_size(scene.period):
            self._last_search = now
            self.passes += int(best is None and scene.t[since] - self._last_tracked > MAX_GAP)
            if rival := self._challenge(scene[since:], search, best.fit if best else None):
                best, self._marginals = rival, {}
        self.fit, self.solution = (best.fit, best.solution) if best else (None, None)
        self._interpolator = None
        if best:
            self._last_tracked = now
            self._store_marginals(best)
        if best and best.fit.explains_anomaly:
            (track,) = best.fit.tracks
            self._interpolator = readout.TrackInterpolator(best.solution, slice(None), track, scene, self.recipe)

    def states(self, t: Array) -> TargetStates:
        """The target at those of the times at which it is located."""
        if self._interpolator is None or self.fit is None:
            return TargetStates.none()
        found = self._interpolator.at(t)
        return found[readout.located(found, self.fit.scene)]

    def _slide(self, fit: DipoleFit, scene: MagneticScene) -> DipoleFit:
        """With keyframes up to the present, and without the oldest."""
        (track,), network = fit.tracks, scene.network
        track = replace(track, speed=max(track.speed, float(np.median(np.linalg.norm(track.velocity, axis=1)))))
        new_epochs = max(int(np.sum(scene.t > track.stop)), 1)  # those since the last solve get a keyframe
        every = min(keyframe_epochs(scene, track.speed), new_epochs)
        t = np.append(track.t, scene.t[scene.t > track.t[-1]][every - 1 :: every])
        oldest = max(t[-_LAG_KEYFRAMES:][0], min(scene.t[0], t[-2]))
        starts = [time for time in self._marginals if oldest <= time <= t[t >= oldest][: _LAG_KEYFRAMES // 4][-1]]
        kept = t[t >= min(min(starts, default=oldest), t[-2])] if oldest > t[0] else t
        start = track.start if kept[0] == t[0] else kept[0] + scene.period / 2
        moved = replace(track.at(kept, network), start=start, stop=scene.t[-1])
        scene = scene[scene.between(start, scene.t[-1])]
        slid = DipoleFit(scene, [moved])
        # The newest readings are far from their prediction when the target manoeuvres, and are no outliers for it.
        share = max(_PREDICTION_ERROR[network.axes], fit.noise.of_reading)
        coarse = noise_model.coarse_precision(scene, slid.predicted, share)
        robust = noise_model.robust_precision(scene, slid.predicted, fit.noise)
        fresh = scene.t > min(track.stop, kept[-_NEWEST_KEYFRAMES:][0])
        return slid.with_precision(np.where(fresh[:, None], coarse, robust))

    def _challenge(self, scene: MagneticScene, search: GridSearch, incumbent: DipoleFit | None) -> _SolvedFit | None:
        """A fresh start that explains the window better than the present track, or explains it as a vehicle."""
        network, guess = scene.network, from_path(search.find(scene), scene)
        lagged = max(len(guess.t) - _LAG_KEYFRAMES, 0)
        first = np.searchsorted(guess.t, incumbent.tracks[0].start) if incumbent else lagged
        guess = guess.keyframes(slice(min(first, len(guess.t) - 2), None))
        if incumbent is None:
            guess = replace(guess, start=guess.t[0])
            return self._initialise(scene[scene.between(guess.start, guess.stop)], guess)
        (track,), freedom = incumbent.tracks, scene.options.freedom_cost * len(incumbent.tracks[0].t)
        apart = np.linalg.norm(track.at(guess.t, network).position - guess.position, axis=1)
        if max(np.quantile(apart, 0.75), apart[-_NEWEST_KEYFRAMES:].min()) > _MAX_AGREEING_DISTANCE * network.length:
            rival = self._initialise(incumbent.scene, replace(guess, start=track.start))
            handicap = freedom if track.kind == "vehicle" and not _fits_poorly(incumbent) else 0
            return rival if rival.fit.misfit < incumbent.misfit - handicap else None
        travelled = np.linalg.norm(np.ptp(track.position, axis=0)) > _MIN_VEHICLE_TRAVEL * network.length
        if track.kind == "free" and track.grounded and travelled and model_selection.allows_vehicles(self.recipe):
            vehicle = as_vehicle(model_selection.with_usual_scales(track, network), network)
            rival = self._initialise(incumbent.scene, vehicle)
            return rival if rival.fit.misfit < incumbent.misfit + freedom else None
        return None

    def _initialise(self, scene: MagneticScene, track: DipoleTrack) -> _SolvedFit:
        rough = self._solve(DipoleFit(scene, [track]).weight_coarsely(), _INITIAL_STEPS, {}).fit
        start = rough.reweight().map_tracks(lambda one: model_selection.with_usual_scales(one, scene.network))
        return self._solve(start, _STEPS, {})

    def _solve(self, fit: DipoleFit, steps: SolverSettings, marginals: dict[float, Marginals]) -> _SolvedFit:
        problem, t = self.recipe.problem(), fit.tracks[0].t
        background, _ = fit.build(problem, moments=True, known=True)
        for name, (mean, covariance) in marginals.get(t[0], {}).items():
            family, root = marginal_prior(len(mean)), np.linalg.inv(np.linalg.cholesky(covariance)) / _PRIOR_INFLATION
            arguments = {"value": problem[name][0], "expected": mean, "root": root}
            problem.add_term(replace(Term.of(family), name=f"{name}_memory"), None, arguments)
        attach(problem, self.recipe.attachments, window=True)
        solution = solve(problem, steps)
        return _SolvedFit(fit.with_solution(solution, background), solution)

    def _store_marginals(self, solved: _SolvedFit) -> None:
        (track,), solution = solved.fit.tracks, solved.solution
        names = ("position", "velocity", *(("heading", "body") if track.kind == "vehicle" else ("moment",)))
        latest = {name: (solution[name][-1], solution.covariance(solution.problem[name][-1])[0]) for name in names}
        self._marginals = {track.t[-1]: latest} | {t: one for t, one in self._marginals.items() if t >= track.t[0]}


def _is_underweighted(fit: DipoleFit) -> bool:
    """Whether the latest readings fit far better than the wide sigmas that they had while they were only predicted."""
    whitened = (fit.scene.clean[-1] - fit.predicted.value[-1]) * fit.scene.precision[-1]
    return bool(np.nansum(whitened**2) < _MIN_WHITENED_RMS**2 * np.isfinite(whitened).sum())


def _fits_poorly(fit: DipoleFit) -> bool:
    ratios = (fit.scene.clean - fit.predicted.value) / _TOLERATED_NOISE.sigma(fit.scene, fit.predicted)
    latest = ratios[-len(ratios) // 4 :]
    return bool(np.nansum(np.minimum(latest**2, 9)) > _MAX_MEAN_SQUARE * np.isfinite(latest).sum())
