"""A Manhattan-world pose graph: a robot on a grid of streets that closes a loop wherever it has been before."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from factors.core.geometry import Array, Indices, about_up, poses
from factors.core.kinds import KINDS
from factors.core.manifolds import POSE, POSE2
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.files.writers import write_csv

_BLOCK = 5  # steps of a metre from one junction to the next
_DISTRICT = 500  # steps that the robot spends in one district, before it moves on east
_SIDE = 4  # blocks along a district's side


class PoseGraphSimulation(Settings):
    """A simulated pose graph."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    poses: int = Field(default=500, ge=10, le=5_000_000)
    """The length of the path, in steps of a metre. The map grows with it."""
    space: Literal[2, 3] = 2
    """Planar or spatial poses."""
    position_sigma: Annotated[float, Quantity("m", "Noise of each edge's shift.")] = 0.03
    angle_sigma: Annotated[float, Quantity("rad", "Noise of each edge's turn.")] = 0.005
    false_loops: Annotated[float, Quantity("", "False loops to add, per true one.", 0, 100)] = 0.0


def write_pose_graph(settings: PoseGraphSimulation, folder: Path) -> None:
    rng, kind = np.random.default_rng(settings.seed), KINDS[f"pose{settings.space}"]
    place, yaw = _manhattan_walk(settings.poses, rng)
    truth = np.column_stack([place, yaw])
    if settings.space == 3:
        truth = poses(about_up(yaw), np.column_stack([place, np.sin(place @ [0.2, 0.1])]))
    manifold, loops = POSE2 if settings.space == 2 else POSE, _loop_closures(place)
    ends = np.vstack([np.column_stack([np.arange(len(yaw) - 1), np.arange(1, len(yaw))]), loops])
    sigmas = np.array([settings.angle_sigma if axis.unit == "rad" else settings.position_sigma for axis in kind.axes])
    noise = rng.normal(size=(len(ends), len(sigmas))) * sigmas[kind.tangent_order]
    measured = manifold.retract(manifold.between(truth[ends[:, 0]], truth[ends[:, 1]]), noise)
    # A false loop says of two random poses what a true one said of its own.
    count = round(settings.false_loops * len(loops))
    firsts = rng.integers(len(yaw) - 3, size=count)
    false = np.column_stack([firsts, rng.integers(firsts + 2, len(yaw))])
    copied = rng.integers(len(yaw) - 1, max(len(ends), len(yaw)), count)
    ends, measured = np.vstack([ends, false]), np.concatenate([measured, measured[copied]])
    information = " ".join(f"{value:g}" for value in np.diag(sigmas**-2)[np.triu_indices(len(sigmas))])
    rows = np.hstack([ends, kind.to_rows(measured)])
    form = " ".join(["EDGE_SE2" if settings.space == 2 else "EDGE_SE3:QUAT", "%d %d", *["%.7f"] * (rows.shape[1] - 2)])
    np.savetxt(folder / "graph.g2o", rows, fmt=f"{form} {information}")
    columns = dict(zip((axis.name for axis in kind.columns), kind.to_rows(truth).T, strict=True))
    write_csv(pd.DataFrame({"id": np.arange(len(yaw)), **columns}), folder / "truth.csv")


def _manhattan_walk(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """From junction to junction, never straight back, inside a district that moves east."""
    junction, heading, headings = 0j, 1 + 0j, []
    for step in range(0, count, _BLOCK):
        west = step // _DISTRICT * _SIDE
        choices = [one for one in heading * np.array([1, 1j, -1j]) if 0 <= (junction + one).imag <= _SIDE]
        inside = [one for one in choices if west <= (junction + one).real <= west + _SIDE]
        heading = rng.choice(inside) if inside else max(choices, key=lambda one: one.real)
        junction += heading
        headings += [heading] * _BLOCK
    steps = np.array(headings[:count])
    place = np.cumsum(steps) - steps
    return np.column_stack([place.real, place.imag]), np.angle(steps)


def _loop_closures(place: Array) -> Indices:
    """Each pose that is where an earlier one was, with the latest of those."""
    order = np.lexsort([np.arange(len(place)), *place.T])
    again = (place[order[1:]] == place[order[:-1]]).all(axis=1)
    loops = np.column_stack([order[:-1][again], order[1:][again]])
    return loops[np.argsort(loops[:, 1])]
