"""Robust losses on the norm of a factor's whitened residual."""

from typing import Annotated, Literal

import gtsam
import numpy as np

from factors.core.geometry import Array
from factors.core.settings import ShortSettings
from factors.core.units import Quantity

LossKind = Literal["none", "huber", "cauchy", "geman-mcclure", "tukey"]


class Loss(ShortSettings):
    """A robust loss. A bare name stands for that kind at the usual scale."""

    kind: LossKind = "none"
    """The shape of the loss; `none` is least squares."""
    scale: Annotated[float, Quantity("", "Residual norm, in sigmas, beyond which a factor loses weight.")] = 3.0
    anneal_from: Annotated[float, Quantity("", "Start at this scale and narrow step by step.")] | None = None

    @property
    def redescending(self) -> bool:
        """Whether a factor's pull fades as its residual grows. The cost then has local minima."""
        return self.kind in ("cauchy", "geman-mcclure", "tukey")

    def at(self, scale: float) -> "Loss":
        """The same kind of loss at another scale."""
        return Loss(kind=self.kind, scale=scale)

    def cost(self, norm: Array) -> Array:
        """Each factor's cost, as GTSAM counts it: half the square for small norms."""
        ratio, half = (norm / self.scale) ** 2, 0.5 * self.scale**2
        match self.kind:
            case "none":
                return 0.5 * norm**2
            case "huber":
                return half * np.where(ratio <= 1, ratio, 2 * np.sqrt(ratio) - 1)
            case "cauchy":
                return half * np.log1p(ratio)
            case "geman-mcclure":
                return half * ratio / (1 + ratio)
            case "tukey":
                return half / 3 * (1 - np.maximum(1 - ratio, 0) ** 3)

    def weight(self, norm: Array) -> Array:
        """The share of its information that each factor keeps: the cost's slope over the norm."""
        norm, step = np.maximum(norm, 1e-3 * self.scale), 1e-5 * self.scale
        return (self.cost(norm + step) - self.cost(norm - step)) / (2 * step * norm)

    def wrap(self, noise: gtsam.noiseModel.Base) -> gtsam.noiseModel.Base:
        """GTSAM's noise model for this loss around a Gaussian one."""
        if self.kind == "none":
            return noise
        estimator = getattr(gtsam.noiseModel.mEstimator, self.kind.title().replace("-Mcclure", "McClure"))
        return gtsam.noiseModel.Robust.Create(estimator.Create(self.scale), noise)


LEAST_SQUARES = Loss()
