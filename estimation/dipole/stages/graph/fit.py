"""Tracks together with the readings that they explain: the residual tests on them, and one IRLS step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d, minimum_filter1d

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.stages.front_end.background import block_size
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph import motion_modes, noise_model, sensor_graph, target_graph
from estimation.dipole.stages.graph.sensor_graph import BackgroundVariables, ReadingFactors
from estimation.dipole.stages.graph.track import DipoleTrack, PredictedSignal, predict
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.user_graph import attach_to_part
from factors.core.geometry import Array

_ROUND = SolverSettings(max_iterations=10, tolerance=5e-4)
_THOROUGH_ROUND = SolverSettings(max_iterations=10, tolerance=5e-5)
# Sigmas of a persistent residual at which other explanations are tried, the self-check fails, and a fit means nothing.
DOUBTFUL_SIGMAS, FAILING_SIGMAS, HOPELESS_SIGMAS = 4.0, 4.5, 20.0
_GOOD_MODEL_ERROR = 0.04  # of a target's field
_MAX_END_SNR = 7.0  # times the detection threshold, where a track starts or ends


@dataclass(frozen=True)
class DipoleFit:
    """Tracks, and the scene with the background that was estimated beside them.

    `user_cost` is the cost of the user's own families, which thus counts when rival fits are compared.
    """

    scene: MagneticScene
    tracks: list[DipoleTrack]
    user_cost: float = 0.0

    @classmethod
    def merge(cls, scene: MagneticScene, fits: Sequence["DipoleFit"]) -> "DipoleFit":
        """Join the fits of some parts of a scene, in order of time. Two may share quiet readings."""
        fits = [fit for fit in fits if fit.tracks]
        offset, drift, error = scene.offset.copy(), scene.drift.copy(), scene.model_error.copy()
        for fit in fits:
            rows = scene.between(fit.scene.t[0], fit.scene.t[-1])
            offset[rows], drift[rows] = fit.scene.offset, fit.scene.drift
            error[rows] += fit.scene.model_error
        gain = np.mean([fit.scene.gain for fit in fits] or [scene.gain], axis=0)
        scene = replace(scene, offset=offset, drift=drift, model_error=error, gain=gain)
        tracks = sorted((track for fit in fits for track in fit.tracks), key=lambda track: track.start)
        return cls(scene, tracks, sum(fit.user_cost for fit in fits))

    @property
    def keyframes(self) -> int:
        return sum(len(track.t) for track in self.tracks)

    @cached_property
    def predicted(self) -> PredictedSignal:
        return predict(self.scene, self.tracks)

    @cached_property
    def noise(self) -> noise_model.ReadingNoise:
        return noise_model.estimate_noise(self.scene, self.predicted)

    @cached_property
    def misfit(self) -> float:
        """The negative log likelihood by which fits are compared, in nats."""
        return noise_model.negative_log_likelihood(self.scene, self.predicted, self.noise) + self.user_cost

    @cached_property
    def explains_anomaly(self) -> bool:
        """Whether the tracks explain most of the anomaly while they last."""
        known = np.isfinite(self.scene.clean) & (self.predicted.magnitude > 0)
        measured, floor = self.scene.clean[known], np.broadcast_to(self.scene.floor, known.shape)[known]
        in_sigmas = np.abs([measured, measured - self.predicted.value[known]]) / floor  # (2, readings)
        before, after = (in_sigmas - 2).clip(0).sum(axis=1)
        return bool(after < 0.5 * before)

    @cached_property
    def persistent_residual(self) -> Array:
        """Per epoch, the largest residual that lasts, in sigmas of the white noise and a good fit's model error."""
        scene, predicted = self.scene, self.predicted
        width = max(block_size(scene.period) | 1, 5)
        residual = scene.anomaly - predicted.value  # with the bursts: beside a hole, those may be the sound readings
        read = np.isfinite(residual)
        counts = convolve1d(read.astype(float), np.ones(width), axis=0, mode="constant")
        # The least of a window's residuals, if they have one sign. A burst is shorter than the window.
        above, below = (minimum_filter1d(np.where(read, sign * residual, np.inf), width, axis=0) for sign in (1, -1))
        lasting = np.where((counts > 0.7 * width) & scene.network.sensing, np.maximum(above, below).clip(0), 0)
        white = noise_model.estimate_noise(scene, predicted, white=True).sigma(scene, predicted)
        model_error = _GOOD_MODEL_ERROR * predicted.magnitude
        variance = white**2 / np.maximum(counts, 1) + (0.5 * scene.floor) ** 2 + model_error**2
        return (lasting / np.sqrt(variance)).max(axis=1)

    def abrupt_ends(self) -> list[float]:
        """The times at which a target appears or vanishes at a high SNR, while the sensors go on reading."""
        scene, width, times = self.scene, block_size(self.scene.period), []
        for track in self.tracks:
            rows = scene.between(track.start, track.stop)
            for row, beyond in ((rows.start, rows.start - width), (rows.stop - 1, rows.stop - 1 + width)):
                if 0 <= beyond < len(scene.t):
                    magnitude = np.linalg.norm(track.field_at(scene.network, scene.times[[row]])[0], axis=1)
                    reading = np.isfinite(scene.reading[[row, beyond]]).all(axis=0)
                    if (magnitude * reading / scene.floor).max() > _MAX_END_SNR * scene.options.detection:
                        times.append(float(scene.t[row]))
        return times

    def with_precision(self, precision: Array) -> "DipoleFit":
        return replace(self, scene=replace(self.scene, precision=precision))

    def reweight(self) -> "DipoleFit":
        return self.with_precision(noise_model.robust_precision(self.scene, self.predicted, self.noise))

    def weight_coarsely(self) -> "DipoleFit":
        return self.with_precision(noise_model.coarse_precision(self.scene, self.predicted))

    def update_mode_priors(self, recipe: DipoleRecipe) -> "DipoleFit":
        return self.map_tracks(lambda track: motion_modes.with_mode_prior(track, self.scene.network, recipe.terms))

    def map_tracks(self, change: Callable[[DipoleTrack], DipoleTrack]) -> "DipoleFit":
        return replace(self, tracks=[change(track) for track in self.tracks])

    def build(
        self, problem: Problem, *, moments: bool = False, known: bool = False
    ) -> tuple[BackgroundVariables, list[ReadingFactors]]:
        """Put the task's own families on the problem."""
        target_graph.add_targets(problem, self.scene.network, self.tracks, moments=moments)
        background = sensor_graph.add_background(problem, self.scene, self.tracks, known=known)
        return background, sensor_graph.add_readings(problem, background, self.tracks)

    def problem(
        self, recipe: DipoleRecipe, *, moments: bool = False
    ) -> tuple[Problem, BackgroundVariables, list[ReadingFactors]]:
        """The graph of this part of the recording, with the user's families."""
        problem = recipe.problem()
        background, readings = self.build(problem, moments=moments or bool(recipe.attachments))
        attach_to_part(problem, recipe.attachments)
        return problem, background, readings

    def with_solution(self, solution: Solution, background: BackgroundVariables) -> "DipoleFit":
        user_cost = 0.0
        for batch in solution.problem.batches:
            if batch.stated:
                norms = np.linalg.norm(batch.residuals(solution.state, solution.values), axis=1)
                user_cost += batch.term.settings.loss.cost(norms).sum()
        tracks = target_graph.read_tracks(solution, self.scene.network, self.tracks)
        return DipoleFit(background.solved(solution), tracks, float(user_cost))

    def optimise(self, recipe: DipoleRecipe, *, thorough: bool = False) -> "DipoleFit":
        problem, background, _ = self.problem(recipe)
        return self.with_solution(solve(problem, _THOROUGH_ROUND if thorough else _ROUND), background)

    def irls_step(self, recipe: DipoleRecipe, *, thorough: bool = False) -> "DipoleFit":
        """Re-estimate the noise and the weights from the residuals, then optimise."""
        return self.reweight().optimise(recipe, thorough=thorough)
