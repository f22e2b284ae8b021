"""The five baselines and their options. docs/dipole.md lists where the paper had to be interpreted."""

import math
from dataclasses import replace
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field, model_validator

from estimation import progress
from estimation.dipole.baselines import imm
from estimation.dipole.baselines.gs_pso import AlarmedSensors, ParticleSwarm
from estimation.dipole.baselines.wavelet_denoising import anomalies
from estimation.dipole.records import DipoleEstimate, DipoleRecording, TargetStates
from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity

_MAX_COASTING = 2.0  # s: a longer time without a fix ends a track
_CHUNK = 200  # epochs searched at once


class AlarmOptions(Settings):
    threshold: Annotated[float, Quantity("nT", "The anomaly at which a sensor is alarmed.")] = 10.0
    alarms: int = Field(default=4, ge=1)
    """Alarmed sensors that a fix needs."""
    sensors: int = Field(default=4, ge=2)
    """How many of the strongest sensors make the fix."""
    wavelet_levels: int | None = Field(default=None, ge=0, le=10)
    """Depth of the wavelet packets; 0 for none. By default they are used if there are bursts, down to 0.6 Hz."""

    @model_validator(mode="after")
    def _alarms_are_used(self) -> "AlarmOptions":
        if self.alarms > self.sensors:
            raise ValueError("`alarms` exceeds `sensors`; raise `sensors` too")
        return self


class SwarmOptions(AlarmOptions):
    box: Annotated[float, Quantity("", "How far the swarm searches from the grid's fix, in sensor spacings.")] = 0.117
    widening: Annotated[float, Quantity("", "Widens the range of the moment's size, by logarithm.", None, 50)] = 1.0
    relative: Annotated[float, Quantity("", "Share of a reading taken as its noise; 0 weighs all alike.", 0)] = 0.0
    particles: int = Field(default=40, ge=2, le=1000)
    """The size of the swarm."""
    iterations: int = Field(default=60, ge=1)
    """Its steps."""


class FixFilterOptions(SwarmOptions):
    fix_sigma: Annotated[float, Quantity("", "Error of a fix per axis, in sensor spacings.")] = 0.3
    acceleration: Annotated[float, Quantity("m/s^2", "The process noise.")] = 10.0


class ImmOptions(FixFilterOptions):
    turn_rate: Annotated[float, Quantity("rad/s", "Of the turning model; by default estimated.", -math.inf)] | None = (
        None
    )
    strong_tracking: bool = True
    """Without it, the plain IMM."""


_SwarmOptions = TypeVar("_SwarmOptions", bound=SwarmOptions)


def centroid(recording: DipoleRecording, recipe: Recipe[AlarmOptions]) -> DipoleEstimate:
    alarms = _alarms(recording, recipe.options)
    return DipoleEstimate(_fixes_as_states(recording, alarms, position=alarms.centroid()))


def total_field_matching(recording: DipoleRecording, recipe: Recipe[AlarmOptions]) -> DipoleEstimate:
    alarms = _alarms(recording, recipe.options)
    found = [part.match_total_field(cells=41, levels=1) for part in _chunks(alarms)]
    position, size = map(np.concatenate, zip(*found, strict=True))
    return DipoleEstimate(_fixes_as_states(recording, alarms, position=position, strength=size))


def gs_pso(recording: DipoleRecording, recipe: Recipe[_SwarmOptions]) -> DipoleEstimate:
    options, network, rng = recipe.options, recording.network, np.random.default_rng(0)
    alarms, box = _alarms(recording, options), options.box * network.length
    swarm = ParticleSwarm(network.earth, box, options.widening, options.relative, options.particles, options.iterations)
    with progress.step("grid and swarm"):
        found = [swarm.refine(part, *part.match_total_field(cells=11, levels=3), rng) for part in _chunks(alarms)]
    position, moment = map(np.concatenate, zip(*found, strict=True))
    return DipoleEstimate(_fixes_as_states(recording, alarms, position=position, moment=moment))


