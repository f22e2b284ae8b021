"""Online: the graph over the latest keyframes of one pass."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.dipole.records import States
from estimation.dipole.stages import model_selection, readout
from estimation.dipole.stages.front_end.background import block_size
from estimation.dipole.stages.front_end.detection import FLICKER
from estimation.dipole.stages.front_end.grid_search import Search
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.dipole.stages.graph import noise_model
from estimation.dipole.stages.graph.fit import Fit, Model
from estimation.dipole.stages.graph.track import Track, as_vehicle, from_path, keyframe_epochs
from estimation.graph import Solution, SolverSettings, Term, solve
from estimation.user_graph import attach
from factors.core.geometry import Array
from factors.dipole.marginal_prior import memory

_KEYFRAMES, _FRESH_KEYFRAMES = 18, 3
# Two steps cannot follow a manoeuvre along the narrow valley of a vehicle's constraints, so those sigmas grow. The
# latest acceleration has no later readings to calm it, so its sigma shrinks.
_RESCALED = {"dipole_wheels": 4, "dipole_heading": 4, "dipole_steering": 3, "dipole_throttle": 2, "dipole_motion": 0.25}
_STEPS, _FRESH_STEPS = (
    SolverSettings(max_iterations=2, tolerance=5e-3),
    SolverSettings(max_iterations=5, tolerance=5e-3),
)
_CHALLENGE, _PATIENCE = 1.0, 3.0  # s between searches for a better explanation; the longer for a settled track
_TOLERATED = noise_model.Noise(floor=1.0, of_reading=0.1, of_field=0.02)
_STRAINED = 1.3  # the mean square of the latest residuals, in those sigmas
_UNDERWEIGHTED = 0.25  # the root mean square of the latest whitened residuals
_AGREEING, _TRAVELLED = 0.3, 1.3  # lengths
_PREDICTION_ERROR = {1: 0.15, 3: 0.06}  # of the anomaly, by axes: a total field has more false minima to be drawn into
_DOUBT = 2.0  # on remembered sigmas, for the correlations that are dropped

Memory = dict[str, tuple[Array, Array]]
"""Per variable, its mean and covariance at a keyframe, from when that was the latest."""


@dataclass(frozen=True)
class _Solved:
    fit: Fit
    solution: Solution


class Window:
    """It starts at a keyframe whose filtered marginals are its prior, so that no reading counts twice."""

    def __init__(self, recipe: Model) -> None:
        self.recipe, self.passes = model_selection.with_sigmas_scaled(recipe, _RESCALED), 0
        self.fit: Fit | None = None
        self.solution: Solution | None = None
        self._reader: readout.Reader | None = None
        self._memories: dict[float, Memory] = {}
        self._challenged = self._held = -np.inf

    def update(self, scene: Scene, since: int | None, search: Search) -> None:
        """`since` is the first epoch of the pass that is going on, if any."""
        now, network, best = scene.t[-1], scene.network, None
        # A target that no sensor sees is kept while it is among them.
        if self.fit and (since is not None or network.amid(self.states(scene.t[-1:]).position).any()):
            best = self._solve(self._advanced(self.fit, scene), _STEPS, self._memories)
            if _underweighted(best.fit):
                best = self._solve(best.fit.reweighted(), _STEPS, self._memories)
        settled = best and len(self._memories) > _KEYFRAMES // 3 and not _strained(best.fit)
        patience = _PATIENCE if settled else _CHALLENGE
        due = best is None or now - self._challenged >= max(patience, 3 * scene.period)
        if due and since is not None and len(scene.t) - since > 2 * block_size(scene.period):
            self._challenged, self.passes = (
                now,
                self.passes + int(best is None and scene.t[since] - self._held > FLICKER),
            )
            if rival := self._rival(scene[since:], search, best.fit if best else None):
                best, self._memories = rival, {}
        self.fit, self.solution = (best.fit, best.solution) if best else (None, None)
        self._reader = None
        if best:
            self._held = now
            self._remember(best)
        if best and best.fit.convincing:
            self._reader = readout.Reader(best.solution, slice(None), best.fit.tracks[0], scene, self.recipe.terms)

    def states(self, t: Array) -> States:
        """The target at those of the times at which it is located."""
        if self._reader is None or self.fit is None:
            return States.none()
        found = self._reader.at(t)
        return found[readout.located(found, self.fit.scene)]

    def _advanced(self, fit: Fit, scene: Scene) -> Fit:
        """With keyframes up to the present, and without the oldest."""
        (track,), network = fit.tracks, scene.network
        track = replace(track, speed=max(track.speed, float(np.median(np.linalg.norm(track.velocity, axis=1)))))
        every = keyframe_epochs(scene, track.speed)
        every = min(
            every, max(int(np.sum(scene.t > track.stop)), 1)
        )  # the readings since the last solve get a keyframe
        t = np.append(track.t, scene.t[scene.t > track.t[-1]][every - 1 :: every])
        oldest = max(t[-_KEYFRAMES:][0], min(scene.t[0], t[-2]))
        starts = [time for time in self._memories if oldest <= time <= t[t >= oldest][: _KEYFRAMES // 4][-1]]
        kept = t[t >= min(min(starts, default=oldest), t[-2])] if oldest > t[0] else t
        start = track.start if kept[0] == t[0] else kept[0] + scene.period / 2
        moved = replace(track.at(kept, network), start=start, stop=scene.t[-1])
        scene = scene[scene.between(start, scene.t[-1])]
        signals = Fit(scene, [moved]).signals
        # The newest readings are far from their prediction when the target manoeuvres, and are no outliers for it.
        share = max(_PREDICTION_ERROR[network.axes], fit.noise.of_reading)
        rough, fine = (
            noise_model.roughly_weighted(scene, signals[1], share),
            noise_model.weighted(scene, *signals, fit.noise),
        )
        fresh = scene.t > min(track.stop, kept[-_FRESH_KEYFRAMES:][0])
        precision = np.where(fresh[:, None], rough.precision, fine.precision)
        return Fit(replace(scene, precision=precision), [moved])

    def _rival(self, scene: Scene, search: Search, holder: Fit | None) -> _Solved | None:
        """A fresh start that explains the window better than the present track, or explains it as a vehicle."""
        network, guess = scene.network, from_path(search.find(scene), scene)
        first = np.searchsorted(guess.t, holder.tracks[0].start) if holder else max(len(guess.t) - _KEYFRAMES, 0)
        first = min(first, len(guess.t) - 2)
        guess = guess.keyframes(slice(first, None))
        if holder is None:
            guess = replace(guess, start=guess.t[0])
            return self._fresh(scene[scene.between(guess.start, guess.stop)], guess)
        (track,), freedom = holder.tracks, scene.options.freedom_cost * len(holder.tracks[0].t)
        apart = np.linalg.norm(track.at(guess.t, network).position - guess.position, axis=1)
        if max(np.quantile(apart, 0.75), apart[-_FRESH_KEYFRAMES:].min()) > _AGREEING * network.length:
            rival = self._fresh(holder.scene, replace(guess, start=track.start))
            handicap = freedom if track.kind == "vehicle" and not _strained(holder) else 0
            return rival if rival.fit.misfit < holder.misfit - handicap else None
        travelled = np.linalg.norm(np.ptp(track.position, axis=0)) > _TRAVELLED * network.length
        if track.kind == "free" and track.grounded and travelled and model_selection.knows_vehicles(self.recipe):
            rival = self._fresh(holder.scene, as_vehicle(model_selection.rescaled(track, network), network))
            return rival if rival.fit.misfit < holder.misfit + freedom else None
        return None

    def _fresh(self, scene: Scene, track: Track) -> _Solved:
        rough = self._solve(Fit(scene, [track]).roughly_weighted(), _FRESH_STEPS, {}).fit
        return self._solve(
            replace(rough.reweighted(), tracks=[model_selection.rescaled(rough.tracks[0], scene.network)]), _STEPS, {}
        )

    def _solve(self, fit: Fit, steps: SolverSettings, memories: dict[float, Memory]) -> _Solved:
        problem, t = self.recipe.problem(), fit.tracks[0].t
        background, _ = fit.build(problem, moments=True, known=True)
        for name, (mean, covariance) in memories.get(t[0], {}).items():
            family, root = memory(len(mean)), np.linalg.inv(np.linalg.cholesky(covariance)) / _DOUBT
            arguments = {"value": problem[name][0], "expected": mean, "root": root}
            problem.add_term(replace(Term.of(family), name=f"{name}_memory"), None, arguments)
        attach(problem, self.recipe.attachments, window=True)
        solution = solve(problem, steps)
        return _Solved(fit.after(solution, background), solution)

    def _remember(self, solved: _Solved) -> None:
        (track,), solution = solved.fit.tracks, solved.solution
        names = ("position", "velocity", *(("heading", "body") if track.kind == "vehicle" else ("moment",)))
        latest = {name: (solution[name][-1], solution.covariance(solution.problem[name][-1])[0]) for name in names}
        self._memories = {track.t[-1]: latest} | {t: one for t, one in self._memories.items() if t >= track.t[0]}


def _underweighted(fit: Fit) -> bool:
    """Whether the latest readings fit far better than the wide sigmas that they had while they were only predicted."""
    whitened = (fit.scene.clean[-1] - fit.signals[0][-1]) * fit.scene.precision[-1]
    return bool(np.nansum(whitened**2) < _UNDERWEIGHTED**2 * np.isfinite(whitened).sum())


def _strained(fit: Fit) -> bool:
    ratios = (fit.scene.clean - fit.signals[0]) / _TOLERATED.sigma(fit.scene, *fit.signals)
    latest = ratios[-len(ratios) // 4 :]
    return bool(np.nansum(np.minimum(latest**2, 9)) > _STRAINED * np.isfinite(latest).sum())
