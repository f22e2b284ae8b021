"""A drive's checks of itself, beside those of its residuals. None needs a reference."""

import math
from collections.abc import Iterator

import numpy as np

from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.zupt_detection import StandstillSettings
from estimation.drive.stages import adaptive_noise, gnss_exclusion, gnss_screening, standstills
from estimation.drive.stages.fit import DriveFit
from estimation.self_check import OTHER_FAMILIES, Check, PriorTolerance, Tolerance, Tolerances, spans_of
from estimation.trajectory import Trajectory, interpolate, runs
from factors.core.geometry import Array, Mask, rotate

_IMU = "the IMU's units, signs or axes, a clock that is off, a knock, or wrong fixes that were followed"
_CONVENTION = "the IMU's units, signs or axes, or a wrong `vehicle`"
_UNJUDGED = (
    "start datum gnss gnss_drift bias_walk mounting mounting_roll mean_field magnetometer_bias barometer_drift motion"
)

# The IMU's and the constraint's sigmas are wide on purpose: on clean real drives their residuals stay below 0.5.
TOLERANCES: Tolerances = {
    "imu": Tolerance(_IMU, rms=1.0, stretch_rms=1.5),
    "nhc": Tolerance(f"a sensor that has shifted, a skid, {_CONVENTION}", 1.5, 2.5, rejected_share=0.1),
    "odometer": Tolerance("wheels that slip, or a speed that sticks, lags or is another vehicle's", 2.0, 3.0),
    "barometer": Tolerance("a window, a fan or a tunnel's pressure wave"),
    "gnss_velocity": Tolerance("the unit of `speed` or `bearing`, or a receiver that lags", 2.0, 4.0),
    "gnss_speed": Tolerance("the unit of `speed`, or a receiver that lags", 2.0, 4.0),
    "zero_displacement": Tolerance("a slow creep that was taken for a standstill"),
    "zero_rotation": Tolerance("a slow turn that was taken for a standstill"),
    "magnetic_absolute": Tolerance("iron near the sensor, or its axes", stretch_rms=math.inf, rejected_run=math.inf),
    "magnetic_relative": Tolerance("iron near the sensor, or its axes", stretch_rms=math.inf, rejected_run=math.inf),
    "attitude": Tolerance("the device's attitude is in another convention"),
    "bias_prior": PriorTolerance(_CONVENTION),
    "imu_scale": PriorTolerance(f"an uncalibrated IMU, {_CONVENTION}", 6.0),
    "clock_offset": PriorTolerance("the clocks differ; correct them with `time_offset`", 6.0),
    "lever_arm": PriorTolerance(f"a long vehicle, {_CONVENTION}"),
    "suspension": PriorTolerance(_CONVENTION),
    "antenna": PriorTolerance("a long vehicle, or wrong fixes"),
    "odometer_scale": PriorTolerance("the unit of the odometer's speed"),
    "barometer_scale": PriorTolerance("the pressure does not follow the height, or the fixes' heights are wrong"),
    "barometer_airflow": PriorTolerance("a barometer in the open airflow"),
    **dict.fromkeys(_UNJUDGED.split()),
    OTHER_FAMILIES: Tolerance(),
}

_MAX_MISFIT, _MAX_NOISE_SCALE = 3.0, 5.0  # ratios to the stated sigmas
_MAX_REJECTED = 0.3  # share of the fixes
_JUMP_GATE, _MAX_ABSORBED_JUMP = 2.5, 60.0  # sigmas, and m of a jump that the path can bend to meet
_MAX_SPEED, _MIN_DRIVING_SPEED = 100.0, 3.0  # m/s
_MAX_SPEED_RATIO, _MAX_BEARING_BIAS, _MAX_BEARING_SCATTER = 1.15, np.radians(2.5), np.radians(25)
_MIN_CLAIMED_SIGMA = 0.1  # m
_MAX_HANDLED = 0.15  # share of the time under way
_MAX_DRIFT_AT_REST = 10.0  # m


def of_fit(fit: DriveFit, path: Trajectory) -> Iterator[Check]:
    """The checks of the fixes and of the speed, which suit a log with or without an IMU."""
    if len(fit.fixes) >= 3 * gnss_screening.MIN_RUN and "gnss" in fit.solution.families:
        yield _check_residuals(fit)
        yield _check_continuity(fit)
        yield _check_rejections(fit)
        if np.isnan(fit.fixes.sigma_h).all():
            yield _check_claimed_accuracy(fit, path)
    yield _check_speed(fit, path)
    if fit.noise_scales:
        finding = ", ".join(f"`{name}` needed {times:.2g} times its sigma" for name, times in fit.noise_scales.items())
        passed = max(fit.noise_scales.values()) <= _MAX_NOISE_SCALE
        yield Check.of("noise", passed, finding, f"a poor sensor, {_CONVENTION}")


