"""Cubic Hermite interpolation between two keyframes: the cubic that meets both positions and both velocities."""

import numpy as np

from factors.core.geometry import Array

# Rows: weights of p, v·dt, p', v'·dt. Columns: powers of the share of the interval.
_BASIS = np.array([[1.0, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]])


def weights(elapsed: Array, dt: Array, derivative: int = 0) -> Array:
    """Per row, the four weights of (p, v, p', v') that give the position or one of its time derivatives."""
    coefficients = np.polynomial.polynomial.polyder(_BASIS.T, derivative)
    values = np.polynomial.polynomial.polyval(elapsed / dt, coefficients).T
    values[:, 1::2] *= dt[:, None]
    return values / dt[:, None] ** derivative


def blend(weight: Array, knots: Array) -> Array:
    """Apply `weights` to knots of shape (rows, 4, axes)."""
    return np.einsum("nk,nki->ni", weight, knots)
