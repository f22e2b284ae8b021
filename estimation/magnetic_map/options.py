"""The options of the mapping methods. Locating shares those of the front end and of matching."""

from math import radians
from typing import Annotated, Literal

from pydantic import Field

from factors.core.settings import Settings
from factors.core.units import Quantity

_MIN_USUAL_MISFIT = 1.0  # µT: a map that fits better than this has too few drives to judge by


class HandSettings(Settings):
    """How a phone that is out of its mount is recognised."""

    tilt_rate: Annotated[float, Quantity("rad/s", "Fastest roll or pitch of the car, over half a second.")] = 0.35
    turn_rate: Annotated[float, Quantity("rad/s", "Fastest turn of the car about the vertical.")] = 1.3
    tilt: Annotated[float, Quantity("rad", "Most that the car rolls or pitches in three seconds.")] = 0.4
    step_bounce: Annotated[float, Quantity("m/s^2", "Least RMS acceleration at a walker's step rate.")] = 0.45


class StreetSettings(Settings):
    """How a street is told from a car park, and how much of it is used."""

    speed: Annotated[float, Quantity("m/s", "A street is driven at least this fast somewhere.")] = 7.0
    length: Annotated[float, Quantity("m", "A street goes at least this far.")] = 120.0
    worst_fix: Annotated[float, Quantity("m", "A fix with a larger stated sigma counts as none.")] = 20.0
    lapse: Annotated[float, Quantity("s", "A time without fixes is always street if it is shorter.", 0)] = 15.0
    calm: Annotated[float, Quantity("uT", "Without fixes: the most that a street's field bends in a second.")] = 1.5
    used: Annotated[float, Quantity("s", "Street next to the gate that is solved; more to reach a turn.", 0)] = 60.0


class SegmentSettings(Settings):
    """How a log is cut into street, building, handling and walking."""

    street: StreetSettings | None = StreetSettings()
    """How a street is recognised. With null, all driving is mapped."""
    handling: HandSettings | None = HandSettings()
    """How a phone out of its mount is recognised. With null, it never is."""
    longest_handling: Annotated[float, Quantity("s", "The IMU alone bridges a handling up to this long.", 0)] = 20.0


class MatchSettings(Settings):
    """When two stretches of road count as the same."""

    length: Annotated[float, Quantity("m", "Length of a window.", 5, 100)] = 20.0
    correlation: Annotated[float, Quantity("", "Least correlation of the three axes of the field.", None, 1)] = 0.85
    shape: Annotated[float, Quantity("m", "Largest RMS difference between the paths, seen from above.")] = 1.0
    height: Annotated[float, Quantity("m", "Largest RMS difference between their height profiles.")] = 0.15
    heading: Annotated[float, Quantity("rad", "Largest difference between their directions.")] = radians(30)
    amplitude: Annotated[float, Quantity("", "Largest logarithm of the ratio of their fields' variation.")] = 0.4
    leniency: Annotated[
        float,
        Quantity(
            "", "Loosens `correlation` and `amplitude` for a drive that finds no partner; more must then agree.", 0, 1
        ),
    ] = 0.15


class FloorSettings(Settings):
    """How floors are found."""

    pitch: Annotated[float, Quantity("rad", "Largest mean pitch of a vehicle against its floor.")] = radians(2)
    bin: Annotated[float, Quantity("m", "Largest distance in height from a floor's plane.", 0.01)] = 0.5
    separation: Annotated[float, Quantity("m", "Least height between two floors.")] = 1.0
    extent: Annotated[
        float, Quantity("m", "Least length of road on a floor where nobody parks; less is a gate or a landing.", 0)
    ] = 60.0
    slope: Annotated[float, Quantity("", "Steepest grade of a floor; 0 allows only level ones.", 0)] = 0.075


class FieldSettings(Settings):
    """The map of the field."""

    spacing: Annotated[float, Quantity("m", "Distance between the splines' nodes.", 0.25, 10)] = 1.0
    variation: Annotated[float, Quantity("uT", "Expected departure from the mean field.")] = 12.0
    correlation_length: Annotated[float, Quantity("m", "Distance over which the field changes.")] = 6.0
    persistence: Annotated[float, Quantity("m", "Distance over which one drive's misfit to the map persists.")] = 1.0


class FrontEndOptions(Settings):
    keyframe_period: Annotated[float, Quantity("s", "Time between keyframes.", 0.1, 2)] = 1.0
    standstill_ratio: Annotated[
        float, Quantity("", "A standstill shakes at most this many times the quietest interval.", 1)
    ] = 1.4
    segments: SegmentSettings = SegmentSettings()
    """How a log is cut into street, building, handling and walking."""
    iron_step: Annotated[float, Quantity("uT", "Smallest hard-iron jump to take out; null for none.")] | None = 5.0


class MatchingOptions(FrontEndOptions):
    matching: MatchSettings = MatchSettings()
    """When two stretches of road count as the same."""
    worst_misfit: Annotated[float, Quantity("", "A drive may miss the field by this many times the usual.", 1)] = 3.0

    def largest_misfit(self, usual: float) -> float:
        return self.worst_misfit * max(usual, _MIN_USUAL_MISFIT)


class MapOptions(MatchingOptions):
    floors: FloorSettings = FloorSettings()
    """How floors are found."""
    field: FieldSettings = FieldSettings()
    """The map of the field."""


class MapGraphOptions(MapOptions):
    field_steps: int = Field(default=8, ge=0, le=50)
    """How often at most the graph with the field is built, each time around the last solution; 0 leaves it out."""


class MapPaperOptions(MapOptions):
    until: Literal["single", "joint", "rigid", "tight"] = "tight"
    """The last stage: dead reckoning of each drive alone, or jointly; rigid placement; or the tightly coupled graph."""
