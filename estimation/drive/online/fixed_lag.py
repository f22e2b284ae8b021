"""The fixed-lag smoother: the default method's factors on the last keyframes, and a marginal prior for all before.

Keyframes older than the lag are marginalised by the Schur complement (`estimation/graph/marginalisation.py`).
"""

from dataclasses import replace

import numpy as np

from estimation.dead_reckoning import gnss_graph, remounting, vehicle_graph, zupt_detection
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Fixes, Gravity
from estimation.drive.options import SmootherOptions
from estimation.drive.pipeline import SolvedDrive
from estimation.drive.stages.gnss_exclusion import OUTLIER_SIGMAS
from estimation.drive.stages.imu_graph import MIN_COMPASS_SPEED, add_vehicle, earth_rate
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.graph.marginalisation import Marginal, marginalise
from estimation.method import Recipe
from estimation.trajectory import interval_of, runs
from estimation.user_graph import attach
from factors.core.geometry import Array, exp, poses, position_of, rotation_of
from factors.core.manifolds import SCALAR, VECTOR3
from factors.general import priors
from factors.navigation import gnss, inertial

_PER_KEYFRAME = ("pose", "velocity", "bias")
_PER_SEGMENT = ("mounting", "lever_arm", "suspension", "magnetometer_bias", "mean_field", "north_offset")
_SOLVER = SolverSettings(max_iterations=8, tolerance=0.25)  # every keyframe is solved again in each later window
_FIX_SLACK = 0.3  # s: a fix this far outside the keyframes is still used
_MIN_SETTLING_TIME, _MIN_DRIVING_SPEED = 3.0, 3.0  # s in its holder, and m/s, before a new mounting is taken


