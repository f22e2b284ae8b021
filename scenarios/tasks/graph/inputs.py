"""The inputs of the task `graph`. Its `tables` are read as in every task."""

from typing import Annotated

from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.readers.graph_file import GraphSource

Latitude = Annotated[float, Quantity("deg", "Latitude.", -90, 90)]
Longitude = Annotated[float, Quantity("deg", "Longitude.", -180, 360)]
Height = Annotated[float, Quantity("m", "Height above the ellipsoid.", -1e4, 1e6)]


class GraphInputs(Settings):
    file: GraphSource | None = None
    """A g2o or TORO file. Its variables are `pose` and `landmark`."""
    origin: tuple[Latitude, Longitude, Height] | None = None
    """Where x, y, z are east, north and up. By default, the first latitude and longitude under `tables`, if any."""
