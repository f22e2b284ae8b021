"""What changes slowly between detector stations: their calibration, and the time it takes to drive a link."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Data, Linearized, Scalar, factor
from factors.core.geometry import Array
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.general.priors import around_zero

DISTORTIONS = ("shift", "stretch", "bend", "power", "gain", "tilt", "offset")
QUANTITIES = ("weight", "spacing", "length", "duration", *(f"signature_{name}" for name in DISTORTIONS))
"""The parts of a calibration: four log gains, then the loop's distortions of a signature."""

CALIBRATION = Manifold(len(QUANTITIES))
Calibration = Annotated[Array, CALIBRATION]


@factor
def calibration_difference(
    upstream: Calibration,
    downstream: Calibration,
    difference: Annotated[Array, Data(len(QUANTITIES))],
    root_information: Annotated[Array, Data(len(QUANTITIES), len(QUANTITIES))],
) -> Linearized:
    """The vehicles matched between two lanes, each weighted by its probability, show how their detectors differ.

    r = √I (c' − c − difference)
    """
    residual = np.einsum("nij,nj->ni", root_information, downstream - upstream - difference)
    return residual, [-root_information, root_information]


@factor
def lane_calibration(
    lane: Calibration,
    station: Calibration,
    sigma: Annotated[float, Quantity("", "How far a lane's gains lie from its station's.")] = 0.02,
) -> Linearized:
    """A lane's detector is calibrated much as its station is.

    r = (c_lane − c_station) / σ
    """
    gain = np.eye(len(QUANTITIES)) / sigma
    return (lane - station) / sigma, [gain, -gain]


@factor
def station_calibration(
    station: Calibration, sigma: Annotated[float, Quantity("", "How far a station's gains lie from one.")] = 0.2
) -> Linearized:
    """A station is roughly calibrated. Matches show only differences; this settles the rest.

    r = c / σ
    """
    return around_zero(station, sigma)


@factor
def link_time(delay: Scalar, next_delay: Scalar, share: Column, measured: Column, sigma: Column) -> Linearized:
    """The vehicles matched between two knots, each weighted by its probability, measure the link's delay.

    The delay is the log of the travel time over that at the speed limit. r = ((1 − s) d + s d' − measured) / σ
    """
    later, gain = share[:, None], 1 / sigma[:, None]
    residual = gain * ((1 - later) * delay + later * next_delay - measured[:, None])
    return residual, [(gain * (1 - later))[:, None], (gain * later)[:, None]]


@factor
def delay_trend(
    previous_delay: Scalar,
    delay: Scalar,
    next_delay: Scalar,
    dt: Column,
    sigma: Annotated[float, Quantity("", "How far the delay strays from a straight line in ten minutes.")] = 0.04,
) -> Linearized:
    """Congestion builds and clears smoothly.

    r = (d₋ − 2 d + d') / (σ (dt / 10 min)^1.5)
    """
    gain = 1 / (sigma * (dt[:, None, None] / 600) ** 1.5)
    return gain[:, 0] * (previous_delay - 2 * delay + next_delay), [gain, -2 * gain, gain]


@factor
def usual_delay(
    delay: Scalar,
    usual: Column,
    dt: Column,
    sigma: Annotated[float, Quantity("", "How far an hour's delay lies from the link's usual one.")] = 0.3,
) -> Linearized:
    """Where no vehicle is matched for long, the delay returns to the link's usual one.

    r = (d − usual) √(dt / 1 h) / σ
    """
    gain = np.sqrt(dt[:, None, None] / 3600) / sigma
    return gain[:, 0] * (delay - usual[:, None]), [gain]
