"""The options of the drive methods, and what each kind of vehicle may be assumed to do."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from estimation.dead_reckoning.ekf import EkfNoise
from estimation.dead_reckoning.remounting import HandlingSettings
from estimation.dead_reckoning.vehicle_graph import Offset, VehicleOptions
from estimation.dead_reckoning.zupt_detection import StandstillSettings
from factors.core.settings import Settings
from factors.core.units import Quantity

VehicleKind = Literal["car", "two-wheeler", "skid-steer", "free"]


@dataclass(frozen=True)
class VehicleModel:
    """`slack` multiplies the sigma of the non-holonomic constraint; a vehicle without that constraint has no `wheels`.

    One that `leans` into bends feels no sideways force. Only a `steady` one tilts and turns so slowly that a sensor in
    someone's hand can be told from it. A `rough` one has no springs, and may leave the road.
    """

    slack: float = 1.0
    leans: bool = False
    steady: bool = False
    rough: bool = False

    @property
    def wheels(self) -> bool:
        return math.isfinite(self.slack)


VEHICLES: dict[VehicleKind, VehicleModel] = {
    "car": VehicleModel(steady=True),
    "two-wheeler": VehicleModel(slack=3.0, leans=True),
    "skid-steer": VehicleModel(slack=6.0, rough=True),
    "free": VehicleModel(slack=math.inf),
}


class FixOptions(Settings):
    fix_rate: Annotated[float, Quantity("Hz", "Thin the fixes to this rate, to see what that costs.")] | None = None


class SmootherOptions(FixOptions, VehicleOptions):
    rate: Annotated[float, Quantity("Hz", "Rate of the trajectory that is written.", None, 1000)] = 10.0
    fix_sigma: Annotated[float, Quantity("m", "Sigma of fixes that state none; by default the likeliest.")] | None = (
        None
    )
    clock_offset: Annotated[float, Quantity("s", "The IMU's clock less the fixes', if known.", -math.inf)] | None = None
    handling: HandlingSettings | None = HandlingSettings()
    """How a sensor picked up in a car is recognised. With null, a mounting, lever arm or antenna, it never is."""
    lag: Annotated[float, Quantity("s", "With `mode: online`, how long a keyframe is still revised.", 2, 600)] = 8.0
    vehicle: VehicleKind = "car"
    """What carries the sensor. `free` assumes nothing of how it moves."""
    antenna: tuple[Offset, Offset, Offset] | Literal["estimate"] | None = None
    """The antenna's place from the IMU (forward, left, up), or `estimate`. The trajectory is then the IMU's."""
    screening: bool = True
    """Judge whole stretches of fixes, and reject those that are frozen or displaced."""
    adaptive_noise: bool = True
    """Widen the sigmas where the data show more error than they allow, and by the error that no fix can show."""
    earth_rotation: bool = True
    """Allow for the Earth's rotation. It needs fixes with a latitude."""

    @property
    def model(self) -> VehicleModel:
        return VEHICLES[self.vehicle]

    @property
    def active_handling(self) -> HandlingSettings | None:
        bolted = (self.mounting, self.lever_arm, self.antenna) != (None, None, None)
        return self.handling if self.model.steady and not bolted else None


class EkfOptions(EkfNoise, FixOptions):
    period: Annotated[float, Quantity("s", "Time between updates.", 0.02, 5)] = 0.1
    fix_sigma: Annotated[float, Quantity("m", "Sigma of fixes that state none.")] = 3.0
    fix_floor: Annotated[float, Quantity("m", "Noise added to every fix, for the unknown clock offset.", 0)] = 0.3
    standstill: StandstillSettings = StandstillSettings()
    """How a standstill is recognised."""


class TwoStageKalmanOptions(FixOptions):
    deviation: (
        Annotated[float, Quantity("m/s^2", "Noise of the acceleration; by default its measured deviation.")] | None
    ) = None
    fix_sigma: Annotated[float, Quantity("m", "Sigma of fixes that state none.")] = 3.0
    speed_sigma: Annotated[float, Quantity("m/s", "Sigma of a fix's velocity.")] = 1.0
    min_time: Annotated[float, Quantity("s", "A fix sooner than this after the last one used is skipped.", 0)] = 0.0
    min_distance: Annotated[float, Quantity("m", "A fix closer than this to the last one used is skipped.", 0)] = 0.0
    position_factor: Annotated[float, Quantity("", "Multiplies the variance of the first stage's position.")] = 1.0
    velocity_factor: Annotated[float, Quantity("", "Multiplies the variance of the first stage's velocity.")] = 1.0
    levelling_time: Annotated[
        float, Quantity("s", "Time constant of the attitude filter, if the log has no attitude.")
    ] = 3.0
    geohash_precision: int = Field(default=8, ge=1, le=12)
    """Characters of a geohash; 8 makes cells of at most 38 by 19 m."""
    geohash_min_points: int = Field(default=2, ge=1)
    """A visit to a cell with fewer rows of the trajectory is dropped."""
