"""Adaptive noise estimation, which keeps the stated covariance consistent with the residuals.

The graph's covariance is right if all its sigmas are. Whether they are shows in how far the fixes lie from the path.
If that is too far, the IMU is given more noise as long as the marginal likelihood rises, and what misfit remains scales
the covariance: the variance factor of a least-squares adjustment. An error that lasts for the whole drive leaves no
misfit at all, so it is added from experience:

    P' = S P S + L²,     S = max(misfit, 1),  L the lasting error; each is horizontal and vertical
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from estimation import progress
from estimation.dead_reckoning import gnss_graph, vehicle_graph
from estimation.drive.options import SmootherOptions, VehicleModel
from estimation.drive.stages import gnss_screening
from estimation.drive.stages.fit import DriveFit
from estimation.graph import Problem, Term
from factors.core.geometry import Array, rotation_of, unrotate
from factors.navigation import gnss, inertial, nhc

_MAX_CHANCE_MISFIT = 1.5  # a larger misfit is not chance

_INERTIAL = {"imu": 9, "bias_walk": 6, "imu_scale": 12}  # residuals per factor
_IMU_NOISE_STEP, _MAX_STEPS = 2.5, 2  # the factor on the IMU's sigmas per step; steps per family
_TARGET_NHC_NORM, _MAX_NHC_NORM = 0.4, 0.7  # medians of the NHC's residuals, in sigmas
_MAX_SMOOTH_GROUND_MISFIT = 1.25
_VERTICAL_NHC_SLACK = 16.0  # multiplies the NHC's vertical sigma on rough ground
_SHOCK_DENSITY, _HEAVE_DENSITY = 0.09, 0.4  # m/s²/√Hz: along any axis, and vertically
_MIN_FIXES, _MIN_STEP_SIGMA = 20, 0.1  # to measure the fixes' scatter; the second is in m
_MAX_SCATTER_RATIO = 2.0  # measured over stated
_OUTLIER_MEDIANS = 5.0  # a fix further from the path than so many median distances is left out of the misfit
_LEFT_IN_RESIDUALS = 0.85  # of the fixes' sigma; the path follows the rest
_LASTING_HEIGHT = 0.7  # share of the heights' sigma that no averaging removes
_PRECISE_SIGMA, _CONSUMER_SIGMA = 0.3, 1.5  # m: the range of the least error of fixes that state none
_LASTING_PER_SCATTER, _HEIGHT_RATIO = 5.0, 1.5  # that error over their scatter, and its vertical over horizontal
_MIN_LASTING_RATIO = 1.1  # it is added only if it exceeds the scatter by this ratio


@dataclass(frozen=True)
class CovarianceScaling:
    """The position's sigmas, horizontal and vertical, are multiplied by `factor`, and `lasting` metres are added."""

    factor: Array = field(default_factory=lambda: np.ones(2))
    lasting: Array = field(default_factory=lambda: np.zeros(2))

    def apply(self, covariance: Array, axes: Array) -> Array:
        """Covariances in world axes, at places with these `world_from_local` axes."""
        scaling = axes * self.factor[[0, 0, 1]] @ axes.mT
        return scaling @ covariance @ scaling + axes * self.lasting[[0, 0, 1]] ** 2 @ axes.mT


def misfit(fit: DriveFit) -> Array:
    """The trusted fixes' RMS distance from the path, horizontal and vertical, over what their sigmas allow."""
    if not fit.solution.problem.uses(gnss.gnss) or np.sum(~fit.fixes.suspect) < 5:
        return np.zeros(2)
    floor = fit.solution.problem.terms["gnss"].parameters["floor"]
    distance = fit.distance / np.hypot(fit.fixes.sigmas(fit.sigma)[:, 1:], floor) / [math.sqrt(2), 1]
    distance = distance[~fit.fixes.suspect]
    inlier = distance <= _OUTLIER_MEDIANS * np.maximum(np.median(distance, axis=0), 0.7)
    inlier[:, 1] &= inlier[:, 0]
    return np.sqrt(np.sum(distance**2 * inlier, axis=0) / np.maximum(inlier.sum(axis=0), 1)) / _LEFT_IN_RESIDUALS


