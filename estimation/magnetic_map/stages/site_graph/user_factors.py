"""Joins a user's own families to the site's graph.

A family belongs there if it has the argument `site_pose`: the phone's pose in the map's frame. Any other joins each
drive's own graph, before the drives are matched.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from estimation import progress
from estimation.graph import Problem, Variables
from estimation.magnetic_map.options import MatchingOptions
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.method import Recipe
from estimation.numerics.columns import groups
from estimation.trajectory import interpolate_rotations
from estimation.user_graph import Attachment
from estimation.user_graph.attaching import SITE_POSE, add_unknowns
from factors.core.declaration import Data, Family, FamilyError, Linearized
from factors.core.geometry import Array, Indices, about_up, exp, poses, right_jacobian, rotate, rotation_of
from factors.core.manifolds import POSE
from factors.magnetic_map import site


def joins_site(attachment: Attachment) -> bool:
    return SITE_POSE in attachment.term.family.variables


def per_drive(recipe: Recipe[MatchingOptions]) -> Recipe[MatchingOptions]:
    """The recipe for dead reckoning."""
    return replace(recipe, attachments=[one for one in recipe.attachments if not joins_site(one)])


def attach_to_site(problem: Problem, states: DriveStates, recipe: Recipe[MatchingOptions]) -> bool:
    """One factor per row of the family's table, at that row's drive and time; without a table, one per keyframe inside.

    Returns whether there are any.
    """
    before = len(problem.batches)
    for attachment in filter(joins_site, recipe.attachments):
        term, family = attachment.term, attachment.term.family
        unsupported = family.variables.keys() - family.unknowns.keys() - {SITE_POSE}
        if unsupported or family.variables[SITE_POSE] != POSE:
            allowed = "`site_pose: Pose` and any `Unknown`"
            raise FamilyError(f"factor '{term.name}': on the site, the variables are {allowed}")
        drive, t, columns = _factor_times(attachment, states)
        if not len(drive):
            progress.warn(f"factor '{term.name}' is not used: no row of its table falls in a drive of this car park")
            continue
        if attachment.mode == "nearest":
            progress.warn(f"factor '{term.name}': `attach` does nothing here, since each row joins at its own time")
        add_unknowns(problem, term)
        arguments: dict[str, Variables | Array] = {name: problem[name] for name in family.unknowns}
        arguments |= {name: problem[name][drive] for name in ("placement", "shape")}
        arguments |= {name: columns[name] for name in family.data} | _reckoned_data(states, drive, t)
        problem.add_term(replace(term, family=_on_site(family)), t, arguments)
    return len(problem.batches) > before


def _factor_times(attachment: Attachment, states: DriveStates) -> tuple[Indices, Array, Mapping[str, Array]]:
    if (table := attachment.table) is None:
        times = [track.t[(track.t >= track.inside[0]) & (track.t <= track.inside[1])] for track in states.reckoned]
        return np.repeat(np.arange(len(times)), list(map(len, times))), np.concatenate(times), {}
    drive = states.drive_at(table["drive"], table["t"])
    return drive[drive >= 0], table["t"][drive >= 0], {name: column[drive >= 0] for name, column in table.items()}


def _reckoned_data(states: DriveStates, drive: Indices, t: Array) -> dict[str, Array]:
    rotation, modes = np.empty((len(t), 3, 3)), np.empty((len(t), 6, site.MODES))
    for number, rows in groups(drive):
        track = states.reckoned[number]
        rotation[rows] = interpolate_rotations(t[rows], track.t, rotation_of(track.pose))
        modes[rows] = track.modes_at(t[rows])
    return {"_rotation": rotation, "_point": states.points(drive, t)["point"], "_modes": modes}


def _on_site(family: Family) -> Family:
    variables = {"placement": site.PLACEMENT, "shape": site.SHAPE}
    variables |= {name: family.variables[name] for name in family.unknowns}
    data = {**family.data, "_rotation": Data(3, 3), "_point": Data(3), "_modes": Data(6, site.MODES)}
    return replace(family, function=_ChainRule(family), variables=variables, data=data)


@dataclass(frozen=True)
class _ChainRule:
    """A family on `site_pose`, as one on the placement and the shape that this pose follows from."""

    family: Family

    def __call__(
        self, placement: Array, shape: Array, _rotation: Array, _point: Array, _modes: Array, **others: Array
    ) -> Linearized:
        position, by_placement, by_shape = site.deform(placement, shape, _point, _modes[:, 3:])
        turn = rotate(_modes[:, :3], shape)
        rotation = about_up(placement[:, 0]) @ exp(turn) @ _rotation
        values = {SITE_POSE: poses(rotation, position)} | {name: others.pop(name) for name in self.family.unknowns}
        residual, jacobians = self.family.linearize(values, others)
        by_name = dict(zip(self.family.variables, jacobians, strict=True))
        by_turn, by_position = by_name[SITE_POSE][:, :, :3], by_name[SITE_POSE][:, :, 3:] @ rotation.mT
        by_placement = by_position @ by_placement
        by_placement[:, :, 0] += rotate(by_turn, rotation[:, 2])
        by_shape = by_position @ by_shape + by_turn @ _rotation.mT @ right_jacobian(turn) @ _modes[:, :3]
        return residual, [by_placement, by_shape, *(by_name[name] for name in self.family.unknowns)]
