"""The readings' noise model, fitted by maximum likelihood under Student's t, and the IRLS weights that follow from it.

σ² = (floor · the channel's noise floor)² + (of_reading · its anomaly)² + (of_field · the anomaly's magnitude)²
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.track import PredictedSignal
from factors.core.geometry import Array

_COARSE_SHARE = 0.15  # of the anomaly: the error of an initial value's signal
_MAX_READINGS = 20_000  # in one fit of the noise model


@dataclass(frozen=True)
class ReadingNoise:
    """The two shares differ for a total field, which crosses zero where the model's errors do not."""

    floor: float = 1.0
    of_reading: float = 0.02
    of_field: float = 0.02

    def sigma(self, scene: MagneticScene, predicted: PredictedSignal) -> Array:
        value, magnitude = self.of_reading * predicted.value, self.of_field * predicted.magnitude
        return np.sqrt((self.floor * scene.floor) ** 2 + value**2 + magnitude**2)


def coarse_precision(scene: MagneticScene, predicted: PredictedSignal, share: float = _COARSE_SHARE) -> Array:
    """Weights for an initial value, which may be far off wherever it or the reading is large."""
    measured = scene.network.magnitude(series.fill_gaps(scene.clean))[:, scene.network.sensor_of]
    return np.isfinite(scene.clean) / np.hypot(scene.floor, share * np.maximum(measured, 0.5 * predicted.magnitude))


def robust_precision(scene: MagneticScene, predicted: PredictedSignal, noise: ReadingNoise) -> Array:
    """One over each reading's sigma, falling off beyond the outlier threshold."""
    sigma, threshold = noise.sigma(scene, predicted), scene.options.outlier * np.where(scene.burst, 0.5, 1)
    ratio = np.abs(scene.anomaly - predicted.value) / sigma / threshold
    return np.nan_to_num(1 / (sigma * np.sqrt(1 + ratio**4)))


def negative_log_likelihood(scene: MagneticScene, predicted: PredictedSignal, noise: ReadingNoise) -> float:
    """Of all readings but holes and bursts."""
    sigma = noise.sigma(scene, predicted)
    squares = ((scene.clean - predicted.value) / sigma) ** 2
    return float(np.nan_to_num(_student_t_cost(squares, scene.options.degrees) + np.log(sigma / scene.floor)).sum())


def estimate_noise(scene: MagneticScene, predicted: PredictedSignal, *, white: bool = False) -> ReadingNoise:
    """Of the residuals; or of their `white` part alone, which their differences from epoch to epoch show."""
    errors, degrees = scene.clean - predicted.value, scene.options.degrees
    if white:
        errors = np.diff(errors, 2, axis=0, prepend=np.nan, append=np.nan) / np.sqrt(6)
    known = np.isfinite(errors)
    every = known.sum() // _MAX_READINGS + 1
    terms = np.array([np.broadcast_to(scene.floor, errors.shape), *predicted])[:, known][:, ::every] ** 2  # (3, n)
    squares = errors[known][::every] ** 2

    def cost(logarithms: Array) -> tuple[float, Array]:
        shares = np.exp(2 * logarithms)[:, None] * terms
        variance = shares.sum(axis=0)
        ratio = squares / variance
        slope = (1 - (degrees + 1) * ratio / (degrees + ratio)) / variance
        return float(np.sum(_student_t_cost(ratio, degrees) + 0.5 * np.log(variance))), shares @ slope

    bounds = np.log([(0.2, 100), (1e-4, 0.5), (1e-3, 0.5)])
    best = minimize(cost, np.log([1, 0.02, 0.02]), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6})
    # For Gaussian errors, the scale of this t is a tenth under their sigma.
    return ReadingNoise(*(np.exp(best.x) / 0.9).tolist())


def _student_t_cost(squares: Array, degrees: float) -> Array:
    return (degrees + 1) / 2 * np.log1p(squares / degrees)
