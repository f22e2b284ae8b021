"""How far readings stray from the model, and the weights that follow from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import Scene
from factors.core.geometry import Array

_ROUGH_SHARE = 0.15
_MOST_READINGS = 20_000


@dataclass(frozen=True)
class Noise:
    """σ² = (floor · the channel's noise)² + (of_reading · its anomaly)² + (of_field · the anomaly's magnitude)².

    The shares differ for a total field, which crosses zero where the model's errors do not.
    """

    floor: float = 1.0
    of_reading: float = 0.02
    of_field: float = 0.02

    def sigma(self, scene: Scene, values: Array, sizes: Array) -> Array:
        return np.sqrt((self.floor * scene.floor) ** 2 + (self.of_reading * values) ** 2 + (self.of_field * sizes) ** 2)


def roughly_weighted(scene: Scene, sizes: Array, share: float = _ROUGH_SHARE) -> Scene:
    """Weights for a first guess, which may be far off wherever it or the reading is large."""
    measured = scene.network.magnitude(series.bridged(scene.clean))[:, scene.network.sensor_of]
    sigma = np.hypot(scene.floor, share * np.maximum(measured, 0.5 * sizes))
    return replace(scene, precision=np.isfinite(scene.clean) / sigma)


def weighted(scene: Scene, values: Array, sizes: Array, noise: Noise) -> Scene:
    sigma = noise.sigma(scene, values, sizes)
    ratio = np.abs(scene.anomaly - values) / sigma / (scene.options.outlier * np.where(scene.burst, 0.5, 1))
    return replace(scene, precision=np.nan_to_num(1 / (sigma * np.sqrt(1 + ratio**4))))


def misfit(scene: Scene, values: Array, sizes: Array, noise: Noise) -> Array:
    """Minus the log likelihood of each reading; zero for holes and bursts."""
    sigma = noise.sigma(scene, values, sizes)
    return np.nan_to_num(
        _student(((scene.clean - values) / sigma) ** 2, scene.options.degrees) + np.log(sigma / scene.floor)
    )


def likeliest(scene: Scene, values: Array, sizes: Array, *, white: bool = False) -> Noise:
    """Of the residuals; or of their `white` part alone, which their differences from epoch to epoch show."""
    errors, degrees = scene.clean - values, scene.options.degrees
    if white:
        errors = np.diff(errors, 2, axis=0, prepend=np.nan, append=np.nan) / np.sqrt(6)
    known = np.isfinite(errors)
    every = known.sum() // _MOST_READINGS + 1
    terms = np.array([np.broadcast_to(scene.floor, errors.shape), values, sizes])[:, known][:, ::every] ** 2
    squares = errors[known][::every] ** 2

    def cost(logarithms: Array) -> tuple[float, Array]:
        shares = np.exp(2 * logarithms)[:, None] * terms
        variance = shares.sum(axis=0)
        ratio = squares / variance
        slope = (1 - (degrees + 1) * ratio / (degrees + ratio)) / variance
        return float(np.sum(_student(ratio, degrees) + 0.5 * np.log(variance))), shares @ slope

    bounds = np.log([(0.2, 100), (1e-4, 0.5), (1e-3, 0.5)])
    best = minimize(cost, np.log([1, 0.02, 0.02]), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6})
    # For Gaussian errors, the scale of this t is a tenth under their sigma.
    return Noise(*(np.exp(best.x) / 0.9).tolist())


def _student(squares: Array, degrees: float) -> Array:
    return (degrees + 1) / 2 * np.log1p(squares / degrees)
