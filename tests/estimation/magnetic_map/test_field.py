import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d

from estimation.magnetic_map.options import FieldSettings, FloorSettings
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.stages.field.spline_fit import fit_field, prior_factors, prior_information
from estimation.magnetic_map.stages.site_graph.floor_ransac import find_levels
from factors.core.geometry import about_up, poses, unrotate
from factors.magnetic_map import field_map, site_field

GROUND = Floors(np.zeros(1), np.ones(1, dtype=bool))


def waves(position):
    """A field whose horizontal part is the gradient of 12 sin(x/3) cos(y/4)."""
    x, y = position[:, 0] / 3, position[:, 1] / 4
    return np.column_stack([4 * np.cos(x) * np.cos(y), 20 - 3 * np.sin(x) * np.sin(y), -40 + 5 * np.sin(x + y)])


def sequences(position, field=None, pitch=0.0):
    count = len(position)
    field = np.zeros_like(position) if field is None else field
    still = np.zeros(count)
    return Sequences(["one"], still.astype(int), np.arange(count), position, field, still + pitch, 0 * position, still)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    position = rng.uniform([0, 0, 0], [30, 5, 0], (3000, 3))
    position[:, 2] = 0.01 * position[:, 0]
    return fit_field(sequences(position, waves(position) + rng.normal(0, 1, (3000, 3))), GROUND, 1.0, FieldSettings())


def test_spline_weights_match_scipy():
    element, within = BSpline.basis_element(np.arange(-2, 3)), np.linspace(0, 0.99, 7)
    for order in range(3):
        np.testing.assert_allclose(
            field_map.spline_weights(within, order), element(within[:, None] - [-1, 0, 1, 2], order), atol=1e-12
        )


def test_a_known_field_is_recovered_within_its_stated_sigma(fitted):
    position = np.random.default_rng(1).uniform([1, 1, 0], [29, 4, 0], (500, 3))
    field, sigma = fitted.at(position)
    error = field - waves(position)
    assert np.sqrt(np.mean(error**2)) < 0.35
    assert 0.6 < np.sqrt(np.mean((error / sigma) ** 2)) < 1.3
    height, slope = fitted.surface(position)
    np.testing.assert_allclose(height, 0.01 * position[:, 0], atol=0.01)
    np.testing.assert_allclose(slope.mean(axis=0), [0.01, 0], atol=1e-3)


def test_the_map_is_less_sure_off_the_road_and_silent_beyond(fitted):
    field, sigma = fitted.at(np.array([[15, 2.5, 0], [15, 6.5, 0], [15, 40, 0], [1e12, np.nan, 0]]))
    assert (sigma[1] > 3 * sigma[0]).all()
    assert np.isnan(field[2:]).all()


def test_the_factor_sees_the_same_field_as_a_query(fitted):
    anchor, rotation = np.array([[10.2, 2.3, 0]]), about_up(np.array([0.7]))
    moved = anchor + np.array([0.9, -0.8, 0])
    reading = 1.02 * unrotate(rotation, fitted.at(moved)[0]) + [5, 6, 7]
    iron = np.concatenate([[5, 6, 7], 0.02 * np.eye(3).ravel()])[None]
    data = {"turn": np.eye(3)[None], "offset": np.zeros((1, 3)), "map_sigma": np.zeros(1), **fitted.patches(anchor)}
    drift, basis = np.eye(1, 3 * field_map.DRIFTS, 4), np.full((1, field_map.DRIFTS), 0.5)
    residual, _ = field_map.magnetic_field.function(
        poses(rotation, moved), iron, drift, reading + np.array([0, 0.5, 0]), basis, **data
    )
    np.testing.assert_allclose(residual, 0, atol=1e-9)


def drifting(count, rng):
    """Errors of height that change over some twenty metres, about no mean."""
    error = gaussian_filter1d(rng.normal(size=count), 40, mode="wrap")
    return 0.1 * (error - error.mean()) / error.std()


def test_floors_are_found_and_neither_the_gate_nor_a_ramp_is_one():
    rng, along = np.random.default_rng(0), np.arange(0, 150, 0.5)
    parts = [(along, -3.1), (along, -6.4), (np.tile(along[:20], 40), 0.0), (along[:120], -along[:120] / 10)]
    position = np.vstack([np.column_stack([x, 0 * x, z + drifting(len(x), rng)]) for x, z in parts])
    floors = find_levels(sequences(position), FloorSettings())
    assert floors.by_number == pytest.approx({0: -6.4, 1: -3.1}, abs=0.05)
    assert list(floors.number(np.array([[5, 0, -7], [5, 0, -4], [5, 0, 0.2]]))) == [0, 1, 1]


def test_a_floor_that_only_the_drift_of_heights_parts_is_one():
    along = np.arange(0, 400, 0.5)
    sinking = np.interp(along, [0, 150, 250, 400], [0, 0, -1.4, -1.4])
    stepping = np.interp(along, [0, 190, 210, 400], [0, 0, -1.4, -1.4])
    counts = [
        len(find_levels(sequences(np.column_stack([along, 0 * along, z])), FloorSettings()).by_number)
        for z in (sinking, stepping)
    ]
    assert counts == [1, 2]


def test_no_layer_of_a_tall_spiral_lies_over_itself():
    along, angle = np.arange(0, 80, 0.5), np.arange(0, 8 * np.pi, 0.06)
    spiral = np.column_stack([80 + 8 * np.sin(angle), 8 - 8 * np.cos(angle), -angle * 2.4 / (2 * np.pi)])
    top, bottom = (np.column_stack([start + along, 0 * along, 0 * along + z]) for start, z in ((0, 0), (80, -9.6)))
    position = np.vstack([top, spiral, bottom])
    floors = find_levels(sequences(position), FloorSettings())
    layer, gap = floors.layer(position), position[:, None] - position
    stacked = (np.linalg.norm(gap[..., :2], axis=2) < 3) & (np.abs(gap[..., 2]) > 1.5)
    assert len(floors.by_number) == 2
    assert stacked.any()
    assert not (stacked & (layer[:, None] == layer)).any()


def test_the_prior_is_the_same_as_factors_and_as_a_matrix(fitted):
    settings, nodes = FieldSettings(), np.random.default_rng(0).normal(size=fitted.coefficients.shape)
    square, gain = prior_factors(fitted.grid, settings)
    residual, _ = site_field.field_prior.function((nodes[square] * (square >= 0)[..., None]).reshape(-1, 32), gain)
    assert np.sum(residual**2) == pytest.approx(
        nodes.T.ravel() @ prior_information(fitted.grid, settings) @ nodes.T.ravel()
    )
