"""The dipole's field and its factors, against magpylib."""

import magpylib
import numpy as np
import pytest

from factors.core.geometry import about_up
from factors.dipole import magnetisation, readings
from factors.dipole.field import field
from factors.dipole.readings import superposition

EARTH = np.array([-4000.0, 31_000.0, -42_000.0])


def magpylib_field(places, moments, sensor):
    sources = [
        magpylib.misc.Dipole(position=place, moment=moment) for place, moment in zip(places, moments, strict=True)
    ]
    return 1e9 * magpylib.getB(sources, sensor, sumup=True)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 300.0])
def test_the_field_is_magpylibs(scale):
    rng = np.random.default_rng(0)
    place, moment, sensors = scale * rng.normal(size=3), rng.normal(0, 300, 3), scale * rng.normal(0, 10, (20, 3))
    np.testing.assert_allclose(field(sensors - place, moment), magpylib_field([place], [moment], sensors), rtol=1e-7)


@pytest.mark.parametrize("axis", [[0.0, 0.0, 0.0], [0.0, 0.0, 1.0]], ids=["total", "vertical"])
def test_an_extended_vehicle_reads_as_six_dipoles_that_turn_and_move(axis):
    sensor, lag, extent = np.array([3.0, 1.0, 0.0]), 0.1, np.zeros(magnetisation.EXTENT.dimension)
    turn = about_up(0.7 + 0.5 * lag)
    centre = np.array([0.0, 0.0, 0.7]) + lag * np.array([4.0, 3.0, 0.0])
    induced = np.diag([0.6, 0.3, 0.0]) @ turn.T @ [0.0, 1.0, 0.0]
    moment = 400 * turn @ (np.array([0.5, -0.2, -0.8]) + induced)
    places = [centre + turn @ [along, across, 0] for along in (-2, 0, 2) for across in (-0.7, 0.7)]
    anomaly = magpylib_field(places, [moment / 6] * 6, sensor)
    expected = anomaly[2] if any(axis) else np.linalg.norm(EARTH + anomaly) - np.linalg.norm(EARTH)

    row = {"position": [0, 0, 0.7], "velocity": [4, 3, 0], "acceleration": [0, 0, 0], "heading": [0.7, 0.5, 0]}
    row |= {"body": [0.5, -0.2, -0.8, 0.6, 0.3, 0, 0], "extent": extent, "offset": [30], "drift": [2], "gain": [0.01]}
    row |= {"reading": [0], "precision": [1], "lag": [lag], "sensor": sensor, "axis": axis, "earth": EARTH}
    row |= {"ground": np.eye(3), "size": 400, "reach": 2}
    residual, _ = readings.dipole.function(**{name: np.array([value], dtype=float) for name, value in row.items()})
    assert residual.item() == pytest.approx(1.01 * expected + 32, rel=1e-7)


def test_several_targets_fields_add_before_the_total_is_taken():
    rng, family = np.random.default_rng(0), superposition(("point", "compact", "extended", "point"))
    values = {name: rng.normal(0, 0.5, (3, kind.dimension)) for name, kind in family.variables.items()}
    data = {name: column.example(rng, 3) for name, column in family.data.items()}
    data |= {"sensor": data["sensor"] + 3, "axis": np.zeros((3, 3)), "earth": np.tile(EARTH / 1e4, (3, 1))}
    for name, jacobian in zip(family.variables, family.linearize(values, data)[1], strict=True):
        np.testing.assert_allclose(jacobian, family.differences(name, values, data), rtol=1e-4, atol=1e-6, err_msg=name)

    pair = superposition(("point", "point"))
    values = {name: np.zeros((1, kind.dimension)) for name, kind in pair.variables.items()}
    places, moments, sensor = rng.normal(0, 2, (2, 1, 3)), rng.normal(0, 3000, (2, 1, 3)), np.array([[3.0, 1, 0]])
    values |= {"position_0": places[0], "position_1": places[1], "moment_0": moments[0], "moment_1": moments[1]}
    data = dict.fromkeys(("lag_0", "lag_1", "reading"), np.zeros((1, 1))) | {"precision": np.ones((1, 1))}
    residual = pair.residuals(values, data | {"sensor": sensor, "axis": 0 * sensor, "earth": EARTH[None]})
    anomaly = magpylib_field(places[:, 0], moments[:, 0], sensor[0])
    assert residual.item() == pytest.approx(np.linalg.norm(EARTH + anomaly) - np.linalg.norm(EARTH), rel=1e-7)