def of_imu(
    fit: DriveFit, intervals: ImuIntervals, standing: Mask, handled: Mask, settings: StandstillSettings
) -> Iterator[Check]:
    t = intervals.t[:-1] - fit.solution["clock_offset"].item()
    speed = np.linalg.norm(fit.solution["velocity"][:-1], axis=1)
    drifting = standstills.at_rest_without_fixes(fit, intervals, settings) & ~standing & ~handled
    drift = float(np.sum((speed * intervals.dt)[drifting]))
    finding = f"the path covers {drift:.0f} m while no fix is near and the IMU feels at rest"
    cause = "the vehicle was parked, unless the road is very smooth"
    yield Check.of("standstills", drift <= _MAX_DRIFT_AT_REST, finding, cause, spans_of(t, drifting))
    if (moving := speed > _MIN_DRIVING_SPEED).any():
        share = handled[moving].mean()
        finding = f"the sensor seems to be in a hand for {share:.0%} of the time under way"
        cause = "a vehicle that leans or turns on the spot; set `options.vehicle`"
        yield Check.of("handling", share <= _MAX_HANDLED, finding, cause, spans_of(t, handled))


def _check_residuals(fit: DriveFit) -> Check:
    """The trusted fixes against the path, with their persistent error, which the `gnss` residuals leave out."""
    misfit, trusted = adaptive_noise.misfit(fit), fit.fixes.inflations == 0
    far = ((gnss_exclusion.normalised_distance(fit) > gnss_exclusion.DISTANCE_GATE + 1) & trusted).any(axis=1)
    spans = spans_of(fit.fixes.t, far, 2 * gnss_screening.MIN_RUN)
    finding = (
        f"the fixes lie {misfit[0]:.1f} times as far from the path as their sigmas allow, {misfit[1]:.1f} in height"
    )
    if spans:
        finding += f", and a run of them up to {fit.distance[far].max():.0f} m"
    cause = "a run of wrong fixes, or a fault of the IMU" if spans else f"sigmas that are too small, {_CONVENTION}"
    return Check.of("fixes", misfit.max() <= _MAX_MISFIT and not spans, finding, cause, spans)


def _check_continuity(fit: DriveFit) -> Check:
    """Whether the fixes that the path follows still hold a frozen or a displaced run."""
    trusted = ~fit.fixes.suspect
    fixes = fit.fixes[trusted]
    if len(fixes) < 3 * gnss_screening.MIN_RUN:
        return Check("continuity", False, "almost no fix is trusted")
    if (frozen := gnss_screening.frozen_fixes(fixes, None)).any():
        finding = f"{frozen.sum()} fixes stay in one place, where no vehicle could have stopped"
        return Check("continuity", False, finding, spans_of(fixes.t, frozen), "a frozen receiver")
    position, slack = fixes.position, gnss_screening.path_slack(fixes.t, alone=True)
    if "imu" in fit.solution.families:
        position, slack = rotate(fixes.local_axes, fit.offset[trusted]), gnss_exclusion.path_slack(fixes.t)
    moved = gnss_screening.displacements(fixes, position, fixes.stated_sigmas(fit.sigma), slack, margins=True)[:, 0]
    large = moved > np.maximum(gnss_exclusion.DISTANCE_GATE * fit.sigmas(1.0)[trusted, 0], 1e-9)
    if not large.any():
        return Check("continuity", True, "no trusted run of fixes jumps")
    finding = f"the trusted fixes jump by {moved.max():.0f} m and stay there"
    return Check("continuity", False, finding, spans_of(fixes.t, large), "reflections, or a change of base station")