class DriveFixedLagSmoother:
    """`solution` is that of the keyframes at `t`. `rejected` counts the latest fixes in a row that it disbelieves.

    The sensor was last in someone's hand from `picked_up_at` to `mounted_at`, which is infinite while it is loose.
    """

    solution: Solution
    t: Array

    def __init__(self, start: SolvedDrive, gravity: Gravity, recipe: Recipe[SmootherOptions]) -> None:
        solution, fixes, segments = start.fit.solution, start.fit.fixes, start.prepared.segments
        self.recipe = replace(recipe, terms=solution.problem.terms)  # with the noise that the start chose
        self.gravity, self.fix_sigma, self.scaling, self.rejected = gravity, start.fit.sigma, start.scaling, 0
        self._intervals, self._attitude = start.prepared.intervals[:], start.prepared.attitude
        self._marginal: Marginal | None = None
        apart = ("gnss_error", *_PER_SEGMENT)
        self._state = {name: value for name, value in solution.state.items() if name not in apart}
        self._errors: dict[float, Array] = {}  # each fix's persistent error, by its time
        self._last_used = -np.inf  # the time of the last fix that is in the marginal
        self._mounting: Array | None = None  # the initial guess of this segment's; None while the sensor is loose
        self.mounted_at, self.picked_up_at = np.inf, -np.inf
        if not segments.handled[-1]:
            last_segment = ~segments.handled & (segments.number == segments.number[-1])
            self._mounting, self.mounted_at = solution["mounting"][-1], self._intervals.t[np.argmax(last_segment)]
            kept = _PER_SEGMENT if segments.longest[-1] else _PER_SEGMENT[:3]  # only the longest has a compass
            self._state |= {name: value[-1:] for name, value in solution.state.items() if name in kept}
        if len(spells := runs(segments.handled)):
            self.picked_up_at = self._intervals.t[spells[-1, 0]]
        if solution.problem.uses(gnss.gnss_drift):
            self._errors = dict(zip(fixes.t.tolist(), solution["gnss_error"], strict=True))
        self._update(fixes)

    def advance(self, intervals: ImuIntervals, attitude: Array, fixes: Fixes) -> None:
        """Take in the intervals after the last keyframe. `fixes` may include any that were given before."""
        for row, dt in enumerate(intervals.dt):
            pose, velocity, bias = (self._state[name][-1] for name in _PER_KEYFRAME)
            rotation, down = rotation_of(pose), self.gravity.at(position_of(pose))
            gained = rotation @ (intervals.delta_velocity[row] - bias[:3] * dt) + down * dt
            rotation = rotation @ intervals.delta_rotation[row] @ exp(-bias[3:] * dt)
            pose = poses(rotation, position_of(pose) + (velocity + gained / 2) * dt)
            for name, value in zip(_PER_KEYFRAME, (pose, velocity + gained, bias), strict=True):
                self._state[name] = np.concatenate([self._state[name], [value]])
        self._intervals = self._intervals.extended(intervals)
        self._attitude = np.concatenate([self._attitude, attitude])
        self._update(fixes)

    def _update(self, fixes: Fixes) -> None:
        t, offset = self._intervals.t, self._state["clock_offset"].item()
        in_window = np.abs(fixes.t + offset - (t[0] + t[-1]) / 2) < np.ptp(t) / 2 + _FIX_SLACK
        fixes = fixes[(fixes.t > self._last_used) & in_window]
        mounted, picked_up = self._track_mounting()
        self.t, self.solution = t, solve(self._build_problem(fixes, mounted), _SOLVER)
        if len(norms := self.solution.residuals("gnss").norms):
            new = sum(time not in self._errors for time in fixes.t.tolist())
            self.rejected = self.rejected + new if norms[-1] > OUTLIER_SIGMAS else 0

        count = int(np.searchsorted(t, t[-1] - self.recipe.options.lag, "right")) - 1
        count = min(max(count, picked_up or 0, 0), len(t) - 2)
        used = int(np.sum(interval_of(fixes.t + offset, t) < count))
        self._marginalise(count, fixes, used, picked_up is not None)

    def _track_mounting(self) -> tuple[Array, int | None]:
        """The intervals in which the sensor is fixed to the vehicle, and the one in which it was just picked up."""
        t, velocity = self._intervals.t, self._state["velocity"][-1]
        handled = remounting.detect_handling(self._intervals, self.recipe.options.active_handling)
        steady_since = t[np.flatnonzero(handled)[-1] + 1] if handled.any() else t[0]
        settled = t[-1] - steady_since >= min(_MIN_SETTLING_TIME, self.recipe.options.lag)
        if self._mounting is None and settled and np.hypot(*velocity[:2]) > _MIN_DRIVING_SPEED:
            self._mounting = remounting.mounting_from(rotation_of(self._state["pose"][-1]), velocity)
            self.mounted_at = steady_since
        mounted = t[:-1] >= self.mounted_at
        if not (handled & mounted).any():
            return mounted, None
        picked_up = int(np.argmax(handled & mounted))
        self.picked_up_at = t[picked_up]
        return mounted & (np.arange(len(mounted)) < picked_up), picked_up

    def _build_problem(self, fixes: Fixes, mounted: Array) -> Problem:
        options, intervals, state = self.recipe.options, self._intervals, self._state
        terms = dict(self.recipe.terms)
        if self._marginal:  # it holds the priors on the first keyframe
            terms.pop(priors.start.name, None)
            if inertial.bias_walk.name in terms:
                terms.pop(inertial.bias_prior.name, None)
        mounting = np.eye(3) if self._mounting is None else self._mounting
        problem, guess = Problem(terms), InitialGuess(state["pose"], state["velocity"], state["bias"], mounting)
        vehicle_graph.add_inertial(problem, intervals, guess, self.gravity, earth_rate(self.gravity, options))
        standing = zupt_detection.detect_zupts(intervals, guess.velocity, options.standstill)
        vehicle_graph.add_zupts(problem, intervals, standing)
        if self._mounting is not None:
            segments = remounting.MountSegments(~mounted, np.zeros(len(mounted), np.intp))
            moving = mounted & (np.linalg.norm(guess.velocity[:-1], axis=1) > MIN_COMPASS_SPEED)
            add_vehicle(problem, intervals, guess, self.gravity, options, segments)
            vehicle_graph.add_compass(problem, intervals, moving, always=True)
            vehicle_graph.add_attitude(problem, self._attitude, moving)
        self._add_fixes(problem, fixes)
        absent = set(_PER_SEGMENT if self._mounting is None else ())
        possible = [own for own in self.recipe.attachments if absent.isdisjoint(own.term.family.variables)]
        attach(problem, possible, window=True)
        if self._marginal:
            self._marginal.add_to(problem)
        return problem.restarted({name: value for name, value in state.items() if name in problem.blocks})

    def _add_fixes(self, problem: Problem, fixes: Fixes) -> None:
        """The error of the last fix used up stays as the first variable, for the next fix's to follow from."""
        offset = self._state["clock_offset"]
        vehicle_graph.add_constant(problem, gnss.clock_offset, SCALAR, offset, self.recipe.options.clock_offset)
        times = np.concatenate([[self._last_used], fixes.t])
        initial = [self._errors.get(time, np.zeros(3)) for time in times.tolist()]
        error = problem.variables("gnss_error", VECTOR3, initial, times)
        problem.add(gnss.gnss_drift, gnss_error=error[1:], previous_error=error[:-1], dt=np.diff(times))
        if not problem.uses(gnss.gnss_drift) or self._last_used == -np.inf:
            problem.hold(error[:1] if problem.uses(gnss.gnss_drift) else error)
        if len(fixes):
            gnss_graph.add_fixes(problem, self._intervals.t, fixes, self.fix_sigma, error[1:])

    def _marginalise(self, count: int, fixes: Fixes, used: int, picked_up: bool) -> None:
        """Marginalise the first keyframes and fixes; and, if the sensor was picked up, all that its segment showed."""
        leaving = dict.fromkeys(_PER_KEYFRAME, count) | {"gnss_error": used}
        leaving |= dict.fromkeys(_PER_SEGMENT, int(picked_up))
        if count or (picked_up and self._marginal):
            self._marginal = marginalise(self.solution, leaving)
        state = {name: value[leaving.get(name, 0) :] for name, value in self.solution.state.items()}
        times = [self._last_used, *fixes.t.tolist()][used:]
        self._errors, self._last_used = dict(zip(times, state.pop("gnss_error"), strict=True)), times[0]
        self._state = {name: value for name, value in state.items() if len(value)}
        self._intervals, self._attitude = self._intervals[count:], self._attitude[count:]
        if picked_up:
            self._mounting, self.mounted_at = None, np.inf
