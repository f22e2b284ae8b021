"""The targets' part of the graph. All tracks share each block of variables; `own` is one track's part of each."""

from dataclasses import replace

import numpy as np

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.graph.track import PER_KEYFRAME, DipoleTrack
from estimation.graph import Problem, Solution, Variables
from factors.core.manifolds import SCALAR, VECTOR3
from factors.dipole import magnetisation, target_motion, vehicle_motion

_STATES = PER_KEYFRAME[1:]
_MOTION = ("position", "velocity", "acceleration")
_VAGUE_SIGMA, _HEIGHT_SIGMA = 10.0, 0.05  # length scales, of the prior on a position


def add_targets(problem: Problem, network: SensorNetwork, tracks: list[DipoleTrack], *, moments: bool = False) -> None:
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
            _add_vehicle(problem, network, track, own)
            if moments:
                tied = {name: own[name] for name in ("moment", "heading", "body")}
                linearised_at = {"angle": track.heading[:, 0], "usual": track.body, "size": track.size}
                problem.add(magnetisation.dipole_magnetisation, None, ground=network.ground, **tied, **linearised_at)
        else:
            _add_point(problem, network, track, own)


def rows_of(tracks: list[DipoleTrack]) -> list[slice]:
    """Each track's keyframes among all."""
    stops = np.cumsum([len(track.t) for track in tracks]).tolist()
    return [slice(stop - len(track.t), stop) for track, stop in zip(tracks, stops, strict=True)]


def read_tracks(solution: Solution, network: SensorNetwork, tracks: list[DipoleTrack]) -> list[DipoleTrack]:
    """The tracks at the solution's values."""
    found = []
    for number, (track, rows) in enumerate(zip(tracks, rows_of(tracks), strict=True)):
        states = {name: solution[name][rows] for name in _STATES}
        states |= {name: solution[name][number] for name in ("body", "extent")}
        found.append(replace(track, **states).with_body_moments(network))  # type: ignore[arg-type]
    return found


def _consecutive(own: dict[str, Variables], *names: str) -> dict[str, Variables]:
    return {name: own[name][:-1] for name in names} | {f"next_{name}": own[name][1:] for name in names}


def _add_motion(problem: Problem, network: SensorNetwork, track: DipoleTrack, own: dict[str, Variables]) -> None:
    length, speed = network.length, track.speed
    scale = track.roughness if track.kind == "vehicle" else track.motion_scale
    unit = speed**2 / length * np.sqrt(speed / length) * scale
    problem.add(target_motion.dipole_motion, None, dt=np.diff(track.t), unit=unit, **_consecutive(own, *_MOTION))
    sigma = length * np.array([_VAGUE_SIGMA, _VAGUE_SIGMA, _HEIGHT_SIGMA if track.grounded else _VAGUE_SIGMA])
    up = network.ground[:, 2]
    guess = track.position - track.grounded * np.outer((track.position - network.centre) @ up, up)
    bounds = {"guess": guess, "root": (network.ground / sigma).T, "speed": speed, "length": length}
    problem.add(target_motion.dipole_bounds, None, **{name: own[name] for name in _MOTION}, **bounds)
    if track.mode_prior is not None:
        problem.add(target_motion.dipole_manoeuvre, acceleration=own["acceleration"], root=track.mode_prior)


def _add_point(problem: Problem, network: SensorNetwork, track: DipoleTrack, own: dict[str, Variables]) -> None:
    unit = track.size * np.sqrt(np.diff(track.t) * track.speed / network.length)
    problem.add(target_motion.dipole_moment_walk, None, unit=unit, **_consecutive(own, "moment"))
    if track.kind == "magnet":
        problem.add(target_motion.dipole_magnet, moment=own["moment"], strength=own["strength"], size=track.size)


def _add_vehicle(problem: Problem, network: SensorNetwork, track: DipoleTrack, own: dict[str, Variables]) -> None:
    length, speed, ground, dt = network.length, track.speed, network.ground, np.diff(track.t)
    step_scale, heading_steps = track.motion_scale * np.sqrt(dt * speed / length), _consecutive(own, "heading")
    problem.add(magnetisation.dipole_body, body=own["body"], turning=track.turning)
    problem.add(magnetisation.dipole_extent, extent=own["extent"])
    if not problem.uses(magnetisation.dipole_extent):
        problem.hold(own["extent"])
    if track.reach:
        problem.add(magnetisation.dipole_axle, body=own["body"], reach=track.reach / length)
    rolling = {"velocity": own["velocity"], "speed": speed, "length": length, "grade": track.grade * track.motion_scale}
    problem.add(vehicle_motion.dipole_wheels, None, heading=own["heading"], body=own["body"], ground=ground, **rolling)
    problem.add(vehicle_motion.dipole_heading, None, dt=dt, length=length, **heading_steps)
    problem.add(vehicle_motion.dipole_steering, None, unit=step_scale / length, **heading_steps)
    steps = _consecutive(own, "acceleration", "heading")
    problem.add(vehicle_motion.dipole_throttle, None, ground=ground, unit=step_scale * speed**2 / length, **steps)
