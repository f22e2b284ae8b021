"""The default method's settings that belong to no family."""

from typing import Annotated

from pydantic import Field

from factors.core.settings import Settings
from factors.core.units import Quantity


class TrackerOptions(Settings):
    rounds: int = Field(default=3, ge=0)
    """Offline: the most rounds of exchanges between tracks, once the studs are calibrated."""
    delay: Annotated[float, Quantity("s", "Online: the longest that a report waits for its final label.", 1)] = 20.0
    longest_stop: Annotated[float, Quantity("s", "The longest that a vehicle goes unreported.", 1)] = 150.0
    margin: Annotated[float, Quantity("", "The families judge changes that the search finds this much dearer.")] = 8.0
    decisions: int = Field(default=8, ge=1)
    """Offline: the most rounds in which losses and your own families change the tracks, each once per track."""
    gate: Annotated[float, Quantity("s", "A row of your table is of a track that passes its place so near.")] = 1.0
