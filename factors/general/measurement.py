"""The two residuals that all general-purpose families share: a value against its measurement, and a relative one.

Both are whitened by `root`, an upper triangular square root of the measurement's information.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated

import gtsam
import numpy as np

from factors.core.declaration import Data, Family, Linearized, factor
from factors.core.geometry import Array, rotate
from factors.core.manifolds import POSE, POSE2, Manifold, Rigid

_BETWEEN_FACTORS = {POSE2: gtsam.BetweenFactorPose2, POSE: gtsam.BetweenFactorPose3}


def _element(manifold: Manifold) -> Data:
    def example(rng: np.random.Generator, count: int) -> Array:
        return manifold.exp(rng.normal(0, 0.4, (count, manifold.dimension)))

    return Data(*manifold.origin(1).shape[1:], example=example)


def _root(size: int) -> Data:
    return Data(size, size, example=lambda rng, count: np.triu(rng.uniform(0.5, 1.5, (count, size, size))))


def difference(manifold: Manifold, value: Array, measured: Array) -> tuple[Array, Array]:
    """How far a value is from its measurement, and the Jacobian by the value. A pose's shift is in world axes."""
    if not isinstance(manifold, Rigid):
        error = manifold.log(manifold.between(measured, value))
        return error, manifold.log_jacobian(error)
    turn, shift, size = manifold.turn, manifold.shift, manifold.dimension
    error, jacobian = np.empty((len(value), size)), np.zeros((len(value), size, size))
    attitudes = manifold.attitude(value), manifold.attitude(measured)
    error[:, turn], jacobian[:, turn, turn] = difference(manifold.attitudes, *attitudes)
    error[:, shift] = manifold.position(value) - manifold.position(measured)
    jacobian[:, shift, shift] = manifold.rotation(value)
    return error, jacobian


@cache
def measurement(manifold: Manifold) -> Family:
    @factor
    def measured_value(
        value: Annotated[Array, manifold],
        measured: Annotated[Array, _element(manifold)],
        root: Annotated[Array, _root(manifold.dimension)],
    ) -> Linearized:
        """r = root · (value ⊖ measured)"""
        error, jacobian = difference(manifold, value, measured)
        return rotate(root, error), [root @ jacobian]

    return measured_value


@cache
def relative_measurement(manifold: Manifold) -> Family:
    """For poses, this is GTSAM's `BetweenFactor`."""

    @factor
    def measured_change(
        first: Annotated[Array, manifold],
        second: Annotated[Array, manifold],
        measured: Annotated[Array, _element(manifold)],
        root: Annotated[Array, _root(manifold.dimension)],
    ) -> Linearized:
        """r = root · log(measured⁻¹ ∘ first⁻¹ ∘ second)"""
        relative = manifold.between(first, second)
        error = manifold.log(manifold.between(measured, relative))
        by_second = root @ manifold.log_jacobian(error)
        return rotate(root, error), [-by_second @ manifold.adjoint(manifold.inverse(relative)), by_second]

    def twin(
        first: Sequence[int], second: Sequence[int], measured: Array, root: Array
    ) -> Iterator[gtsam.NonlinearFactor]:
        between, to_gtsam = _BETWEEN_FACTORS[manifold], manifold.to_gtsam  # type: ignore[index]
        gaussian = gtsam.noiseModel.Gaussian.SqrtInformation
        for key, other, value, matrix in zip(first, second, measured, root, strict=True):
            yield between(key, other, to_gtsam(value), gaussian(matrix))

    return replace(measured_change, twin=twin if manifold in _BETWEEN_FACTORS else None)


def diagonal_root(sigmas: Array) -> Array:
    """The `root` of independent errors, from rows of their sigmas."""
    return np.eye(sigmas.shape[-1]) / sigmas[..., None]


def root_of(information: Array) -> Array:
    return np.linalg.cholesky(information).mT
