"""Keeps the stated uncertainty honest where the model alone would not.

The graph's covariance is right if all its sigmas are. Whether they are shows in how far the fixes lie from the path.
If that is too far, the IMU is given more noise as long as the marginal likelihood rises, and what misfit remains scales
the covariance: the variance factor of a least-squares adjustment. An error that lasts for the whole drive leaves no
misfit at all, so it is added from experience.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from estimation import progress
from estimation.drive import fix_graph, screening, vehicle_graph
from estimation.drive.fit import Fit
from estimation.drive.vehicles import Vehicle
from estimation.graph import Problem, Term
from factors.core.geometry import Array, rotation_of, unrotate
from factors.navigation import gnss, inertial, nhc

NOTABLE = 1.5  # a misfit beyond this is no chance

_INERTIAL = {"imu": 9, "bias_walk": 6, "imu_scale": 12}  # residuals per factor
_LOOSENING, _MOST_STEPS = 2.5, 2
_USUAL_NHC, _STRAINED_NHC = 0.4, 0.7  # median norms of the constraint's residuals, in sigmas
_ROUGH_MISFIT, _RELEASED = 1.25, 16.0
_SHOCK, _HEAVE = 0.09, 0.4  # m/s²/√Hz: along any axis, and vertically
_FEWEST_STEPS, _STEP_FLOOR, _UNDERSTATED = 20, 0.1, 2.0  # fixes, m, and a ratio of scatters
_WILD = 5.0  # usual distances
_LEFT_IN_RESIDUALS = 0.85  # of the fixes' sigma; the path follows the rest
_LASTING_HEIGHT = 0.7  # share of the heights' sigma that no averaging removes
_PRECISE, _CONSUMER = 0.3, 1.5  # m: the least error of fixes that state none, by how well they agree with the IMU
_LASTING_PER_SCATTER, _HEIGHT_RATIO, _NOTABLY_MORE = 5.0, 1.5, 1.1


@dataclass(frozen=True)
class Widening:
    """The position's sigmas, horizontal and vertical, are multiplied by `factor`, and `lasting` metres are added."""

    factor: Array = field(default_factory=lambda: np.ones(2))
    lasting: Array = field(default_factory=lambda: np.zeros(2))

    def of(self, covariance: Array, axes: Array) -> Array:
        """Covariances in world axes, at places with these `world_from_local` axes."""
        stretch = axes * self.factor[[0, 0, 1]] @ axes.mT
        return stretch @ covariance @ stretch + axes * self.lasting[[0, 0, 1]] ** 2 @ axes.mT


def misfit(fit: Fit) -> Array:
    """The trusted fixes' RMS distance from the path, horizontal and vertical, over what their sigmas allow."""
    if not fit.solution.problem.uses(gnss.gnss) or np.sum(~fit.fixes.doubted) < 5:
        return np.zeros(2)
    floor = fit.solution.problem.terms["gnss"].parameters["floor"]
    distance = fit.distance / np.hypot(fit.fixes.sigmas(fit.sigma)[:, 1:], floor) / [math.sqrt(2), 1]
    distance = distance[~fit.fixes.doubted]
    tame = distance <= _WILD * np.maximum(np.median(distance, axis=0), 0.7)
    tame[:, 1] &= tame[:, 0]
    return np.sqrt(np.sum(distance**2 * tame, axis=0) / np.maximum(tame.sum(axis=0), 1)) / _LEFT_IN_RESIDUALS


def with_measured_scatter(fit: Fit) -> Fit:
    """The fit, not yet solved again, with wider sigmas on fixes that scatter far more than they state."""
    fixes = fit.fixes
    rows = ~fixes.doubted & np.isfinite(fixes.sigma_h)
    if rows.sum() < _FEWEST_STEPS:
        return fit
    sigmas, step = fixes.stated_sigmas(fit.sigma)[rows], np.diff(fit.offset[rows], axis=0)
    step /= np.hypot(
        screening.step_share(np.diff(fixes.t[rows]))[:, None] * np.maximum(sigmas[1:], sigmas[:-1]), _STEP_FLOOR
    )
    scatter = (
        np.array([np.median(np.linalg.norm(step[:, axes], axis=1)) for axes in screening.AXES]) / screening.MEDIANS
    )
    if not (understated := scatter > _UNDERSTATED).any():
        return fit
    size = np.hypot(np.median(sigmas[:, 1:], axis=0), _STEP_FLOOR / screening.step_share(np.ones(1)))
    times = np.where(understated, scatter * size / np.median(sigmas[:, 1:], axis=0), 1.0)
    progress.warn(
        f"the fixes scatter more than they state; their sigmas were multiplied by {times[0]:.3g}, and by "
        f"{times[1]:.3g} in height"
    )
    wider = fixes.stated_sigmas(np.nan)[:, 1:] * times
    return replace(fit, fixes=replace(fixes, sigma_h=wider[:, 0], sigma_v=wider[:, 1]), loosened={"gnss": times[0]})


def adapt(fit: Fit, vehicle: Vehicle) -> Fit:
    """The fit with as much noise on the constraint and on the IMU as the data demand."""
    fit = slacken_constraint(fit)
    if times := fit.loosened.get("nhc"):
        progress.warn(
            f"the sensor moves sideways or up more than the vehicle should; `nhc` was given {times:.2g} times its sigma"
        )
    if inertial.imu.name not in fit.solution.families:
        return fit
    return _allow_shocks(fit) if vehicle.rough else _loosen_imu(fit)


