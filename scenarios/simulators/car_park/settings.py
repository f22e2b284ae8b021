"""The keys of a simulated car park. A condition is absent until its key is given, as in `walking: {share: 0.5}`."""

from typing import Annotated, Literal

from pydantic import Field

from factors.core.settings import Settings
from factors.core.units import Quantity

CarParkLayout = Literal["flat", "half-levels", "sloping", "spiral"]


class DriveCondition(Settings):
    share: float = Field(default=1.0, ge=0, le=1)
    """The share of each site's logs that have this."""


class StreetApproach(DriveCondition):
    """A way through a town before the gate, or after it for a drive that leaves."""

    length: Annotated[float, Quantity("m", "Its length; 6 km take about 15 minutes.", 30, 20_000)] = 1200.0
    fix_share: float = Field(default=1.0, ge=0, le=1)
    """The share of these logs that have fixes, at 1 Hz, outside the gate."""
    fix_sigma: Annotated[float, Quantity("m", "The fixes' error per horizontal axis; twice that in height.", 0)] = 2.5
    correlation_time: Annotated[float, Quantity("s", "How long most of that error persists.")] = 30.0


class Walking(DriveCondition):
    """The phone is taken out and carried away after parking, or brought to the car before it leaves."""

    longest: Annotated[float, Quantity("s", "Each lasts from 4 s to this.", 4, 600)] = 45.0


class Remounting(DriveCondition):
    """The phone is picked up during the drive inside, and put back in another place and attitude."""

    duration: Annotated[float, Quantity("s", "How long it is in the hand.", 2, 15)] = 4.0
    iron: Annotated[float, Quantity("uT", "How much the car's own field differs at the new place.", 0)] = 5.0


class Idling(DriveCondition):
    """The log starts with a long wait, and an engine shakes the phone throughout."""

    duration: Annotated[float, Quantity("s", "The wait.", 0, 3600)] = 90.0
    vibration: Annotated[float, Quantity("m/s^2", "The engine's shaking, RMS per axis.", 0)] = 0.05


class IronStep(DriveCondition):
    """The hard iron steps once inside, as when a phone recalibrates."""

    size: Annotated[float, Quantity("uT", "The step.")] = 25.0


class Charger(DriveCondition):
    """A field at the phone that is on and off in turn."""

    size: Annotated[float, Quantity("uT", "The field while it is on.")] = 10.0
    period: Annotated[float, Quantity("s", "The mean time from one start to the next.", 1)] = 30.0


class Wander(DriveCondition):
    """The hard iron drifts, as a Gauss-Markov process."""

    size: Annotated[float, Quantity("uT", "Its standard deviation per axis.")] = 3.0
    correlation_time: Annotated[float, Quantity("s", "How long it persists.")] = 120.0


class Motor(DriveCondition):
    """A field in the car's axes that follows an electric motor's power, and reverses as it brakes."""

    size: Annotated[float, Quantity("uT", "The field at 10 kW; an aisle takes up to half of that.")] = 8.0


class Barometer(DriveCondition):
    """A `pressure` column at 10 Hz. Its errors are given as heights: 1 hPa is about 8.3 m."""

    offset: Annotated[float, Quantity("m", "Standard deviation of a log's offset, the weather's included.", 0, 300)] = (
        50.0
    )
    drift: Annotated[float, Quantity("m/sqrt(min)", "Its random walk.", 0, 10)] = 0.2
    noise: Annotated[float, Quantity("m", "The noise of one reading.", 0, 10)] = 0.15


class Speed(DriveCondition):
    """A `speed` column at 10 Hz, from the wheels."""

    scale_error: Annotated[float, Quantity("", "Standard deviation of a car's relative error of scale.", 0, 0.2)] = 0.02
    noise: Annotated[float, Quantity("m/s", "The noise of one reading, while it moves.", 0)] = 0.03


class SurveyedPoints(Settings):
    """Points of the true paths, written to known.csv."""

    points: int = Field(default=8, ge=1)
    """How many, at each site."""
    sigma: Annotated[float, Quantity("m", "Their error per axis.")] = 0.3


class SimulatedPlace(Settings):
    """Where the first site is. The others follow 5 km apart."""

    lat: float = Field(default=48.1, ge=-80, le=80)
    """Degrees north."""
    lon: float = Field(default=11.6, ge=-180, le=360)
    """Degrees east."""
    alt: Annotated[float, Quantity("m", "Height of the gate.", -400, 4000)] = 100.0


class CarParkSimulation(Settings):
    """A simulated car park and drives through it, half of them leaving."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same drives."""
    site: int = Field(default=0, ge=0)
    """The same number gives the same building."""
    drives: int = Field(default=24, ge=1, le=100_000)
    """How many drives, at each site."""
    floors: int = Field(default=2, ge=1, le=8)
    """How many floors; a half-level counts as one."""
    length: Annotated[float, Quantity("m", "Length of the aisles.", 40, 500)] = 64.0
    imu_rate: Annotated[float, Quantity("Hz", "Rate of the phones' sensors.", 10, 400)] = 50.0
    layout: CarParkLayout = "flat"
    """Flat floors 3.3 m apart; half-levels side by side, 1.5 m apart; decks that slope by 5 %; or a spiral ramp."""
    sites: int = Field(default=1, ge=1, le=1000)
    """How many car parks share the folder: the buildings `site`, `site` + 1 and so on."""
    place: SimulatedPlace | None = None
    """Puts the sites on the globe, in the Earth's field of 2025 there. A `street` implies it."""
    street: StreetApproach | None = None
    """A street before or after the gate."""
    walking: Walking | None = None
    """Handling and walking, before leaving or after arriving."""
    remounting: Remounting | None = None
    """A phone that is put back differently."""
    idling: Idling | None = None
    """A long parked start with the engine running."""
    iron_step: IronStep | None = None
    """A step in the hard iron."""
    charger: Charger | None = None
    """A charger that cycles."""
    wander: Wander | None = None
    """A hard iron that drifts."""
    motor: Motor | None = None
    """A field that follows the motor's power."""
    barometer: Barometer | None = None
    """A `pressure` column."""
    speed: Speed | None = None
    """A `speed` column."""
    known: SurveyedPoints | None = None
    """A table of known positions."""
