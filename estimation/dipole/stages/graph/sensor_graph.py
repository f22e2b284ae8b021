"""The sensors' part of the graph: offsets, drift and gains, and the readings that tie them to the targets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.dipole.stages.graph.track import PER_KEYFRAME, Track, predict
from estimation.graph import Problem, Solution, Term
from estimation.graph.batch import Batch
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import SCALAR
from factors.dipole import readings, sensor_errors
from factors.dipole.marginal_prior import memory
from factors.dipole.superposition import TARGET_DATA, TARGET_VARIABLES, superposition

_DRIFT_PERIOD, _DRIFT_EPOCHS = 1.0, 4  # s, and the fewest epochs
_QUIET_STRETCH, _OFFSET_STRETCH = 5, 20  # drift periods: per drift variable with no target, and per offset variable
_FAINT, _NEAREST = 2.0, 7  # a sensor sees the target if its field exceeds so many sigmas, or it is among the nearest


@dataclass(frozen=True)
class Background:
    """Per epoch and channel: its `offset` and `drift` variable, and the reading that these two stand behind.

    The variables are constant over stretches. What the first guess knows within a stretch is taken off the reading.
    """

    scene: Scene
    starts: Indices
    offset: Indices
    drift: Indices
    reading: Array

    def solved(self, solution: Solution) -> Scene:
        scene, moved = (
            self.scene,
            {name: solution[name] - solution.problem.initial[name] for name in ("offset", "drift")},
        )
        offset = scene.offset + moved["offset"][self.offset, 0]
        drift = scene.drift + moved["drift"][self.drift[:, : scene.network.axes], 0]
        return replace(scene, offset=offset, drift=drift, gain=solution["gain"][:, 0])


@dataclass(frozen=True)
class Cells:
    """A batch of `dipole` factors, with the epoch (factors x readings) and the channel (factors x 1) of its rows."""

    batch: Batch
    epoch: Indices
    channel: Indices


def add_background(problem: Problem, scene: Scene, tracks: list[Track], *, known: bool = False) -> Background:
    """Add the sensors' variables and priors. If the background is `known`, the offsets keep close to it."""
    tracked = np.zeros(len(scene.t), dtype=bool)
    for track in tracks:
        tracked[scene.between(track.start, track.stop)] = True
    tick = np.floor((scene.t - scene.t[0]) / max(_DRIFT_PERIOD, _DRIFT_EPOCHS * scene.period))
    starts = _changes(np.where(tracked, tick, tick // _QUIET_STRETCH * _QUIET_STRETCH))
    drifts, wanders = problem.uses(sensor_errors.dipole_drift), problem.uses(sensor_errors.dipole_offset_walk)
    offsets = problem.uses(sensor_errors.dipole_offset)
    drift = _add_walk(problem, "drift", scene.t, scene.drift, starts if drifts else starts[:1])
    stretches = _changes(tick // _OFFSET_STRETCH) if wanders and offsets and not known else starts[:1]
    offset = _add_walk(problem, "offset", scene.t, scene.offset, stretches)
    first, level = problem["offset"][offset[0]], problem["drift"][drift[0]]
    if known and offsets:
        arguments = {"value": first, "expected": first.of(problem.initial), "root": 2 / scene.floor[:, None, None]}
        problem.add_term(replace(Term.of(memory(1)), name="offset_memory"), None, arguments)
    elif offsets:
        for variables in (first, level):
            problem.add(sensor_errors.dipole_offset, offset=variables, expected=variables.of(problem.initial)[:, 0])
    else:
        problem.hold(first)
    if not drifts:
        problem.hold(level)
    gain = problem.variables("gain", SCALAR, scene.gain)
    problem.add(sensor_errors.dipole_gain, gain=gain)
    if not problem.uses(sensor_errors.dipole_gain):
        problem.hold(gain)
    drift = np.tile(drift, len(scene.network.names))
    reading = scene.anomaly + problem.initial["offset"][offset, 0] + problem.initial["drift"][drift, 0]
    return Background(scene, starts, offset, drift, np.nan_to_num(reading))


def add_readings(problem: Problem, background: Background, tracks: list[Track]) -> list[Cells]:
    """A `dipole` factor for each slot and channel that sees a target; the other readings show the background.

    A slot is a run of epochs in which no target comes, goes, or passes to its next keyframe.
    """
    scene, network, term = background.scene, background.scene.network, problem.terms[readings.dipole.name]
    values, sizes = predict(scene, tracks)
    anomaly, left, added = np.nan_to_num(scene.anomaly), scene.precision.copy(), []
    firsts = np.cumsum([0, *(len(track.t) for track in tracks)])
    stretches = list(_stretches(scene, tracks))
    width = max(int(np.diff(edges).max()) for _, edges in stretches)
    for present, edges in stretches:
        rows = edges[:-1, None] + np.arange(width)
        rows, inside = np.minimum(rows, edges[-1] - 1), (rows < edges[1:, None])[..., None]
        slot, channel = np.nonzero(_seen(scene, sizes[rows] * inside) & (scene.precision[rows] * inside).any(axis=1))
        if len(slot) == 0:
            continue
        cells, sensor = (rows[slot], channel[:, None]), network.sensor_of[channel]
        precision, centre = scene.precision[cells] * inside[slot, :, 0], (edges[:-1] + edges[1:] - 1)[slot] // 2
        np.multiply.at(left, cells, precision == 0)
        variables = {"gain": problem["gain"][sensor]}
        data = {"reading": anomaly[cells], "precision": precision, "earth": network.earth}
        data |= {"sensor": network.position[sensor], "axis": network.axis[channel]}
        for name, index in (("offset", background.offset), ("drift", background.drift)):
            variables[name] = problem[name][index[centre, channel]]
            data["reading"] += variables[name].of(problem.initial)
        for place, number in enumerate(present):
            track = tracks[number]
            keyframe = track.keyframe_of(scene.t[centre])
            for name in TARGET_VARIABLES[track.shape]:
                variables[f"{name}_{place}"] = problem[name][
                    firsts[number] + keyframe if name in PER_KEYFRAME else number
                ]
            own = {"lag": scene.times[cells] - track.t[keyframe, None], "ground": network.ground}
            own |= {"size": np.array(track.size), "reach": np.array(track.reach)}
            data |= {f"{name}_{place}": own[name] for name in TARGET_DATA[track.shape]}
        form = superposition(tuple(tracks[number].shape for number in present))
        problem.add_term(replace(term, family=form), None, variables | data)
        added.append(Cells(problem.batches[-1], *cells))
    _add_means(problem, background, background.reading - values, left**2)
    return added


def _add_means(problem: Problem, background: Background, reading: Array, weight: Array) -> None:
    starts = background.starts
    information, sums = np.add.reduceat(weight, starts), np.add.reduceat(weight * reading, starts)
    block, channel = np.nonzero(information)
    if len(block):
        problem.add(
            sensor_errors.dipole_background,
            background.scene.t[starts[block]],
            offset=problem["offset"][background.offset[starts[block], channel]],
            drift=problem["drift"][background.drift[starts[block], channel]],
            reading=sums[block, channel] / information[block, channel],
            precision=np.sqrt(information[block, channel]),
        )


def _add_walk(problem: Problem, name: str, t: Array, guess: Array, starts: Indices) -> Indices:
    """A variable per stretch and column, each a step from the last. Returns the variable of each row and column."""
    columns, centres = guess.shape[1], series.block_means(t, starts)[0]
    variables = problem.variables(name, SCALAR, series.block_means(guess, starts)[0], np.repeat(centres, columns))
    if len(starts) > 1:
        family = sensor_errors.dipole_drift if name == "drift" else sensor_errors.dipole_offset_walk
        steps = {name: variables[:-columns], f"next_{name}": variables[columns:]}
        problem.add(family, None, dt=np.repeat(np.diff(centres), columns), **steps)
    return (np.searchsorted(starts, np.arange(len(t)), side="right") - 1)[:, None] * columns + np.arange(columns)


def _changes(labels: Array | Indices) -> Indices:
    return np.flatnonzero(np.diff(labels, prepend=np.nan))


def _stretches(scene: Scene, tracks: list[Track]) -> Iterator[tuple[list[int], Indices]]:
    """For each stretch with the same targets: their numbers, and the first epoch of each slot and after the last."""
    spans = [scene.between(track.start, track.stop) for track in tracks]
    for start, stop in pairwise(sorted({end for span in spans for end in (span.start, span.stop)})):
        if present := [number for number, span in enumerate(spans) if span.start <= start < span.stop]:
            keyframes = sum(tracks[number].keyframe_of(scene.t[start:stop]) for number in present)
            yield present, np.append(start + _changes(np.asarray(keyframes)), stop)


def _seen(scene: Scene, sizes: Array) -> Mask:
    strength = sizes.max(axis=1) / scene.floor
    rank = np.argsort(np.argsort(-scene.network.by_sensor(strength).max(axis=2), axis=1), axis=1)
    return ((strength > _FAINT) | (rank[:, scene.network.sensor_of] < _NEAREST)) & scene.network.listening
