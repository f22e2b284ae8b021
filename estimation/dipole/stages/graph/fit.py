"""Tracks together with the readings that they explain, and one round of improving them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimation.dipole.options import DipoleOptions
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.dipole.stages.graph import motion_modes, noise_model, sensor_graph, target_graph
from estimation.dipole.stages.graph.track import Track, predict
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.method import Recipe
from estimation.user_graph import attach_to_part
from factors.core.geometry import Array

Model = Recipe[DipoleOptions]

_ROUND = SolverSettings(max_iterations=10, tolerance=5e-4)
_THOROUGH_ROUND = SolverSettings(max_iterations=10, tolerance=5e-5)


@dataclass(frozen=True)
class Fit:
    """Tracks, and the scene with the background that was estimated beside them.

    `own_cost` is that of the user's own families, which so have a say between rival fits.
    """

    scene: Scene
    tracks: list[Track]
    own_cost: float = 0.0

    @classmethod
    def merged(cls, scene: Scene, fits: Sequence["Fit"]) -> "Fit":
        """The fits of some parts of a scene, in order of time. Two may share quiet readings."""
        offset, drift, error = scene.offset.copy(), scene.drift.copy(), scene.model_error.copy()
        for fit in fits:
            rows = scene.between(fit.scene.t[0], fit.scene.t[-1])
            offset[rows], drift[rows] = fit.scene.offset, fit.scene.drift
            error[rows] += fit.scene.model_error
        gain = np.mean([fit.scene.gain for fit in fits] or [scene.gain], axis=0)
        scene = replace(scene, offset=offset, drift=drift, model_error=error, gain=gain)
        tracks = sorted((track for fit in fits for track in fit.tracks), key=lambda track: track.start)
        return cls(scene, tracks, sum(fit.own_cost for fit in fits))

    @cached_property
    def signals(self) -> tuple[Array, Array]:
        return predict(self.scene, self.tracks)

    @cached_property
    def noise(self) -> noise_model.Noise:
        return noise_model.likeliest(self.scene, *self.signals)

    @cached_property
    def misfit(self) -> float:
        return float(noise_model.misfit(self.scene, *self.signals, self.noise).sum()) + self.own_cost

    @cached_property
    def convincing(self) -> bool:
        """Whether the tracks explain most of the anomaly while they last."""
        known = np.isfinite(self.scene.clean) & (self.signals[1] > 0)
        measured, floor = self.scene.clean[known], np.broadcast_to(self.scene.floor, known.shape)[known]
        before, after = (np.abs([measured, measured - self.signals[0][known]]) / floor - 2).clip(0).sum(axis=1)
        return bool(after < 0.5 * before)

    def reweighted(self) -> "Fit":
        return replace(self, scene=noise_model.weighted(self.scene, *self.signals, self.noise))

    def roughly_weighted(self) -> "Fit":
        return replace(self, scene=noise_model.roughly_weighted(self.scene, self.signals[1]))

    def calmed(self, model: Model) -> "Fit":
        return replace(
            self, tracks=[motion_modes.calmed(track, self.scene.network, model.terms) for track in self.tracks]
        )

    def each(self, change: Callable[[Track], Track]) -> "Fit":
        return replace(self, tracks=[change(track) for track in self.tracks])

    def build(
        self, problem: Problem, *, moments: bool = False, known: bool = False
    ) -> tuple[sensor_graph.Background, list[sensor_graph.Cells]]:
        """Put the task's own families on the problem."""
        target_graph.add_targets(problem, self.scene.network, self.tracks, moments=moments)
        background = sensor_graph.add_background(problem, self.scene, self.tracks, known=known)
        return background, sensor_graph.add_readings(problem, background, self.tracks)

    def problem(
        self, model: Model, *, moments: bool = False
    ) -> tuple[Problem, sensor_graph.Background, list[sensor_graph.Cells]]:
        """The graph of this part of the recording, with the user's families."""
        problem = model.problem()
        background, readings = self.build(problem, moments=moments or bool(model.attachments))
        attach_to_part(problem, model.attachments)
        return problem, background, readings

    def after(self, solution: Solution, background: sensor_graph.Background) -> "Fit":
        own_cost = sum(
            batch.term.settings.loss.cost(
                np.linalg.norm(batch.residuals(solution.state, solution.values), axis=1)
            ).sum()
            for batch in solution.problem.batches
            if batch.stated
        )
        tracks = target_graph.solved(solution, self.scene.network, self.tracks)
        return Fit(background.solved(solution), tracks, float(own_cost))

    def improved(self, model: Model, *, thorough: bool = False) -> "Fit":
        problem, background, _ = self.problem(model)
        return self.after(solve(problem, _THOROUGH_ROUND if thorough else _ROUND), background)
