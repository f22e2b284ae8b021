"""Penalised least squares of the field's B-splines (P-splines), with the paths taken as known.

    (Aᵀ W A + Λ) c = Aᵀ W (m − mean field)

A is the splines' design matrix, W holds IRLS weights under a Cauchy loss, and Λ is a smoothness prior on the nodes c.
"""

from math import comb
from operator import mul

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from estimation.graph.normal_equations import factorise
from estimation.magnetic_map.options import FieldSettings, MapOptions
from estimation.magnetic_map.records.field_map import FieldMap, design
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.spline_grid import SplineGrid
from estimation.method import Recipe
from factors.core.geometry import Array, Indices
from factors.magnetic_map.site_field import DIFFERENCES, difference_stencils

USUAL_MISFIT = 1.5  # µT per axis
_DRAWS = 32  # Monte Carlo samples of the error; a sigma is then good to an eighth
_HEIGHT_SIGMA, _HEIGHT_CURVATURE = 0.15, 0.05  # m, and m per cell²
_IRLS_ROUNDS = 2


def _prior_weights(spacing: float, settings: FieldSettings) -> Array:
    """Of the squared differences of order 0 to 3, for the potential and the vertical field: a Matérn spectrum."""
    cells = settings.correlation_length / spacing
    potential, vertical = np.array([0.1 / cells**4, 1 / cells**2, 2, cells**2]), [1 / cells**2, 2, cells**2, 0]
    return np.column_stack([potential / 2, vertical]) / (4 * np.pi * settings.variation**2)  # (orders, splines)


def prior_information(grid: SplineGrid, settings: FieldSettings) -> sparse.csc_array:
    """Λ, on the potential's nodes and then the vertical field's."""
    rough = [grid.roughness(order) for order in range(4)]
    parts = [sum(map(mul, weights, rough)) for weights in _prior_weights(grid.spacing, settings).T]
    return sparse.block_diag(parts, format="csc")


def prior_factors(grid: SplineGrid, settings: FieldSettings) -> tuple[Indices, Array]:
    """The same prior as the `field_prior` family takes it: each node's square, and the gains of its differences."""
    square, weights = grid.onwards(4), _prior_weights(grid.spacing, settings)
    complete = (square < 0) @ (difference_stencils() != 0).T == 0  # (nodes, differences): no node is missing
    gain = np.sqrt([comb(east + north, east) * weights[east + north] for east, north in DIFFERENCES])
    return square, complete[:, :, None] * gain


def fit_field(sequences: Sequences, floors: Floors, sigma: float, settings: FieldSettings) -> FieldMap:
    """Fit the splines to one reading per metre, with the paths taken as known."""
    rows = sequences.each_metre()
    position, mean = sequences.position[rows], sequences.field[rows].mean(axis=0)
    layer = floors.layer(position)
    grid = SplineGrid.around(position, layer, settings.spacing)
    matrix, prior = design(grid, position, layer), prior_information(grid, settings)
    target, weight = (sequences.field[rows] - mean).ravel(), np.full(3 * len(rows), sigma**-2)
    for _ in range(_IRLS_ROUNDS):
        weighted = matrix.T @ sparse.diags_array(weight)
        factors = factorise(weighted @ matrix + prior)
        solved = factors.solve(weighted @ target)
        misfit = np.sum((matrix @ solved - target).reshape(-1, 3) ** 2, axis=1) / sigma**2
        weight = np.repeat(sigma**-2 / (1 + misfit / 9), 3)
    return field_map_of(grid, floors, mean, solved.reshape(2, -1).T, (np.zeros((3, 1)), error_draws(factors)), position)


def field_map_of(
    grid: SplineGrid, floors: Floors, mean: Array, coefficients: Array, errors: tuple[Array, Array], driven: Array
) -> FieldMap:
    """Add the sigmas, from draws of the mean's and the nodes' `errors`, and the surface that was `driven`."""
    layer, nodes = grid.nodes()
    error = errors[0] + (design(grid, nodes + 1e-6, layer) @ errors[1]).reshape(len(grid), 3, -1)  # (nodes, 3, draws)
    sigma = np.sqrt(np.mean(error**2, axis=2))
    value, middle = grid.basis(driven, floors.layer(driven)), driven[:, 2].mean()
    smoothness = grid.roughness(2) / _HEIGHT_CURVATURE**2 + 1e-2 * grid.roughness(1) + 1e-8 * grid.roughness(0)
    target = value.T @ (driven[:, 2] - middle) / _HEIGHT_SIGMA**2
    height = middle + factorise(value.T @ value / _HEIGHT_SIGMA**2 + smoothness).solve(target)
    return FieldMap(grid, floors, mean, coefficients, sigma, height, value.sum(axis=0))


def error_draws(factors: SuperLU) -> Array:
    """Draws of the nodes' errors, one per column: with H = L D Lᵀ, H⁻¹ L √D z has the covariance H⁻¹."""
    noise = np.random.default_rng(0).standard_normal((factors.shape[0], _DRAWS))
    coloured = factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise)  # (unknowns, draws)
    draws = factors.solve(coloured[factors.perm_r])
    return np.ascontiguousarray(draws)  # or each sparse product would copy all of them


def fit_to_paths(sequences: Sequences, floors: Floors, recipe: Recipe[MapOptions]) -> FieldMap:
    """The field, with the paths taken as known."""
    term = recipe.terms.get("magnetic_field")
    return fit_field(sequences, floors, term.parameters["sigma"] if term else USUAL_MISFIT, recipe.options.field)