def with_measured_scatter(fit: DriveFit) -> DriveFit:
    """The fit, not yet solved again, with wider sigmas on fixes that scatter far more than they state."""
    fixes = fit.fixes
    rows = ~fixes.suspect & np.isfinite(fixes.sigma_h)
    if rows.sum() < _MIN_FIXES:
        return fit
    sigmas, step = fixes.stated_sigmas(fit.sigma)[rows], np.diff(fit.offset[rows], axis=0)
    stated = gnss_screening.step_share(np.diff(fixes.t[rows]))[:, None] * np.maximum(sigmas[1:], sigmas[:-1])
    step /= np.hypot(stated, _MIN_STEP_SIGMA)  # (steps, 3), in sigmas
    medians = np.array([np.median(np.linalg.norm(step[:, axes], axis=1)) for axes in gnss_screening.AXES])
    scatter = medians / gnss_screening.MEDIANS  # horizontal and vertical
    if not (understated := scatter > _MAX_SCATTER_RATIO).any():
        return fit
    size = np.hypot(np.median(sigmas[:, 1:], axis=0), _MIN_STEP_SIGMA / gnss_screening.step_share(np.ones(1)))
    times = np.where(understated, scatter * size / np.median(sigmas[:, 1:], axis=0), 1.0)
    progress.warn(
        f"the fixes scatter more than they state; their sigmas were multiplied by {times[0]:.3g}, and by "
        f"{times[1]:.3g} in height"
    )
    wider = fixes.stated_sigmas(np.nan)[:, 1:] * times
    return replace(fit, fixes=replace(fixes, sigma_h=wider[:, 0], sigma_v=wider[:, 1]), noise_scales={"gnss": times[0]})


def adapt(fit: DriveFit, vehicle: VehicleModel) -> DriveFit:
    """The fit with as much noise on the constraint and on the IMU as the data demand."""
    fit = adapt_nhc_noise(fit)
    if times := fit.noise_scales.get("nhc"):
        progress.warn(
            f"the sensor moves sideways or up more than the vehicle should; `nhc` was given {times:.2g} times its sigma"
        )
    if inertial.imu.name not in fit.solution.families:
        return fit
    return _allow_shocks(fit) if vehicle.rough else _adapt_imu_noise(fit)


def adapt_nhc_noise(fit: DriveFit) -> DriveFit:
    """The non-holonomic constraint is nearly observed directly, so its own residuals measure its sigma."""
    total = fit.noise_scales.get("nhc", 1.0)
    for _ in range(_MAX_STEPS):
        norms = fit.solution.residuals(nhc.nhc.name).norms
        if len(norms) == 0 or (level := float(np.median(norms))) < _MAX_NHC_NORM:
            break
        times = level / _TARGET_NHC_NORM
        fit = fit.solve(_scale_sigmas(fit.solution.restarted(), [nhc.nhc.name], times), gnss_graph.ROUGH_SOLVE)
        total *= times
    return replace(fit, noise_scales={**fit.noise_scales, "nhc": total}) if total > 1 else fit


def _adapt_imu_noise(fit: DriveFit) -> DriveFit:
    """If the path cannot follow the fixes, give the IMU the noise of greatest marginal likelihood."""
    steps = 0
    rows = sum(len(batch) * _INERTIAL.get(batch.term.name, 0) for batch in fit.solution.problem.batches)
    while steps < _MAX_STEPS and misfit(fit)[0] > _MAX_CHANCE_MISFIT:
        trial = fit.solve(_scale_sigmas(fit.solution.restarted(), _INERTIAL, _IMU_NOISE_STEP), gnss_graph.ROUGH_SOLVE)
        if trial.solution.log_evidence() - rows * math.log(_IMU_NOISE_STEP) < fit.solution.log_evidence():
            break
        fit, steps = trial, steps + 1
    if steps:
        progress.warn(
            f"the IMU fits the fixes only with {_IMU_NOISE_STEP**steps:.2g} times its noise, which it was given"
        )
    return replace(fit, noise_scales={**fit.noise_scales, "imu": _IMU_NOISE_STEP**steps}) if steps else fit


