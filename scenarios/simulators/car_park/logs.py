"""One log of a drive, with the conditions that are drawn for it, and its truth."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from estimation.magnetic_map.records.fleet import StretchKind
from estimation.trajectory import interpolate, runs
from factors.core.geometry import Array, Mask
from scenarios.simulators.car_park import aiding, disturbances, handling
from scenarios.simulators.car_park.driving import Trip, add_bank, drive
from scenarios.simulators.car_park.settings import CarParkSimulation, DriveCondition
from scenarios.simulators.car_park.site import CarPark, dipole_field
from scenarios.simulators.car_park.streets import Approach, approach
from scenarios.simulators.vehicle import Motion, Phone

_INERTIAL, _MAGNETIC = ["ax", "ay", "az", "gx", "gy", "gz"], ["mx", "my", "mz"]
_FIELD_STEP = 0.1  # s between the points at which the field is computed
_PARKED_CARS = 40
_MIN_WALK = 4  # s


@dataclass(frozen=True)
class SimulatedLog:
    """`carried` is the phone's true motion at the `table`'s rows, and `kind` what goes on at each.

    `truth` has t, x, y, z and floor while the phone is in the car and inside the gate.
    """

    table: pd.DataFrame
    truth: pd.DataFrame
    carried: Motion
    kind: Array
    phone: Phone
    conditions: tuple[str, ...]

    def stretches(self) -> list[tuple[float, float, StretchKind]]:
        """Start, end and kind, in time order."""
        t = self.carried.t
        spans = [(*span, kind) for kind in np.unique(self.kind).tolist() for span in runs(self.kind == kind)]
        return sorted((float(t[first]), float(t[min(after, len(t) - 1)]), kind) for first, after, kind in spans)


@dataclass(frozen=True)
class _LogDraw:
    """The conditions that were drawn for one log. Each draws from a random stream of its own."""

    settings: CarParkSimulation
    seed: list[int]
    has_fixes: bool

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([*self.seed, _stream_number(name)])


def simulated_logs(park: CarPark, settings: CarParkSimulation, stream: int = 0) -> Iterator[SimulatedLog]:
    """Another `stream` gives other drives."""

    def chosen(name: str, share: float, among: int | list[int]) -> set[int]:
        """That share of the logs, and at least one unless it is zero."""
        rng = np.random.default_rng([settings.seed, stream, park.index, 0, _stream_number(name)])
        shuffled = rng.permutation(among)
        return set(shuffled[: max(int(share * len(shuffled) + 0.5), share > 0)].tolist())

    conditions = {name: one for name, one in settings if isinstance(one, DriveCondition)}
    having = {name: chosen(name, one.share, settings.drives) for name, one in conditions.items()}
    fixed = chosen("fixes", settings.street.fix_share, sorted(having["street"])) if settings.street else set()
    for number in range(settings.drives):
        own = settings.model_copy(update={name: None for name, numbers in having.items() if number not in numbers})
        draw = _LogDraw(own, [settings.seed, stream, park.index * settings.drives + number], number in fixed)
        yield _log(park, draw, leaving=bool(number % 2))


def _stream_number(name: str) -> int:
    return zlib.crc32(name.encode())


def _log(park: CarPark, draw: _LogDraw, *, leaving: bool) -> SimulatedLog:
    settings, rng = draw.settings, np.random.default_rng(draw.seed)
    street = approach(park, settings.street.length, draw.rng("street")) if settings.street else None
    corners = park.route(rng)[:: -1 if leaving else 1] @ park.turn.T
    trip = Trip(corners, leaving, street, settings.idling.duration if settings.idling else 0.0)
    phone = Phone.draw(rng)
    car, inside = drive(trip, settings.imu_rate, rng)
    car = add_bank(car, park) if settings.layout == "sloping" else car

    carried, kind, cabin_field = _in_the_car(phone, car, inside, draw)
    truth = _truth(park, car, carried, inside)
    in_car = np.ones(len(kind), bool)
    if settings.walking:
        carried, kind, in_car = _with_walk(carried, kind, car, leaving, draw)
        truth["t"] += carried.t[np.argmax(in_car)]

    field = _field(park, carried, kind != "street", street, rng)
    field[in_car] += cabin_field
    bare = replace(phone, mounting=np.eye(3), lever_arm=np.zeros(3))  # `carried` has both in it
    table = pd.DataFrame(bare.readings(carried, field, rng))
    _disturb(table, carried, kind, in_car, draw)
    table = table.assign(**_aiding(park, carried, kind, in_car, draw))
    conditions = tuple(name for name, one in settings if isinstance(one, DriveCondition))
    return SimulatedLog(table, truth, carried, kind, phone, conditions)


def _in_the_car(phone: Phone, car: Motion, inside: Mask, draw: _LogDraw) -> tuple[Motion, Array, Array]:
    """The phone's motion, the kind of each sample, and the car's changing field at the phone, in world axes."""
    (position, rotation), settings = phone.path(car), draw.settings
    carried, kind = replace(car, position=position, rotation=rotation), np.where(inside, "building", "street")
    field = np.zeros((len(car.t), 3))
    if remounting := settings.remounting:
        rng = draw.rng("remounting")
        start = _moment_under_way(car, inside, rng) - remounting.duration / 2
        carried = handling.remount(phone, car, start, start + remounting.duration, rng)
        moved = handling.ease((car.t - start) / remounting.duration)
        kind[(moved > 0) & (moved < 1)] = "handling"
        field += moved[:, None] * (car.rotation @ (remounting.iron * handling.direction(rng)))
    if settings.motor:
        field += disturbances.motor(car, settings.motor, draw.rng("motor"))
    return carried, kind, field


def _with_walk(carried: Motion, kind: Array, car: Motion, leaving: bool, draw: _LogDraw) -> tuple[Motion, Array, Mask]:
    """The longer motion, the kind of each sample, and those in the car."""
    assert draw.settings.walking
    rng, order = draw.rng("walking"), slice(None, None, -1 if leaving else 1)
    seconds = float(rng.integers(_MIN_WALK, int(draw.settings.walking.longest) + 1))
    carried = handling.with_walk(carried, car, seconds, leaving, rng)
    on_foot = np.where(carried.t[: len(carried.t) - len(kind)] < handling.PICKING_UP, "handling", "walking")
    return carried, np.concatenate([kind[order], on_foot])[order], (np.arange(len(carried.t)) < len(kind))[order]


def _moment_under_way(motion: Motion, inside: Mask, rng: np.random.Generator) -> float:
    return float(np.quantile(motion.t[inside & (motion.speed > 0.5)], rng.uniform(0.3, 0.7)))


def _truth(park: CarPark, car: Motion, carried: Motion, inside: Mask) -> pd.DataFrame:
    t = np.arange(1, car.t[-1] - 1, 0.5)
    t = t[np.interp(t, car.t, inside) == 1]
    truth = pd.DataFrame(interpolate(t, car.t, carried.position), columns=["x", "y", "z"])
    return truth.assign(t=t, floor=park.plan.floor(interpolate(t, car.t, car.position) @ park.turn))


def _field(park: CarPark, carried: Motion, inside: Mask, street: Approach | None, rng: np.random.Generator) -> Array:
    """The world's field along the phone's path, with the cars that are parked on this day."""
    t, position = carried.t, carried.position[inside]
    passed, angle = position[rng.integers(len(position), size=_PARKED_CARS)], rng.uniform(0, 2 * np.pi, _PARKED_CARS)
    cars = passed + 5 * np.column_stack([np.cos(angle), np.sin(angle), np.zeros(_PARKED_CARS)])
    cars = cars[cdist(cars, position[::20]).min(axis=1) > 4]
    sparse = np.arange(0, t[-1] + _FIELD_STEP, _FIELD_STEP)
    points = interpolate(sparse, t, carried.position)
    field = park.field(points, (cars, rng.normal(0, 250, cars.shape)))
    if street:
        pieces = np.array_split(points, len(points) // 1000 + 1)  # bounds the memory of a long street
        field += np.concatenate([dipole_field(piece, *street.steel) for piece in pieces])
    return interpolate(t, sparse, field)


def _disturb(table: pd.DataFrame, carried: Motion, kind: Array, in_car: Mask, draw: _LogDraw) -> None:
    t, settings = carried.t, draw.settings
    if settings.iron_step:
        rng = draw.rng("iron_step")
        moment = _moment_under_way(carried, kind != "street", rng)
        table[_MAGNETIC] += disturbances.iron_step(t, moment, settings.iron_step, rng)
    if settings.charger:
        table[_MAGNETIC] += in_car[:, None] * disturbances.charger(t, settings.charger, draw.rng("charger"))
    if settings.wander:
        table[_MAGNETIC] += disturbances.wander(t, settings.wander, draw.rng("wander"))
    if settings.idling:
        table[_INERTIAL] += in_car[:, None] * disturbances.engine(t, settings.idling, draw.rng("idling"))


def _aiding(park: CarPark, carried: Motion, kind: Array, in_car: Mask, draw: _LogDraw) -> dict[str, Array]:
    t, settings, columns = carried.t, draw.settings, {}
    if settings.barometer:
        height = carried.position[:, 2] + (park.origin.alt if park.origin else 0.0)
        columns["pressure"] = aiding.pressure(t, height, settings.barometer, draw.rng("barometer"))
    if settings.speed:
        columns["speed"] = aiding.speed(t, carried.speed, in_car, settings.speed, draw.rng("speed"))
    if settings.street and park.origin and draw.has_fixes:
        columns |= aiding.fixes(t, carried.position, kind == "street", park.origin, settings.street, draw.rng("fixes"))
    return columns
