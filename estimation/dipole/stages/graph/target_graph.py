"""The targets' part of the graph. All tracks share each block of variables, one after another."""

from dataclasses import replace

import numpy as np

from estimation.dipole.network import Network
from estimation.dipole.stages.graph.track import PER_KEYFRAME, Track
from estimation.graph import Problem, Solution, Variables
from factors.core.manifolds import SCALAR, VECTOR3
from factors.dipole import magnetisation, target_motion, vehicle_motion

VEHICLE_FAMILIES = (
    target_motion.dipole_motion,
    magnetisation.dipole_body,
    vehicle_motion.dipole_wheels,
    vehicle_motion.dipole_heading,
)
_STATES = PER_KEYFRAME[1:]
_MOTION = ("position", "velocity", "acceleration")
_ANYWHERE, _NEAR_GROUND = 10.0, 0.05  # lengths


def add_targets(problem: Problem, network: Network, tracks: list[Track], *, moments: bool = False) -> None:
    """Add the variables and all that is assumed of them. Vehicles' moments join the graph only if `moments`."""
    times = np.concatenate([track.t for track in tracks])
    for name in _STATES:
        problem.variables(name, VECTOR3, np.concatenate([getattr(track, name) for track in tracks]), times)
    problem.variables("body", magnetisation.BODY, [track.body for track in tracks])
    problem.variables("extent", magnetisation.EXTENT, [track.extent for track in tracks])
    problem.variables("strength", SCALAR, [np.median(np.linalg.norm(track.moment, axis=1)) for track in tracks])
    for number, (track, rows) in enumerate(zip(tracks, rows_of(tracks), strict=True)):
        own = {name: problem[name][rows] for name in _STATES}
        own |= {name: problem[name][number] for name in ("body", "extent", "strength")}
        _add_motion(problem, network, track, own)
        if track.kind == "vehicle":
            _add_vehicle(problem, network, track, own, moments)
        else:
            _add_point(problem, network, track, own)


def rows_of(tracks: list[Track]) -> list[slice]:
    """Each track's keyframes among all."""
    stops = np.cumsum([len(track.t) for track in tracks]).tolist()
    return [slice(stop - len(track.t), stop) for track, stop in zip(tracks, stops, strict=True)]


def solved(solution: Solution, network: Network, tracks: list[Track]) -> list[Track]:
    found = []
    for number, (track, rows) in enumerate(zip(tracks, rows_of(tracks), strict=True)):
        states = {name: solution[name][rows] for name in _STATES}
        states |= {name: solution[name][number] for name in ("body", "extent")}
        found.append(replace(track, **states).magnetised(network))  # type: ignore[arg-type]
    return found


def _steps(own: dict[str, Variables], *names: str) -> dict[str, Variables]:
    return {name: own[name][:-1] for name in names} | {f"next_{name}": own[name][1:] for name in names}


def _add_motion(problem: Problem, network: Network, track: Track, own: dict[str, Variables]) -> None:
    length, speed = network.length, track.speed
    unit = speed**2 / length * np.sqrt(speed / length) * (track.roughness if track.kind == "vehicle" else track.agility)
    problem.add(target_motion.dipole_motion, None, dt=np.diff(track.t), unit=unit, **_steps(own, *_MOTION))
    spread = length * np.array([_ANYWHERE, _ANYWHERE, _NEAR_GROUND if track.grounded else _ANYWHERE])
    up = network.ground[:, 2]
    guess = track.position - track.grounded * np.outer((track.position - network.centre) @ up, up)
    bounds = {"guess": guess, "root": (network.ground / spread).T, "speed": speed, "length": length}
    problem.add(target_motion.dipole_bounds, None, **{name: own[name] for name in _MOTION}, **bounds)
    if track.calm is not None:
        problem.add(target_motion.dipole_manoeuvre, acceleration=own["acceleration"], root=track.calm)


def _add_point(problem: Problem, network: Network, track: Track, own: dict[str, Variables]) -> None:
    unit = track.size * np.sqrt(np.diff(track.t) * track.speed / network.length)
    problem.add(target_motion.dipole_moment_walk, None, unit=unit, **_steps(own, "moment"))
    if track.kind == "magnet":
        problem.add(target_motion.dipole_magnet, moment=own["moment"], strength=own["strength"], size=track.size)


def _add_vehicle(problem: Problem, network: Network, track: Track, own: dict[str, Variables], moments: bool) -> None:
    length, speed, ground, dt = network.length, track.speed, network.ground, np.diff(track.t)
    root, turning = track.agility * np.sqrt(dt * speed / length), _steps(own, "heading")
    pointing = {"heading": own["heading"], "body": own["body"], "ground": ground}
    problem.add(magnetisation.dipole_body, body=own["body"], turning=track.turning)
    problem.add(magnetisation.dipole_extent, extent=own["extent"])
    if not problem.uses(magnetisation.dipole_extent):
        problem.hold(own["extent"])
    if track.reach:
        problem.add(magnetisation.dipole_axle, body=own["body"], reach=track.reach / length)
    rolling = {"velocity": own["velocity"], "speed": speed, "length": length, "grade": track.grade * track.agility}
    problem.add(vehicle_motion.dipole_wheels, None, **pointing, **rolling)
    problem.add(vehicle_motion.dipole_heading, None, dt=dt, length=length, **turning)
    problem.add(vehicle_motion.dipole_steering, None, unit=root / length, **turning)
    pedals = _steps(own, "acceleration", "heading")
    problem.add(vehicle_motion.dipole_throttle, None, ground=ground, unit=root * speed**2 / length, **pedals)
    if moments:
        about = {"angle": track.heading[:, 0], "usual": track.body, "size": track.size}
        problem.add(magnetisation.dipole_magnetisation, None, moment=own["moment"], **about, **pointing)
