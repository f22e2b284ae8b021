"""Reports that are no vehicle's passage. Each cost is minus the log of a density, per second and unit of log peak.

`lag` is the time since the passage that may have caused the report, and `lag_variance` what is unknown of that passage
and of the clocks. Where studs give no peaks, the columns that come from peaks are NaN, and only the times count.
"""

from typing import Annotated

import numpy as np
from scipy.special import expit

from factors.core.declaration import Choice, Column, factor
from factors.core.geometry import Array
from factors.core.units import Quantity

LagSigma = Annotated[float, Quantity("s", "Noise of the lag between the two reports.")]


def _gaussian_cost(error: Array, sigma: Array | float) -> Array:
    return np.nan_to_num(0.5 * (error / sigma) ** 2 + np.log(np.sqrt(2 * np.pi) * sigma))


@factor
def false_alarm(
    false: Choice,
    rate: Column,
    excess: Column,
    every: Annotated[float, Quantity("s", "Mean time between a stud's false alarms, until its own is learnt.")] = 200.0,
    spread: Annotated[float, Quantity("", "Mean excess of their log peaks over the weakest reports'.")] = 0.35,
    strong_share: Annotated[float, Quantity("", "Share of them that are strong.", 0, 1)] = 0.1,
    strong_spread: Annotated[float, Quantity("", "Mean excess of the strong ones.")] = 1.5,
) -> Array:
    """Each stud fires for no reason at its own rate, mostly just above its threshold."""
    above = np.maximum(excess, 0)
    weak, strong = np.exp(-above / spread) / spread, np.exp(-above / strong_spread) / strong_spread
    return -false * np.log(rate * np.nan_to_num((1 - strong_share) * weak + strong_share * strong, nan=1.0))


@factor
def ghost(
    false: Choice,
    lag: Column,
    lag_variance: Column,
    relative_peak: Column,
    rate: Column,
    ratio: Annotated[float, Quantity("", "A vehicle's peak at the next lane's studs, over that at its own.")] = 0.14,
    spread: Annotated[float, Quantity("", "Spread of the log of that ratio.")] = 0.35,
    odds: Annotated[float, Quantity("", "Of a ghost against a weak vehicle that keeps abreast, per report.")] = 3.0,
    lag_sigma: LagSigma = 0.055,
) -> Array:
    """A strong vehicle also fires the next lane's stud as it passes, weakly.

    One vehicle's ghosts err alike and line up as well as a vehicle's own reports do; `odds` makes up for that.
    """
    timing = _gaussian_cost(lag, np.sqrt(lag_sigma**2 + lag_variance))
    return false * (timing + _gaussian_cost(relative_peak - np.log(ratio), spread) - np.log(rate * odds))


@factor
def straddle(
    second: Choice,
    lag: Column,
    lag_variance: Column,
    relative_peak: Column,
    rate: Column,
    ratio: Annotated[float, Quantity("", "A vehicle's peak between two lanes, over that in a lane.")] = 0.3,
    spread: Annotated[float, Quantity("", "Spread of the log of that ratio.")] = 0.5,
    lag_sigma: LagSigma = 0.055,
) -> Array:
    """A vehicle that is changing lanes may fire the studs of both. Both reports get its label."""
    timing = _gaussian_cost(lag, np.sqrt(lag_sigma**2 + lag_variance))
    return second * (timing + _gaussian_cost(relative_peak - np.log(ratio), spread) - np.log(rate))


@factor
def trailer(
    second: Choice,
    lag: Column,
    lag_variance: Column,
    relative_peak: Column,
    speed: Column,
    strength: Column,
    probability: Annotated[float, Quantity("", "That a lorry fires a stud twice.", None, 1)] = 0.04,
    length: Annotated[float, Quantity("m", "Distance that it covers between the two reports.")] = 10.0,
    length_spread: Annotated[float, Quantity("", "Spread of that distance, as a share of it.")] = 0.2,
    ratio: Annotated[float, Quantity("", "The trailer's peak, over the lorry's.")] = 0.74,
    spread: Annotated[float, Quantity("", "Spread of the log of that ratio.")] = 0.3,
    lorry: Annotated[float, Quantity("", "Log strength above the median at which half are lorries.")] = 0.5,
    lorry_spread: Annotated[float, Quantity("", "Width of the logistic step from cars to lorries.")] = 0.15,
    lorry_share: Annotated[float, Quantity("", "Share of lorries, where studs give no peaks.", None, 1)] = 0.15,
    lag_sigma: LagSigma = 0.055,
) -> Array:
    """A lorry may fire a stud again with its trailer. `strength` is the vehicle's, above the median log peak."""
    delay = length / speed
    timing = _gaussian_cost(lag - delay, np.sqrt(lag_sigma**2 + lag_variance + (length_spread * delay) ** 2))
    is_lorry = np.nan_to_num(expit((strength - lorry) / lorry_spread), nan=lorry_share) + 1e-9
    return second * (timing + _gaussian_cost(relative_peak - np.log(ratio), spread) - np.log(probability * is_lorry))
