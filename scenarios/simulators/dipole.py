"""Vehicles that cross a field of magnetometers, in turn or together, with the faults of a wireless network."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.ndimage import gaussian_filter1d

from estimation.trajectory import interpolate
from factors.core.geometry import Array, about_up, rotate, unrotate, wrap
from factors.core.settings import Settings
from factors.core.units import Quantity
from factors.dipole.field import field
from scenarios.readers.earth_field import EarthField

_STEP = 0.02  # s, of a route's integration
_DIPOLES = 10  # per vehicle
_PACKET_TIME, _BURST_TIME = 0.5, 0.12  # s
_OFFSET_SIGMA, _OFFSET_WALK, _GAIN_SIGMA, _SURVEY_SIGMA = 35.0, 0.03, 0.01, 0.03  # nT, nT/√s, a share, m
_MAX_BRAKING, _MAX_ACCELERATION, _MAX_CORNERING = 3.0, 1.5, 2.5  # m/s²
_LEAD_IN, _PAUSE = 8.0, 3.0  # s with nothing there: at first, and after a pass
_SENSOR_CLEARANCE, _VEHICLE_CLEARANCE = 2.5, 8.0  # m
_MAX_CURVATURE, _MAX_CURVATURE_RATE = 1 / 6, 0.2  # 1/m, and that per second


class DipoleSimulation(Settings):
    """Simulated passes through a square of sensors, with a reference sensor beside it."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    sensors: int = Field(default=9, ge=4, le=400)
    """How many sensors stand in the square, on a jittered grid."""
    side: Annotated[float, Quantity("m", "The side of the square.", 20, 1000)] = 40.0
    reads: Literal["total", "vector"] = "total"
    """The total field, or three axes."""
    rate: Annotated[float, Quantity("Hz", "Rate of the readings.", 1, 200)] = 20.0
    passes: int = Field(default=1, ge=0, le=1000)
    """How many vehicles cross, each with a route and a magnetisation of its own."""
    headway: (
        Annotated[float, Quantity("s", "From one vehicle's start to the next; by default each waits its turn.", 0)]
        | None
    ) = None
    route: Literal["winding", "straight"] = "winding"
    """Three turns and a stop; or a road with one lane eastwards and one westwards, between the rows of sensors."""
    moment: Annotated[float, Quantity("A*m^2", "About the size of a vehicle's moment.")] = 400.0
    speed: Annotated[float, Quantity("m/s", "Speed on the straights.", 1, 30)] = 6.0
    noise: Annotated[float, Quantity("nT", "White noise of each reading.", 0)] = 1.0
    bursts: Annotated[float, Quantity("nT", "Usual height of the radio's bursts, which come once a second.", 0)] = 25.0
    lost: Annotated[float, Quantity("", "Share of the half-second packets that are lost.", 0, 0.5)] = 0.04
    dead: int = Field(default=0, ge=0)
    """How many sensors are stuck at one value."""
    field: EarthField = EarthField(intensity=53_000, inclination=53, declination=-7.3)
    """The Earth's field."""

    @model_validator(mode="after")
    def _some_alive(self) -> "DipoleSimulation":
        if self.dead > self.sensors - 3:
            raise ValueError("`dead` must leave three sensors; lower it")
        return self


def simulate_passes(settings: DipoleSimulation) -> dict[str, pd.DataFrame]:
    """The tables `sensors`, `readings` and `truth`."""
    rng, earth = np.random.default_rng(settings.seed), settings.field.vector()
    places = _sensor_positions(settings, rng)
    first, anomalies, truths = round(_LEAD_IN * settings.rate), [], []
    traffic: list[tuple[float, Array]] = []
    for number in range(settings.passes):
        route = _clear_route(settings, places, [(start - first / settings.rate, one) for start, one in traffic], rng)
        t = np.arange(0, _STEP * (len(route) - 1), 1 / settings.rate)
        sampled = interpolate(t, _STEP * np.arange(len(route)), route)
        anomaly, truth = _vehicle_field(sampled, places, earth, settings, rng)
        truths.append(np.column_stack([first / settings.rate + t, truth, 0 * t + number]))
        traffic.append((first / settings.rate, route))
        anomalies.append((first, anomaly))
        alone = len(t) + round(_PAUSE * settings.rate)
        first += alone if settings.headway is None else round(settings.headway * settings.rate)
    epochs = max((start + len(one) + round(_PAUSE * settings.rate) for start, one in anomalies), default=first)
    total = np.zeros((epochs, len(places), 3))
    for start, anomaly in anomalies:
        total[start : start + len(anomaly)] += anomaly
    columns = ["t", "x", "y", "z", "vx", "vy", "mx", "my", "mz", "vehicle"]
    truth_table = pd.DataFrame(np.vstack([np.empty((0, len(columns))), *truths]), columns=columns)
    truth_table = truth_table.astype({"vehicle": int})
    surveyed = places + rng.normal(0, _SURVEY_SIGMA, places.shape) * [1, 1, 0]
    sensors = pd.DataFrame(surveyed, columns=["x", "y", "z"]).assign(reference=[0] * settings.sensors + [1])
    sensors.insert(0, "sensor", np.arange(1, len(places) + 1))
    readings = _readings(total, earth, settings, rng)
    return {"sensors": sensors, "readings": readings, "truth": truth_table}


