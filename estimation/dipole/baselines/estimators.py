"""The paper's method and those that it compares with. docs/dipole.md lists where the paper had to be read."""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from estimation import progress
from estimation.dipole.baselines import imm
from estimation.dipole.baselines.gs_pso import Alarms, Swarm
from estimation.dipole.baselines.wavelet_denoising import anomalies
from estimation.dipole.network import Recording
from estimation.dipole.records import DipoleEstimate, States
from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity

_COASTING = 2.0  # s: a longer silence ends a track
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


class KalmanOptions(SwarmOptions):
    fix_sigma: Annotated[float, Quantity("", "Error of a fix per axis, in sensor spacings.")] = 0.3
    acceleration: Annotated[float, Quantity("m/s^2", "The process noise.")] = 10.0


class ImmOptions(KalmanOptions):
    turn_rate: Annotated[float, Quantity("rad/s", "Of the turning model; by default estimated.", -math.inf)] | None = (
        None
    )
    strong_tracking: bool = True
    """Without it, the plain IMM."""


def centroid(recording: Recording, recipe: Recipe[AlarmOptions]) -> DipoleEstimate:
    alarms = _alarms(recording, recipe.options)
    return DipoleEstimate(_fixes(recording, alarms, position=alarms.centroid()))


def total_field_matching(recording: Recording, recipe: Recipe[AlarmOptions]) -> DipoleEstimate:
    alarms = _alarms(recording, recipe.options)
    found = [part.matched(cells=41, levels=1) for part in _chunks(alarms)]
    position, size = map(np.concatenate, zip(*found, strict=True))
    return DipoleEstimate(_fixes(recording, alarms, position=position, strength=size))


def gs_pso(recording: Recording, recipe: Recipe[Any]) -> DipoleEstimate:
    options, network, rng = recipe.options, recording.network, np.random.default_rng(0)
    alarms, box = _alarms(recording, options), options.box * network.length
    swarm = Swarm(network.earth, box, options.widening, options.relative, options.particles, options.iterations)
    with progress.step("grid and swarm"):
        found = [swarm.refine(part, *part.matched(cells=11, levels=3), rng) for part in _chunks(alarms)]
    position, moment = map(np.concatenate, zip(*found, strict=True))
    return DipoleEstimate(_fixes(recording, alarms, position=position, moment=moment))


def gs_pso_kalman(recording: Recording, recipe: Recipe[KalmanOptions]) -> DipoleEstimate:
    return filtered(recording, gs_pso(recording, recipe).states, recipe.options)


def gs_pso_st_imm(recording: Recording, recipe: Recipe[ImmOptions]) -> DipoleEstimate:
    return filtered(recording, gs_pso(recording, recipe).states, recipe.options)


@progress.step("filtering")
def filtered(recording: Recording, fixes: States, options: KalmanOptions) -> DipoleEstimate:
    """Each track's fixes through the filter that the options belong to. It coasts over epochs without a fix."""
    return DipoleEstimate(
        States.joined([_filter(recording, fixes[fixes.track == one], options) for one in np.unique(fixes.track)])
    )


def _filter(recording: Recording, fixes: States, options: KalmanOptions) -> States:
    t = recording.t[(recording.t >= fixes.t[0]) & (recording.t <= fixes.t[-1])]
    latest, length = fixes[np.searchsorted(fixes.t, t, side="right") - 1], recording.network.length
    noise, several = (options.fix_sigma * length) ** 2 * np.eye(2), isinstance(options, ImmOptions)
    start = fixes.position[0, :2] @ imm.OBSERVED, np.diag([noise[0, 0], length**2] * 2 + [options.acceleration**2] * 2)
    if isinstance(options, ImmOptions):
        bank, given = (
            imm.Imm(*start, imm.FIRST_SHARES, imm.SWITCHING, strong=options.strong_tracking),
            options.turn_rate,
        )
    else:
        bank, given = imm.Imm(*start, np.ones(1), np.ones((1, 1)), strong=False), 0.0
    states, shares = [start[0]], [bank.shares]
    for row, dt in enumerate(np.diff(t), 1):
        transitions, noises = imm.models(dt, _turn_rate(bank) if given is None else given, options.acceleration)
        fix, count = latest.position[row, :2] if latest.t[row] == t[row] else None, len(bank.shares)
        bank.step(transitions[:count], noises[:count], fix, noise)
        states.append(bank.estimate()[0])
        shares.append(bank.shares)
    x, vx, y, vy, *_ = np.array(states).T
    found = replace(latest, t=t, position=np.column_stack([x, y, latest.position[:, 2]]))
    found = replace(found, velocity=np.column_stack([vx, vy, 0 * vx]))
    return replace(found, modes=np.pad(shares, ((0, 0), (0, 1)))) if several else found


def _turn_rate(bank: imm.Imm) -> float:
    """As the constant-acceleration model sees it."""
    _, vx, _, vy, ax, ay = bank.states[2]
    return float(np.clip((vx * ay - vy * ax) / (vx**2 + vy**2 + 1e-12), -1, 1))


def _alarms(recording: Recording, options: AlarmOptions) -> Alarms:
    with progress.step("preparing"):
        anomaly = anomalies(recording, options.wavelet_levels)
    alarms = Alarms.of(anomaly, recording.network, options.threshold, options.alarms, options.sensors)
    if len(alarms.epoch) == 0:
        progress.warn(f"at no time do {options.alarms} sensors exceed the threshold; lower `alarms` or `threshold`")
    return alarms


def _chunks(alarms: Alarms) -> list[Alarms]:
    return [alarms[start : start + _CHUNK] for start in range(0, max(len(alarms.epoch), 1), _CHUNK)]


def _fixes(recording: Recording, alarms: Alarms, **found: Array) -> States:
    t = recording.t[alarms.epoch]
    track = np.cumsum(np.diff(t, prepend=t[:1]) > max(_COASTING, 3 * recording.period))
    velocity = np.full((len(t), 3), np.nan)
    joined = np.flatnonzero(np.diff(track) == 0)
    velocity[joined + 1] = np.diff(found["position"], axis=0)[joined] / np.diff(t)[joined, None]
    return States.of(t, track, velocity=velocity, **found)