def _check_rejections(fit: DriveFit) -> Check:
    """A rejection decides between two sets of fixes. It is doubtful if the rejected outnumber their neighbours."""
    fixes = fit.fixes
    rejected = fixes.suspect | (fit.solution.residuals("gnss").norms > gnss_exclusion.OUTLIER_SIGMAS)
    judged = rejected & (fixes.inflations[:, 0] < gnss_screening.FROZEN)
    unconfirmed = np.zeros(len(fixes), bool)
    for first, stop in runs(judged):
        if stop - first >= 2 * gnss_screening.MIN_RUN:
            length = fixes.t[stop - 1] - fixes.t[first]
            around = (fixes.t > fixes.t[first] - 2 * length) & (fixes.t < fixes.t[stop - 1] + 2 * length)
            unconfirmed[first:stop] = np.sum(around & ~rejected) < stop - first or not fixes.suspect[first:stop].any()
            unconfirmed[first:stop] |= _never_came_back(fit, first, stop)
    finding = f"{rejected.sum()} of {len(fixes)} fixes are rejected"
    finding += ", in runs that nothing confirms" if unconfirmed.any() else ""
    passed = judged.mean() <= _MAX_REJECTED and not unconfirmed.any()
    cause = "the rejected fixes may be the right ones; else their sigmas, the IMU's units or the clocks"
    return Check.of("rejected fixes", passed, finding, cause, spans_of(fixes.t, unconfirmed))


def _never_came_back(fit: DriveFit, first: int, stop: int) -> bool:
    """Whether a rejected run holds a jump that does not return, and also joins the trusted fixes without one.

    The fixes may have drifted off and snapped back. Or they jumped for good, and the path has bent to meet them.
    """
    rows = slice(max(first - 1, 0), stop + 1)
    step, dt = np.diff(fit.offset[rows, :2] @ [1, 1j]), np.diff(fit.fixes.t[rows])
    observed = ~gnss_screening.outages(fit.fixes.t)[rows.start : rows.stop - 1]
    step -= dt * (np.median((step / dt).real) + 1j * np.median((step / dt).imag))
    least = max(_JUMP_GATE * fit.sigmas(0.3)[rows, 0].mean(), 2 * _JUMP_GATE * float(np.median(np.abs(step))))
    jump = observed & (np.abs(step) > least)
    joins = (first > 0 and observed[0] and not jump[0]) or (stop < len(fit.fixes) and observed[-1] and not jump[-1])
    return bool(joins and 2 * least < abs(step[jump].sum()) < _MAX_ABSORBED_JUMP)


def _check_claimed_accuracy(fit: DriveFit, path: Trajectory) -> Check:
    assert path.covariance is not None
    least = float(np.sqrt(path.covariance[:, 0, 0].min()))
    finding = f"the fixes state no sigma, and the path claims down to {least:.2g} m"
    cause = "smooth fixes that were taken for accurate ones; set `options.fix_sigma`"
    return Check.of("claimed accuracy", least >= _MIN_CLAIMED_SIGMA, finding, cause)


def _check_speed(fit: DriveFit, path: Trajectory) -> Check:
    """The path's speed comes from the positions and the clock; a receiver measures its own by the Doppler shift."""
    assert path.velocity is not None
    speed = np.linalg.norm(path.velocity, axis=1)
    finding = f"the path reaches {speed.max():.0f} m/s"
    if speed.max() > _MAX_SPEED:
        cause = "the unit of the times or of the positions, or wrong fixes that were followed"
        return Check("speed", False, finding, spans_of(path.t, speed > _MAX_SPEED), cause)
    fixes = fit.fixes[~fit.fixes.suspect]
    velocity: Array = interpolate(fixes.t, path.t, path.velocity[:, :2]) @ [1, 1j] if len(fixes) else np.empty(0)
    if (stated := (np.abs(velocity) > _MIN_DRIVING_SPEED) & np.isfinite(fixes.speed)).sum() < 10:
        return Check("speed", True, finding)
    ratio = float(np.median(fixes.speed[stated] / np.abs(velocity[stated])))
    finding = f"the fixes state {ratio:.2f} times the path's speed"
    if not 1 / _MAX_SPEED_RATIO < ratio < _MAX_SPEED_RATIO:
        return Check("speed", False, finding, (), "the unit of `speed`, or of the times")
    turn = np.angle(fixes.velocity[stated] @ [1, 1j] / velocity[stated])
    if np.isfinite(turn).sum() >= 10:
        usual, scatter = np.nanmedian(turn), np.nanmedian(np.abs(turn - np.nanmedian(turn)))
        if abs(usual) > max(_MAX_BEARING_BIAS, 2 * scatter) or scatter > _MAX_BEARING_SCATTER:
            finding = f"the fixes' bearings are {np.degrees(np.nanmedian(np.abs(turn))):.0f}° from the path's course"
            return Check("speed", False, finding, (), "`bearing` is not in degrees clockwise from true north")
    return Check("speed", True, finding)
