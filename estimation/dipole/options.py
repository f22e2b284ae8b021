"""The settings of the default method that belong to no family."""

from typing import Annotated

from pydantic import Field

from estimation.method import Recipe
from factors.core.settings import Settings
from factors.core.units import Quantity


class DipoleOptions(Settings):
    most_targets: int = Field(default=4, ge=1, le=8)
    """How many targets may be in range at once."""
    detection: Annotated[
        float, Quantity("", "A pass lasts while a sensor exceeds so many sigmas, and reaches twice that.")
    ] = 3.0
    least_noise: Annotated[float, Quantity("nT", "However quiet a sensor is, its background is not known better.")] = (
        0.2
    )
    outlier: Annotated[
        float, Quantity("", "Sigmas at which a reading keeps half of its weight; a burst, at half as many.")
    ] = 4.0
    degrees: Annotated[float, Quantity("", "Degrees of freedom of the Student's t by which fits are compared.", 2)] = (
        8.0
    )
    target_cost: Annotated[float, Quantity("", "Log likelihood that a further target must gain.", 0)] = 100.0
    freedom_cost: Annotated[
        float, Quantity("", "Log likelihood per keyframe that a free point must gain over a vehicle.", 0)
    ] = 2.5
    extent_cost: Annotated[
        float, Quantity("", "Log likelihood that an extended vehicle must gain over a point.", 0)
    ] = 10.0
    survey: Annotated[
        float, Quantity("", "First guess of each sensor's position error, in sensor spacings; 0 for none.", 0)
    ] = 0.003
    datum: Annotated[
        float, Quantity("m", "Position error that all sensors share, as of the element within its package.", 0)
    ] = 1e-4
    alignment: Annotated[
        float, Quantity("", "First guess of a three-axis sensor's scale and cross-axis errors; 0 for none.", 0)
    ] = 0.003
    lumpiness: Annotated[
        float, Quantity("", "First guess of the share of a target's moment that lies unevenly in it; 0 for none.", 0)
    ] = 0.04
    roughness: Annotated[
        float, Quantity("", "For an extended vehicle's sigmas: how much more its centre may jerk than in the fit.", 1)
    ] = 6.0
    vaguest: Annotated[float, Quantity("", "The largest sigma of a position that is reported, in sensor spacings.")] = (
        0.3
    )


DipoleRecipe = Recipe[DipoleOptions]
