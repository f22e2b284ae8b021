"""The sensors' part of the graph: offsets, drift and gains, and the readings that tie them to the targets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.track import PER_KEYFRAME, DipoleTrack, predict
from estimation.graph import Problem, Solution, Term
from estimation.graph.batch import Batch
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import SCALAR
from factors.dipole import readings, sensor_errors
from factors.dipole.marginal_prior import marginal_prior
from factors.dipole.readings import TARGET_DATA, TARGET_VARIABLES, superposition

_DRIFT_PERIOD, _MIN_DRIFT_EPOCHS = 1.0, 4  # s and epochs per drift variable
_QUIET_STRETCH, _OFFSET_STRETCH = 5, 20  # drift periods: per drift variable with no target, and per offset variable
_MIN_SNR, _MIN_SENSORS = 2.0, 7  # a sensor sees the target if it has this SNR, or is among so many strongest


@dataclass(frozen=True)
class BackgroundVariables:
    """Per epoch and channel: the index of its `offset` and `drift` variable, and the reading that those two explain.

    The variables are constant over stretches. What the initial value knows within a stretch is taken off the reading.
    """

    scene: MagneticScene
    starts: Indices
    offset: Indices
    drift: Indices
    reading: Array

    def solved(self, solution: Solution) -> MagneticScene:
        scene, initial = self.scene, solution.problem.initial
        moved = {name: solution[name] - initial[name] for name in ("offset", "drift")}
        offset = scene.offset + moved["offset"][self.offset, 0]
        drift = scene.drift + moved["drift"][self.drift[:, : scene.network.axes], 0]
        return replace(scene, offset=offset, drift=drift, gain=solution["gain"][:, 0])


@dataclass(frozen=True)
class ReadingFactors:
    """A batch of `dipole` factors, with the epoch (factors x readings) and the channel (factors x 1) of its rows."""

    batch: Batch
    epoch: Indices
    channel: Indices


def add_background(
    problem: Problem, scene: MagneticScene, tracks: list[DipoleTrack], *, known: bool = False
) -> BackgroundVariables:
    """Add the sensors' variables and priors. If the background is `known`, the offsets keep close to it."""
    tracked = np.zeros(len(scene.t), dtype=bool)
    for track in tracks:
        tracked[scene.between(track.start, track.stop)] = True
    tick = np.floor((scene.t - scene.t[0]) / max(_DRIFT_PERIOD, _MIN_DRIFT_EPOCHS * scene.period))
    starts = _run_starts(np.where(tracked, tick, tick // _QUIET_STRETCH * _QUIET_STRETCH))
    drifts, wanders = problem.uses(sensor_errors.dipole_drift), problem.uses(sensor_errors.dipole_offset_walk)
    offsets = problem.uses(sensor_errors.dipole_offset)
    drift = _add_random_walk(problem, "drift", scene.t, scene.drift, starts if drifts else starts[:1])
    stretches = _run_starts(tick // _OFFSET_STRETCH) if wanders and offsets and not known else starts[:1]
    offset = _add_random_walk(problem, "offset", scene.t, scene.offset, stretches)
    first, level = problem["offset"][offset[0]], problem["drift"][drift[0]]
    if known and offsets:
        arguments = {"value": first, "expected": first.of(problem.initial), "root": 2 / scene.floor[:, None, None]}
        problem.add_term(replace(Term.of(marginal_prior(1)), name="offset_memory"), None, arguments)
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
    return BackgroundVariables(scene, starts, offset, drift, np.nan_to_num(reading))


def add_readings(problem: Problem, background: BackgroundVariables, tracks: list[DipoleTrack]) -> list[ReadingFactors]:
    """A `dipole` factor for each slot and channel that sees a target; the other readings show the background.

    A slot is a run of epochs in which no target comes, goes, or passes to its next keyframe.
    """
    scene, network, term = background.scene, background.scene.network, problem.terms[readings.dipole.name]
    predicted = predict(scene, tracks)
    anomaly, unused, added = np.nan_to_num(scene.anomaly), scene.precision.copy(), []
    first_keyframe = np.cumsum([0, *(len(track.t) for track in tracks)])
    stretches = list(_slots_by_stretch(scene, tracks))
    width = max(int(np.diff(edges).max()) for _, edges in stretches)
    for present, edges in stretches:
        rows = edges[:-1, None] + np.arange(width)  # (slots, width): padded to the longest slot
        rows, inside = np.minimum(rows, edges[-1] - 1), (rows < edges[1:, None])[..., None]
        has_readings = (scene.precision[rows] * inside).any(axis=1)  # (slots, channels)
        slot, channel = np.nonzero(_sees_target(scene, predicted.magnitude[rows] * inside) & has_readings)
        if len(slot) == 0:
            continue
        cells, sensor = (rows[slot], channel[:, None]), network.sensor_of[channel]
        precision, centre = scene.precision[cells] * inside[slot, :, 0], (edges[:-1] + edges[1:] - 1)[slot] // 2
        np.multiply.at(unused, cells, precision == 0)  # no reading counts in a background factor as well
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
                row = first_keyframe[number] + keyframe if name in PER_KEYFRAME else number
                variables[f"{name}_{place}"] = problem[name][row]
            own = {"lag": scene.times[cells] - track.t[keyframe, None], "ground": network.ground}
            own |= {"size": np.array(track.size), "reach": np.array(track.reach)}
            data |= {f"{name}_{place}": own[name] for name in TARGET_DATA[track.shape]}
        form = superposition(tuple(tracks[number].shape for number in present))
        problem.add_term(replace(term, family=form), None, variables | data)
        added.append(ReadingFactors(problem.batches[-1], *cells))
    _add_background_means(problem, background, background.reading - predicted.value, unused**2)
    return added


def _add_background_means(problem: Problem, background: BackgroundVariables, reading: Array, weight: Array) -> None:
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


def _add_random_walk(problem: Problem, name: str, t: Array, guess: Array, starts: Indices) -> Indices:
    """A variable per stretch and column, each a step from the last. Returns the variable of each row and column."""
    columns, centres = guess.shape[1], series.block_means(t, starts)[0]
    variables = problem.variables(name, SCALAR, series.block_means(guess, starts)[0], np.repeat(centres, columns))
    if len(starts) > 1:
        family = sensor_errors.dipole_drift if name == "drift" else sensor_errors.dipole_offset_walk
        steps = {name: variables[:-columns], f"next_{name}": variables[columns:]}
        problem.add(family, None, dt=np.repeat(np.diff(centres), columns), **steps)
    return (np.searchsorted(starts, np.arange(len(t)), side="right") - 1)[:, None] * columns + np.arange(columns)


def _run_starts(labels: Array | Indices) -> Indices:
    return np.flatnonzero(np.diff(labels, prepend=np.nan))


def _slots_by_stretch(scene: MagneticScene, tracks: list[DipoleTrack]) -> Iterator[tuple[list[int], Indices]]:
    """For each stretch with the same targets: their numbers, and the first epoch of each slot and after the last."""
    spans = [scene.between(track.start, track.stop) for track in tracks]
    for start, stop in pairwise(sorted({end for span in spans for end in (span.start, span.stop)})):
        if present := [number for number, span in enumerate(spans) if span.start <= start < span.stop]:
            keyframes = sum(tracks[number].keyframe_of(scene.t[start:stop]) for number in present)
            yield present, np.append(start + _run_starts(np.asarray(keyframes)), stop)


def _sees_target(scene: MagneticScene, magnitude: Array) -> Mask:
    snr = magnitude.max(axis=1) / scene.floor
    rank = np.argsort(np.argsort(-scene.network.by_sensor(snr).max(axis=2), axis=1), axis=1)
    return ((snr > _MIN_SNR) | (rank[:, scene.network.sensor_of] < _MIN_SENSORS)) & scene.network.sensing