def _sensor_positions(settings: DipoleSimulation, rng: np.random.Generator) -> Array:
    across = int(np.ceil(np.sqrt(settings.sensors)))
    cells = np.sort(rng.permutation(across**2)[: settings.sensors])
    grid = np.column_stack(np.divmod(cells, across)) + rng.uniform(-0.2, 0.2, (settings.sensors, 2))
    places = np.vstack([grid * settings.side / (across - 1), [settings.side / 2, settings.side + 150]])
    return np.pad(places, ((0, 0), (0, 1)))


def _clear_route(
    settings: DipoleSimulation, places: Array, traffic: list[tuple[float, Array]], rng: np.random.Generator
) -> Array:
    """Of many drives through the square, the first that keeps clear of sensors and traffic, or else the clearest.

    `traffic` has the earlier routes, each with its start in seconds from this one's.
    """
    best, clearance = np.empty(0), -1.0
    for _ in range(30):
        route = _winding_route(settings, rng) if settings.route == "winding" else _straight_route(settings, rng)
        nearest = np.linalg.norm(route[::5, None, :2] - places[:, :2], axis=2).min() / _SENSOR_CLEARANCE
        for start, other in traffic:
            if shared := min(len(later := other[round(-start / _STEP) :]), len(route)):
                gap = np.linalg.norm(later[:shared, :2] - route[:shared, :2], axis=1).min()
                nearest = min(nearest, gap / _VEHICLE_CLEARANCE)
        if nearest > clearance:
            best, clearance = route, nearest
        if clearance > 1:
            break
    return best


def _detection_range(settings: DipoleSimulation) -> float:
    """From the square's centre to where a vehicle is out of sight."""
    return 0.7 * settings.side + 6.5 * float(np.cbrt(settings.moment))


def _straight_route(settings: DipoleSimulation, rng: np.random.Generator) -> Array:
    """The same rows as `_winding_route` gives, along one of two lanes at a steady speed."""
    across, way = int(np.ceil(np.sqrt(settings.sensors))), rng.choice([-1, 1])
    along = np.arange(-_detection_range(settings), _detection_range(settings), settings.speed * _STEP)
    # In rows from the middle: the nearest gaps on either side of it, or both lanes in the only gap.
    aside = settings.side / (across - 1) * (0.2 if across == 2 else 0.5 if across % 2 else 1.0)
    rest = [settings.side / 2 - way * aside, np.pi * (way < 0), settings.speed, 0.0]
    return np.column_stack([settings.side / 2 + way * along, np.tile(rest, (len(along), 1))])


