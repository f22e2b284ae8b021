"""The options of the default method, and the limits on travel time that the baselines share."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from factors.core.settings import Settings
from factors.core.units import Quantity


class GateOptions(Settings):
    """The travel times that are possible."""

    fastest: Annotated[float, Quantity("", "Shortest travel time, over that at the speed limit.")] = 0.6
    slowest: Annotated[float, Quantity("", "Longest travel time, over that at the speed limit.")] = 6.0

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.slowest <= self.fastest:
            raise ValueError("`slowest` must be above `fastest`")
        return self


class MatcherOptions(GateOptions):
    threshold: Annotated[float, Quantity("", "Pairs above this probability are declared.", 0.5, 1)] = 0.5
    rounds: int = Field(default=10, ge=1)
    """Times that the matches are estimated."""
    candidates: int = Field(default=16, ge=1)
    """Upstream vehicles compared in full, per vehicle and link."""
    knot_spacing: Annotated[float, Quantity("s", "Time between the knots of a travel-time profile.", 10)] = 180.0