def slacken_constraint(fit: Fit) -> Fit:
    """The non-holonomic constraint is nearly observed directly, so its own residuals measure its sigma."""
    total = fit.loosened.get("nhc", 1.0)
    for _ in range(_MOST_STEPS):
        norms = fit.solution.residuals(nhc.nhc.name).norms
        if len(norms) == 0 or (level := float(np.median(norms))) < _STRAINED_NHC:
            break
        times = level / _USUAL_NHC
        fit, total = (
            fit.solved(_reweighted(fit.solution.restarted(), [nhc.nhc.name], times), fix_graph.ROUGH),
            total * times,
        )
    return replace(fit, loosened={**fit.loosened, "nhc": total}) if total > 1 else fit


def _loosen_imu(fit: Fit) -> Fit:
    """If the path cannot follow the fixes, give the IMU the noise of greatest marginal likelihood."""
    steps = 0
    rows = sum(len(batch) * _INERTIAL.get(batch.term.name, 0) for batch in fit.solution.problem.batches)
    while steps < _MOST_STEPS and misfit(fit)[0] > NOTABLE:
        trial = fit.solved(_reweighted(fit.solution.restarted(), _INERTIAL, _LOOSENING), fix_graph.ROUGH)
        if trial.solution.log_evidence() - rows * math.log(_LOOSENING) < fit.solution.log_evidence():
            break
        fit, steps = trial, steps + 1
    if steps:
        progress.warn(f"the IMU fits the fixes only with {_LOOSENING**steps:.2g} times its noise, which it was given")
    return replace(fit, loosened={**fit.loosened, "imu": _LOOSENING**steps}) if steps else fit


def _allow_shocks(fit: Fit) -> Fit:
    """On rough ground, shocks that the IMU samples too slowly may be why the path cannot follow the fixes."""
    horizontal, vertical = misfit(fit) > _ROUGH_MISFIT
    if not (horizontal or vertical):
        return fit
    progress.warn(
        f"the IMU and the fixes disagree{' in height' * bool(vertical)}; the ground is taken to be rough, "
        "and the path follows the fixes more closely"
    )
    problem = fit.solution.restarted()
    up = unrotate(rotation_of(problem.initial["pose"][:-1]), np.array([0, 0, 1.0]))
    shock = _SHOCK**2 * np.eye(3) + vertical * _HEAVE**2 * up[:, :, None] * up[:, None]
    problem = _rebuilt(problem, inertial.imu.name, lambda term: term, shock=shock)
    if vertical:
        problem = _rebuilt(problem, nhc.nhc.name, _without_vertical)
    return fit.solved(problem, fix_graph.ROUGH)


def _without_vertical(term: Term) -> Term:
    return term.changed(sigma=term.parameters["sigma"] * _RELEASED, lateral=term.parameters["lateral"] / _RELEASED)


def widening(fit: Fit, sigma_given: bool) -> Widening:
    """`sigma_given` is whether the user has set the sigma of fixes that state none."""
    fixes, factor = fit.fixes, np.maximum(misfit(fit), 1)
    if len(fixes) == 0:
        return Widening()
    if factor.max() > NOTABLE:
        progress.warn(
            f"the fixes lie {factor[0]:.1f} times as far from the path as their sigmas allow, and {factor[1]:.1f} "
            "times in height; the path's sigmas are widened to match"
        )
    # The best fixes pin the path, however poor the others.
    lasting = np.array([0, _LASTING_HEIGHT * np.quantile(fixes.stated_sigmas(fit.sigma)[:, 2], 0.1)])
    if not sigma_given and np.isnan(fixes.sigma_h).all():
        seen = fit.sigma * factor[0]
        verified = inertial.imu.name in fit.solution.families
        least = float(np.clip(_LASTING_PER_SCATTER * seen, _PRECISE, _CONSUMER)) if verified else _CONSUMER
        if least > _NOTABLY_MORE * seen:
            lasting = np.maximum(lasting, math.sqrt(least**2 - seen**2) * np.array([1, _HEIGHT_RATIO]))
            progress.warn(
                f"the fixes state no sigma, and their scatter of {seen:.2g} m says nothing of an error that lasts; "
                f"the path's sigmas assume {least:.2g} m. Set `options.fix_sigma` if you know better"
            )
    return Widening(factor, lasting)


def _reweighted(problem: Problem, families: Collection[str], times: float) -> Problem:
    """The problem with these families' sigmas multiplied."""
    for name in families:
        problem = _rebuilt(problem, name, lambda term: term.changed(weight=term.settings.weight / times**2))
    return problem


def _rebuilt(problem: Problem, name: str, change: Callable[[Term], Term], **data: Array) -> Problem:
    """The problem with one family's settings changed, and some of its data replaced."""
    batches = [batch for batch in problem.batches if batch.term.name == name]
    problem = vehicle_graph.without(problem, [name])
    problem.terms = {other: change(term) if other == name else term for other, term in problem.terms.items()}
    for batch in batches:
        problem.add_term(change(batch.term), batch.times, {**batch.variables, **batch.data, **data})
    return problem
