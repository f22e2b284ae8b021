"""The options of the methods that solve a graph."""

import math
from typing import Annotated, Literal

from estimation.drive.remounting import HandlingSettings
from estimation.drive.thinning import FixOptions
from estimation.drive.vehicle_graph import Offset, VehicleOptions
from estimation.drive.vehicles import VEHICLES, Vehicle, VehicleKind
from factors.core.units import Quantity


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
    def model(self) -> Vehicle:
        return VEHICLES[self.vehicle]

    @property
    def watched_handling(self) -> HandlingSettings | None:
        bolted = (self.mounting, self.lever_arm, self.antenna) != (None, None, None)
        return self.handling if self.model.steady and not bolted else None