def gs_pso_filtered(recording: DipoleRecording, recipe: Recipe[FixFilterOptions]) -> DipoleEstimate:
    return filter_fixes(recording, gs_pso(recording, recipe).states, recipe.options)


@progress.step("filtering")
def filter_fixes(recording: DipoleRecording, fixes: TargetStates, options: FixFilterOptions) -> DipoleEstimate:
    """Each track's fixes through the filter that the options belong to. It coasts over epochs without a fix."""
    tracks = [fixes[fixes.track == number] for number in np.unique(fixes.track)]
    return DipoleEstimate(TargetStates.joined([_filter_track(recording, track, options) for track in tracks]))


def _filter_track(recording: DipoleRecording, fixes: TargetStates, options: FixFilterOptions) -> TargetStates:
    t = recording.t[(recording.t >= fixes.t[0]) & (recording.t <= fixes.t[-1])]
    latest, length = fixes[np.searchsorted(fixes.t, t, side="right") - 1], recording.network.length
    noise = (options.fix_sigma * length) ** 2 * np.eye(2)
    covariance = np.diag([noise[0, 0], length**2] * 2 + [options.acceleration**2] * 2)
    start = fixes.position[0, :2] @ imm.OBSERVATION, covariance
    if isinstance(options, ImmOptions):
        bank = imm.ImmFilter(*start, imm.INITIAL_MODES, imm.SWITCHING, strong=options.strong_tracking)
    else:
        bank = imm.ImmFilter(*start, np.ones(1), np.ones((1, 1)), strong=False)
    turn_rate = options.turn_rate if isinstance(options, ImmOptions) else 0.0
    states, modes = [start[0]], [bank.modes]
    for row, dt in enumerate(np.diff(t), 1):
        rate = _estimate_turn_rate(bank) if turn_rate is None else turn_rate
        transitions, noises = imm.models(dt, rate, options.acceleration)
        fix, count = latest.position[row, :2] if latest.t[row] == t[row] else None, len(bank.modes)
        bank.step(transitions[:count], noises[:count], fix, noise)
        states.append(bank.estimate()[0])
        modes.append(bank.modes)
    x, vx, y, vy, *_ = np.array(states).T
    found = replace(latest, t=t, position=np.column_stack([x, y, latest.position[:, 2]]))
    found = replace(found, velocity=np.column_stack([vx, vy, 0 * vx]))
    return replace(found, modes=np.pad(modes, ((0, 0), (0, 1)))) if isinstance(options, ImmOptions) else found


def _estimate_turn_rate(bank: imm.ImmFilter) -> float:
    """As the constant-acceleration model sees it."""
    _, vx, _, vy, ax, ay = bank.states[2]
    return float(np.clip((vx * ay - vy * ax) / (vx**2 + vy**2 + 1e-12), -1, 1))


def _alarms(recording: DipoleRecording, options: AlarmOptions) -> AlarmedSensors:
    with progress.step("preparing"):
        anomaly = anomalies(recording, options.wavelet_levels)
    alarms = AlarmedSensors.of(anomaly, recording.network, options.threshold, options.alarms, options.sensors)
    if len(alarms.epoch) == 0:
        progress.warn(f"at no time do {options.alarms} sensors exceed the threshold; lower `alarms` or `threshold`")
    return alarms


def _chunks(alarms: AlarmedSensors) -> list[AlarmedSensors]:
    return [alarms[start : start + _CHUNK] for start in range(0, max(len(alarms.epoch), 1), _CHUNK)]


def _fixes_as_states(recording: DipoleRecording, alarms: AlarmedSensors, **found: Array) -> TargetStates:
    t = recording.t[alarms.epoch]
    track = np.cumsum(np.diff(t, prepend=t[:1]) > max(_MAX_COASTING, 3 * recording.period))
    velocity = np.full((len(t), 3), np.nan)
    joined = np.flatnonzero(np.diff(track) == 0)
    velocity[joined + 1] = np.diff(found["position"], axis=0)[joined] / np.diff(t)[joined, None]
    return TargetStates.of(t, track, velocity=velocity, **found)
