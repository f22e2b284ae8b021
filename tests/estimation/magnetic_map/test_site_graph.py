"""The site's graph: what is written is its optimum, and every family acts on it."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import gtsam
import numpy as np
import pandas as pd
import pytest

from estimation import parallel
from estimation.geodesy import Origin
from estimation.graph import SolverSettings
from estimation.graph.normal_equations import NormalEquations, SchurStructure
from estimation.magnetic_map import checks, pipeline
from estimation.magnetic_map.methods import MAP_METHODS
from estimation.magnetic_map.records.fleet import Fleet, KnownPositions, LogLocation
from estimation.magnetic_map.records.track import Georeference
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.matching.sites import place_rigidly
from estimation.magnetic_map.stages.mean_field import share_mean_field
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.trajectory import interpolate
from scenarios.simulators.car_park import CarParkSimulation, write_drives
from scenarios.tasks.magnetic_map.inputs import MapInputs, read_fleet

RECIPE = MAP_METHODS[0].recipe()
QUICK = replace(MAP_METHODS[0].recipe(field_steps=1, worst_misfit=1e3), solver=SolverSettings(max_iterations=2))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_drives(CarParkSimulation(drives=4, floors=1, length=40, imu_rate=25), folder)
    fleet = read_fleet(MapInputs.model_validate({"drives": sorted(folder.glob("drives/*"))}))
    tracks = share_mean_field(
        dead_reckoning.for_each_log(dead_reckoning.reckon_track, fleet.recordings, RECIPE)[0], fleet, RECIPE
    )
    return SimpleNamespace(
        placed=place_rigidly(tracks, fleet, RECIPE)[0][0], truth=pd.read_parquet(folder / "truth.parquet")
    )


def mapped(placed, recipe, fleet=None):
    return pipeline.map_site(placed, fleet or Fleet(()), recipe).estimate


def without(recipe, *names):
    return replace(recipe, terms={name: term for name, term in recipe.terms.items() if name not in names})


@pytest.mark.slow
def test_the_paths_and_the_field_are_the_optimum_of_the_gtsam_graph(site):
    found = mapped(site.placed, replace(RECIPE, solver=SolverSettings(max_iterations=400, tolerance=1e-9)))
    solution = found.solution
    assert {"magnetic_field", "field_prior", "place_closure", "level", "iron", "drive_shape"} <= set(solution.families)
    graph, values = solution.graph, solution.values
    assert graph.error(values) == pytest.approx(solution.cost, rel=1e-9)

    # GTSAM's own linearisation and elimination find nothing more to gain.
    step = graph.linearize(values).optimize(gtsam.EliminateQR)
    assert solution.cost - graph.error(values.retract(step)) < 1e-4 * solution.cost
    assert np.abs([step.at(key)[1:] for key in solution.keys("placement")]).max() < 0.01

    def value(name):
        return np.array([values.atVector(key) for key in solution.keys(name)])

    for visit, track, placement, shape in zip(
        found.visits, site.placed.tracks, value("placement"), value("shape"), strict=True
    ):
        point = track.pose[:, :3, 3] + track.modes[:, 3:] @ shape
        expected = gtsam.Rot3.Yaw(placement[0]).matrix() @ point.T + placement[1:, None]
        np.testing.assert_allclose(interpolate(track.t, visit.path.t, visit.path.position), expected.T, atol=0.02)
    np.testing.assert_array_equal(found.site.field.coefficients, value("field"))
    np.testing.assert_array_equal(found.site.field.mean, value("mean_field")[0])
    np.testing.assert_array_equal(
        found.site.field.floors.heights[found.site.field.floors.real], values.atVector(solution.keys("floor_height")[0])
    )


def test_the_coarse_model_gives_gtsams_covariances_where_there_is_no_field(site):
    solution = mapped(site.placed, without(RECIPE, "magnetic_field")).solution
    equations = NormalEquations(solution.problem, SchurStructure(4, ("placement", "shape", "lane")), solution.state)
    sigmas = equations.coarse_model().draws(4000)[:, equations.spans["placement"]].std(axis=2)
    np.testing.assert_allclose(sigmas, solution.sigmas("placement"), rtol=0.06, atol=1e-6)


def test_loops_closed_by_groups_are_where_gtsam_closes_them(site, monkeypatch):
    recipe = without(RECIPE, "magnetic_field")
    by_gtsam = mapped(site.placed, recipe).solution
    monkeypatch.setattr("estimation.graph.schur_solver.FEW_GROUPS", 0)
    by_groups = mapped(site.placed, recipe).solution
    assert by_groups.status == "converged"
    assert by_groups.cost == pytest.approx(by_groups.graph.error(by_groups.values))
    assert by_groups.cost == pytest.approx(by_gtsam.cost, rel=1e-3)
    np.testing.assert_allclose(by_groups["placement"], by_gtsam["placement"], atol=0.01)


def test_threads_change_no_digit_of_a_map(site):
    found = []
    for count in (1, 3):
        with parallel.threading(count):
            found.append(mapped(site.placed, QUICK).solution)
    for name in found[0].state:
        np.testing.assert_array_equal(found[0][name], found[1][name])


def test_a_solution_comes_back_from_another_process_with_its_graph(site):
    solution = pickle.loads(pickle.dumps(mapped(site.placed, without(QUICK, "magnetic_field")))).solution
    assert solution.graph.error(solution.values) == pytest.approx(solution.cost)


@pytest.fixture(scope="module")
def anchored(site):
    """On the globe, with known positions and fixes that disagree a little: every family has something to do."""
    origin, rows = Origin(48.0, 11.0, 0.0), site.truth[::60]
    known = KnownPositions(
        rows["drive"].to_numpy(str),
        rows["t"].to_numpy(),
        origin.to_geodetic(rows[["x", "y", "z"]].to_numpy()),
        np.full((len(rows), 2), 0.3),
    )
    earth = np.array([0.0, 24.0, -41.0])
    logs = {track.name: LogLocation(origin, earth, None) for track in site.placed.tracks}
    fleet = Fleet((), None, known, earth, logs)
    placement = mapped(site.placed, QUICK, fleet).solution["placement"]
    gate = Origin.amid(known.position)
    tracks = [
        replace(track, georeference=Georeference(gate, own + np.array([0.005, 1, 1, 0])))
        for track, own in zip(site.placed.tracks, placement, strict=True)
    ]
    placed = replace(site.placed, tracks=tracks)
    return SimpleNamespace(placed=placed, fleet=fleet, usual=mapped(placed, QUICK, fleet).solution)


FAMILIES = [
    *("drive_placement", "drive_shape", "lane", "place_closure", "level", "street_tie", "known_position"),
    *("iron", "iron_drift", "mean_field", "field_prior", "earth_field", "magnetic_field", "trust_region"),
]


def test_those_are_all_the_families_of_the_site(anchored):
    assert sorted(anchored.usual.families) == sorted(FAMILIES)


def test_a_map_that_is_turned_or_cannot_find_its_drives_says_so(site):
    found = mapped(site.placed, QUICK)
    assert [(check.name, check.passed) for check in found.checks] == [("own drives", True), ("north", True)]
    states = DriveStates.rigid(site.placed.tracks, site.placed.placement).solved(found.solution.state)

    def verdicts(site_map, drives):
        return list(checks.check(site_map, drives, MapFrame("magnetic"), found.solution, QUICK))

    turned = verdicts(found.site, states.moved(np.array([np.radians(49), 0, 0, 0])))[1]
    assert not turned.passed
    assert float(turned.finding.partition(" is ")[2].partition("°")[0]) == pytest.approx(49, abs=5)
    wrong = replace(found.site.field, coefficients=-3 * found.site.field.coefficients)
    lost = verdicts(replace(found.site, field=wrong), states)[0]
    assert not lost.passed
    assert "µT from the map's" in lost.finding