def _winding_route(settings: DipoleSimulation, rng: np.random.Generator) -> Array:
    """Rows of the rear axle's x and y, heading, speed and curvature: in, by three waypoints with one stop, and out."""
    centre, far = settings.side / 2 * (1 + 1j), _detection_range(settings)
    bearing = rng.uniform(0, 2 * np.pi)
    turns = bearing + rng.choice([-1, 1]) * np.cumsum(rng.uniform([0.3, 1.3, 1.3, -0.5], [0.9, 2.1, 2.1, 0.8]))
    goals = list(centre + np.append(settings.side * rng.uniform(0.25, 0.45, 3), 2 * far) * np.exp(1j * turns))
    place, speed, curvature = centre + far * np.exp(1j * bearing), settings.speed, 0.0
    heading, rest, rows = np.angle(goals[0] - place), rng.uniform(2, 5), []
    while len(goals) > 1 or abs(place - centre) < far:
        rows.append((place.real, place.imag, heading, speed, curvature))
        error, distance = wrap(np.angle(goals[0] - place) - heading), abs(goals[0] - place)
        if distance < 4 or (distance < 2.2 / _MAX_CURVATURE and abs(error) > np.pi / 2):
            goals.pop(0)
        wanted = np.clip(2 * error / max(speed, 4), -_MAX_CURVATURE, _MAX_CURVATURE)
        curvature += np.clip(wanted - curvature, -_MAX_CURVATURE_RATE * _STEP, _MAX_CURVATURE_RATE * _STEP)
        stopping = len(goals) == 3 and rest > 0 and (distance < 12 or speed < 1)
        limit = 0.0 if stopping else min(settings.speed, np.sqrt(_MAX_CORNERING / (abs(curvature) + 1e-9)))
        rest -= _STEP * (speed < 0.05)
        speed += np.clip(3 * (limit - speed), -_MAX_BRAKING, _MAX_ACCELERATION) * _STEP
        place, heading = place + speed * _STEP * np.exp(1j * heading), heading + speed * curvature * _STEP
    return np.array(rows)


def _vehicle_field(
    route: Array, places: Array, earth: Array, settings: DipoleSimulation, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The field at the sensors of steel scattered through a box; and the truth's columns after `t`."""
    length = 5.0 * np.cbrt(settings.moment / 400)
    steel = rng.uniform(-0.5, 0.5, (_DIPOLES, 3)) * length * [0.3, 0.35, 0.1]
    steel[:, 0] += np.linspace(-0.4, 0.4, _DIPOLES) * length
    steel -= steel.mean(axis=0)
    share, lever = settings.moment / _DIPOLES, length * rng.uniform(0.2, 0.35)
    permanent = share * (rng.normal(0, 0.35, 3) + rng.normal(0, 0.25, (_DIPOLES, 3)))
    susceptibility = share * rng.uniform([0.8, 0.4, 0.4], [1.3, 0.7, 0.8])

    axes, (speed, curvature) = about_up(route[:, 2]), route[:, 3:].T
    centre = np.pad(route[:, :2], ((0, 0), (0, 1))) + rotate(axes, np.array([lever, 0, 0.14 * length]))
    velocity = rotate(axes, np.column_stack([speed, lever * speed * curvature, 0 * speed]))
    induced = susceptibility * unrotate(axes, earth / np.linalg.norm(earth))
    moments = rotate(axes[:, None], permanent + induced[:, None])
    parts = centre[:, None] + rotate(axes[:, None], steel)
    anomaly = sum(field(places - parts[:, [part]], moments[:, [part]]) for part in range(_DIPOLES))
    return np.asarray(anomaly), np.column_stack([centre, velocity[:, :2], moments.sum(axis=1)])


def _readings(anomaly: Array, earth: Array, settings: DipoleSimulation, rng: np.random.Generator) -> pd.DataFrame:
    epochs, count, _ = anomaly.shape
    t, period = np.arange(epochs) / settings.rate, 1 / settings.rate
    drift = gaussian_filter1d(np.cumsum(rng.normal(0, 0.6 * np.sqrt(period), (epochs, 3)), axis=0), 2 / period, axis=0)
    values = earth + drift[:, None] + anomaly * rng.normal(1, _GAIN_SIGMA, (count, 1))
    if settings.reads == "total":
        values = np.linalg.norm(values, axis=2, keepdims=True)
    channels = values.shape[1:]
    offset = rng.normal(0, _OFFSET_SIGMA, channels)
    values += offset + np.cumsum(rng.normal(0, _OFFSET_WALK * np.sqrt(period), values.shape), 0)
    sending = (t[:, None] + rng.uniform(0, 1, count)) % rng.uniform(0.9, 1.1, count) < _BURST_TIME
    values += sending[..., None] * settings.bursts * rng.uniform(0.4, 1.6, channels) * rng.choice([-1, 1], channels)
    values += rng.normal(0, settings.noise, values.shape)
    dead = rng.permutation(count - 1)[: settings.dead]
    values[:, dead] = values[0, dead]
    packet = (t / _PACKET_TIME).astype(int)
    epoch, sensor = np.nonzero((rng.random((packet[-1] + 1, count)) >= settings.lost)[packet])
    names = ["b"] if settings.reads == "total" else ["bx", "by", "bz"]
    fields = dict(zip(names, values[epoch, sensor].T.round(3), strict=True))
    return pd.DataFrame({"t": t[epoch], "sensor": sensor + 1} | fields)
