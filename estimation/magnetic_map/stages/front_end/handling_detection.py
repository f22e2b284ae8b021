"""Activity detection: when a phone is in a hand or carried on foot, and not mounted in the car.

A hand tilts the phone faster than any car rolls or pitches. A walker also bounces it at the step rate, for longer and
more regularly than a bump or a rough ramp does. Both tests run on means over 0.1 s, so that a long log costs little.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening, binary_propagation, gaussian_filter1d, uniform_filter1d

from estimation.dead_reckoning.records import Imu
from estimation.magnetic_map.options import HandSettings
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask

_BIN = 0.1  # s
_LEAN_RANGE = (0.1, 0.5)  # rad: the least and the most that the force is taken to lean
_SLOW_TILT_TIME = 3.0  # s over which a slow tilt is summed
_HYSTERESIS = 0.2  # of the tilt rate that starts a handling: above this it goes on
_MAX_PAUSE, _MARGIN = 0.5, 0.9  # s either way: a hand's turn may reverse, and it starts and ends gently
_MIN_MOUNTED, _MIN_WALK = 4.0, 4.0  # s
_STEP_BAND = (0.05, 0.25)  # s: Gaussian widths whose difference passes about 1 to 2.5 Hz
_STEP_PERIODS = (0.4, 0.8)  # s
_MIN_AUTOCORRELATION = 0.6  # autocorrelation of the bounce at one step


def bin_imu(imu: Imu) -> tuple[Array, Array, Array, float]:
    """Times, force and turn rate as means over about 0.1 s, and the usual time between them."""
    lag = min(16, len(imu.t) - 1)  # over several samples, as some loggers stamp them in batches
    period = max(float(np.median(imu.t[lag:] - imu.t[:-lag])) / lag, 1e-4)
    stride = int(np.clip(round(_BIN / period), 1, len(imu.t) // 2))
    stop = len(imu.t) // stride * stride
    t, force, rate = (x[:stop].reshape(-1, stride, *x.shape[1:]).mean(axis=1) for x in (imu.t, imu.accel, imu.gyro))
    return t, force, rate, stride * period


def out_of_mount(imu: Imu, settings: HandSettings) -> tuple[Array, Array]:
    """Rows of (from, to) in which the phone is out of its mount, and those among them in which it is on foot."""
    t, force, rate, period = bin_imu(imu)

    def bins(seconds: float) -> int:
        return max(1, round(seconds / period))

    def dilate(mask: Mask, seconds: float) -> Mask:
        return binary_dilation(mask, iterations=bins(seconds))

    tilting, turning = _tilt_and_turn(force, rate, bins(0.5))
    unsteady = tilting > _HYSTERESIS * settings.tilt_rate

    # A car's body can bounce as regularly on an undulating road, but does not sway as a hand does.
    walking = _detect_steps(np.linalg.norm(force, axis=1), period, settings.step_bounce)
    for first, stop in runs(walking):
        walking[first:stop] = unsteady[first:stop].mean() > 0.1
    unmounted = (tilting > settings.tilt_rate) | (turning > settings.turn_rate) | walking
    unmounted |= unsteady & (_tilt_and_turn(force, rate, bins(_SLOW_TILT_TIME))[0] > settings.tilt / _SLOW_TILT_TIME)
    if unmounted.any():
        bridged = ~binary_opening(~(unsteady | unmounted), np.ones(2 * bins(_MAX_PAUSE) + 1))
        unmounted = dilate(binary_propagation(unmounted, mask=bridged), _MARGIN)
        for first, stop in runs(~unmounted):
            unmounted[first:stop] = t[stop - 1] - t[first] < _MIN_MOUNTED
        walking = dilate(walking, _MIN_WALK / 2) & unmounted  # the window hides the first and the last steps
    edges = np.concatenate([imu.t[:1], (t[1:] + t[:-1]) / 2, imu.t[-1:]])
    return edges[runs(unmounted)], edges[runs(walking)]


def _tilt_and_turn(force: Array, rate: Array, width: int) -> tuple[Array, Array]:
    """The turn rate across and about the vertical, as means over so many bins."""
    force, rate = (uniform_filter1d(x, width, axis=0, mode="nearest") for x in (force, rate))
    strength = np.maximum(np.linalg.norm(force, axis=1), 1e-9)
    turning = np.abs(np.einsum("ni,ni->n", rate, force)) / strength
    # In a hard bend the force grows and leans outwards, and a share of the turn looks like tilting.
    lean = np.sqrt(np.clip((strength / np.median(strength)) ** 2 - 1, *np.square(_LEAN_RANGE)))
    return np.linalg.norm(np.cross(rate, force), axis=1) / strength - lean * turning, turning


def _detect_steps(strength: Array, period: float, least: float) -> Mask:
    """Where the size of the force swings strongly and periodically at a step rate."""
    narrow, wide = (gaussian_filter1d(strength, width / period) for width in _STEP_BAND)
    bounce, window = narrow - wide, max(1, round(_MIN_WALK / period))
    power = uniform_filter1d(bounce**2, window)
    if not (strong := power > least**2).any():
        return strong
    lags = range(max(1, round(_STEP_PERIODS[0] / period)), round(_STEP_PERIODS[1] / period) + 2)
    repeated = np.max([uniform_filter1d(bounce * np.roll(bounce, lag), window) for lag in lags], axis=0)
    return binary_opening(strong & (repeated > _MIN_AUTOCORRELATION * power), np.ones(window + window // 2))