def _allow_shocks(fit: DriveFit) -> DriveFit:
    """On rough ground, shocks that the IMU samples too slowly may be why the path cannot follow the fixes."""
    horizontal, vertical = misfit(fit) > _MAX_SMOOTH_GROUND_MISFIT
    if not (horizontal or vertical):
        return fit
    progress.warn(
        f"the IMU and the fixes disagree{' in height' * bool(vertical)}; the ground is taken to be rough, "
        "and the path follows the fixes more closely"
    )
    problem = fit.solution.restarted()
    up = unrotate(rotation_of(problem.initial["pose"][:-1]), np.array([0, 0, 1.0]))
    shock = _SHOCK_DENSITY**2 * np.eye(3) + vertical * _HEAVE_DENSITY**2 * up[:, :, None] * up[:, None]
    problem = _rebuild_family(problem, inertial.imu.name, lambda term: term, shock=shock)
    if vertical:
        problem = _rebuild_family(problem, nhc.nhc.name, _without_vertical)
    return fit.solve(problem, gnss_graph.ROUGH_SOLVE)


def _without_vertical(term: Term) -> Term:
    sigma, lateral = term.parameters["sigma"], term.parameters["lateral"]
    return term.changed(sigma=sigma * _VERTICAL_NHC_SLACK, lateral=lateral / _VERTICAL_NHC_SLACK)


def covariance_scaling(fit: DriveFit, options: SmootherOptions) -> CovarianceScaling:
    if not options.adaptive_noise or len(fit.fixes) == 0:
        return CovarianceScaling()
    fixes, factor = fit.fixes, np.maximum(misfit(fit), 1)
    if factor.max() > _MAX_CHANCE_MISFIT:
        progress.warn(
            f"the fixes lie {factor[0]:.1f} times as far from the path as their sigmas allow, and {factor[1]:.1f} "
            "times in height; the path's sigmas are widened to match"
        )
    # The best fixes pin the path, however poor the others.
    lasting = np.array([0, _LASTING_HEIGHT * np.quantile(fixes.stated_sigmas(fit.sigma)[:, 2], 0.1)])
    if options.fix_sigma is None and np.isnan(fixes.sigma_h).all():
        scatter = fit.sigma * factor[0]
        least = _CONSUMER_SIGMA
        if inertial.imu.name in fit.solution.families:  # only an IMU can show that the fixes are precise
            least = float(np.clip(_LASTING_PER_SCATTER * scatter, _PRECISE_SIGMA, _CONSUMER_SIGMA))
        if least > _MIN_LASTING_RATIO * scatter:
            lasting = np.maximum(lasting, math.sqrt(least**2 - scatter**2) * np.array([1, _HEIGHT_RATIO]))
            progress.warn(
                f"the fixes state no sigma, and their scatter of {scatter:.2g} m says nothing of an error that lasts; "
                f"the path's sigmas assume {least:.2g} m. Set `options.fix_sigma` if you know better"
            )
    return CovarianceScaling(factor, lasting)


def _scale_sigmas(problem: Problem, families: Collection[str], times: float) -> Problem:
    """The problem with these families' sigmas multiplied."""
    for name in families:
        problem = _rebuild_family(problem, name, lambda term: term.changed(weight=term.settings.weight / times**2))
    return problem


def _rebuild_family(problem: Problem, name: str, change: Callable[[Term], Term], **data: Array) -> Problem:
    """The problem with one family's settings changed, and some of its data replaced."""
    batches = [batch for batch in problem.batches if batch.term.name == name]
    problem = vehicle_graph.without_factors(problem, [name])
    problem.terms = {other: change(term) if other == name else term for other, term in problem.terms.items()}
    for batch in batches:
        problem.add_term(change(batch.term), batch.times, {**batch.variables, **batch.data, **data})
    return problem
