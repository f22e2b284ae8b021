"""Fixed-lag marginalisation: the Schur complement of the old variables o, as a prior on the kept ones k.

    Λ = Λ_kk − Λ_ko Λ_oo⁻¹ Λ_ok,     found in square-root form, by QR

GTSAM's own fixed-lag smoothers copy all values for every call of a Python factor. Here each window is an ordinary
problem, and the one before it hands over a `Marginal`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import gtsam
import numpy as np

from estimation.graph.batch import Term
from estimation.graph.problem import Problem
from estimation.graph.solution import Solution
from estimation.graph.variables import Variables, split_key
from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array, position_of, rotation_of
from factors.core.losses import LEAST_SQUARES
from factors.core.manifolds import POSE, ROTATION, Manifold

NAME = "marginal"


@dataclass(frozen=True)
class Marginal:
    """The cost |root · (x ⊖ origin) − target|² / 2. `slots` are the block and the index of each variable."""

    slots: tuple[tuple[str, int], ...]
    manifolds: tuple[Manifold, ...]
    origins: tuple[Array, ...]
    root: Array
    target: Array

    def add_to(self, problem: Problem) -> None:
        """A constant that no other family has brought into this window is carried along."""
        arguments: dict[str, object] = {"marginal": np.array([self], dtype=object)}
        for place, (name, index) in enumerate(self.slots):
            if name not in problem.blocks:
                problem.variables(name, self.manifolds[place], self.origins[place])
            arguments[f"x{place}"] = problem[name][index]
        problem.add_term(_term(self.manifolds), None, arguments)


def marginalise(solution: Solution, leaving: Mapping[str, int]) -> Marginal | None:
    """Eliminate the first so many variables of each block. In the result, the others count from zero again.

    Every factor on a leaving variable is used up, and must be left out of the next window.
    """
    problem, linear = solution.problem, solution._point.linearize(solution.graph)
    counts = np.array([leaving.get(name, 0) for name in problem.blocks])
    used = [
        np.any([slot.indices < counts[slot.block.number] for slot in batch.variables.values()], axis=0)
        | (batch.term.name == NAME)
        for batch in problem.batches
    ]
    rows = np.concatenate(used)
    held = {linear.at(row).keys()[0]: row for row in range(len(rows), linear.size())}
    graph = gtsam.GaussianFactorGraph()
    for row in np.flatnonzero(rows).tolist():
        graph.push_back(linear.at(row))
    keys = sorted(graph.keyVector())
    gone = [key for key in keys if split_key(key)[1] < counts[split_key(key)[0]]]
    for key in set(gone) & set(held):
        graph.push_back(linear.at(held[key]))
    if not (kept := sorted(set(keys) - set(gone))):
        return None
    if gone:
        graph = graph.eliminatePartialMultifrontal(gone, gtsam.EliminateQR)[1]
    blocks = list(problem.blocks.values())
    variables = [Variables(blocks[number], np.array([index])) for number, index in map(split_key, kept)]
    free = np.repeat([key not in held for key in kept], [one.block.manifold.dimension for one in variables])
    augmented = graph.augmentedJacobian(gtsam.Ordering(kept))[:, [*free, True]]
    dense = np.asarray(np.linalg.qr(augmented, mode="r"))[: free.sum()]
    variables = [one for one, key in zip(variables, kept, strict=True) if key not in held]
    return Marginal(
        tuple((one.block.name, int(one.indices[0] - counts[one.block.number])) for one in variables),
        tuple(one.block.manifold for one in variables),
        tuple(one.of(solution.state) for one in variables),
        dense[:, :-1],
        dense[:, -1],
    )


@cache
def _term(manifolds: tuple[Manifold, ...]) -> Term:
    variables = {f"x{place}": manifold for place, manifold in enumerate(manifolds)}
    return Term.of(Family(NAME, _residual, variables, (), {}, {"marginal": Data()}, {}, LEAST_SQUARES, native=False))


def _residual(marginal: Array, **values: Array) -> Linearized:
    """What the keyframes before the window said."""
    known: Marginal = marginal[0]
    residual, jacobians, start = -known.target, [], 0
    for manifold, origin, value in zip(known.manifolds, known.origins, values.values(), strict=True):
        columns = known.root[:, start : start + manifold.dimension]
        offset, by_value = _minus(manifold, value[0], origin[0])
        residual, start = residual + columns @ offset, start + manifold.dimension
        jacobians.append(columns if by_value is None else columns @ by_value)
    return residual[None], jacobians


def _minus(manifold: Manifold, value: Array, origin: Array) -> tuple[Array, Array | None]:
    """A value in the tangent space at the origin, with its Jacobian unless that is the identity."""
    if manifold not in (ROTATION, POSE):
        return value - origin, None
    relative = origin[:3, :3].T @ value[:3, :3]
    turn = gtsam.Rot3.Logmap(gtsam.Rot3(relative))
    if manifold == ROTATION:
        return turn, gtsam.Rot3.LogmapDerivative(turn)
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3], jacobian[3:, 3:] = gtsam.Rot3.LogmapDerivative(turn), relative
    return np.concatenate([turn, rotation_of(origin).T @ (position_of(value) - position_of(origin))]), jacobian
