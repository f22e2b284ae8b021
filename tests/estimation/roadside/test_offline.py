from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import fowlkes_mallows_score

from estimation.errors import UnusableDataError
from estimation.roadside.methods import GRAPH, KALMAN
from estimation.roadside.records import RoadRecording
from factors.core.losses import Loss


def fmi(made, labels):
    alone = -1 - np.arange(len(labels))
    truth = made.reports["vehicle"].to_numpy()
    return fowlkes_mallows_score(np.where(truth < 0, alone, truth), np.where(labels < 0, alone, labels))


def passing(start, lane, peak, sensors=range(30), speed=25.0):
    return [(start + 15 * sensor / speed, sensor, lane, peak) for sensor in sensors]


@pytest.mark.parametrize(
    ("settings", "least"),
    [
        ({"missing": 0.6, "spacing": 30}, 0.96),
        ({"lanes": 3, "unevenness": 0.4}, 0.97),
        ({"blockage": 35, "headway": 4}, 0.92),
        ({"clock_sigma": 0.25, "duration": 200}, 0.95),
    ],
    ids=["sparse", "three uneven lanes", "queue", "bad clocks"],
)
def test_one_set_of_defaults_serves_other_roads(simulated, settings, least):
    road, made = simulated(seed=11, **settings)
    found = fmi(made, GRAPH.estimate(road, GRAPH.recipe()).labels)
    assert found > max(least, fmi(made, KALMAN.estimate(road, KALMAN.recipe()).labels))


def test_speeds_clocks_and_gains_are_the_simulations(simulated):
    road, made = simulated(seed=2, duration=300)
    lost = road.layout.stud(road.reports.sensor, road.reports.lane) == 22
    road = RoadRecording(road.layout, replace(road.reports, t=road.reports.t + 1.7 * lost))
    found = GRAPH.estimate(road, GRAPH.recipe())

    live, true_offset = ~made.studs["dead"], made.studs["offset"] + 1.7 * (made.studs.index == 22)
    assert np.isnan(found.gain[~live]).all()
    error = (found.clock_offset - true_offset)[live]
    assert np.std(error) < 0.5 * made.studs["offset"].std() and abs(error[22]) < 0.1
    assert np.corrcoef(found.gain[live], made.studs["gain"][live])[0, 1] > 0.9
    vehicle = made.reports["vehicle"].groupby(found.labels).median().astype(int)
    true = made.passages.set_index(["vehicle", "sensor"])["speed"]
    speed = true.reindex(list(zip(vehicle[found.tracks.track], found.tracks.sensor, strict=True)))
    assert np.nanmedian(np.abs(found.tracks.speed - speed)) < 0.4


def test_ghosts_are_false_but_repeats_and_trailers_are_the_lorrys(road_of):
    cars = [row for start in (-20, -10, 12) for row in passing(start, 1, 450)]
    lorry, ghosts = passing(0, 0, 1500), passing(0.02, 1, 200, range(0, 30, 2))
    extra = [lorry[4], (lorry[9][0] + 0.4, 9, 0, 1100)]
    road = road_of([*lorry, *extra, *ghosts, *cars])
    labels = GRAPH.estimate(road, GRAPH.recipe()).labels
    assert set(labels[:32]) == {2} and set(labels[32:47]) == {-1}
    assert labels[47:].tolist() == [0] * 30 + [1] * 30 + [3] * 30

    blind = replace(GRAPH.recipe(), terms={term.name: term for term in GRAPH.terms if term.name != "ghost"})
    assert GRAPH.estimate(road, blind).labels[32:47].min() >= 0


def test_a_track_bridges_an_outage_and_a_lane_change(road_of):
    changer = passing(0, 0, 500, range(10)) + passing(0, 1, 500, range(21, 30))
    found = GRAPH.estimate(road_of(changer + passing(3, 0, 500)), GRAPH.recipe())
    assert found.labels.tolist() == [0] * 19 + [1] * 30
    assert found.tracks.lane[:19].tolist() == [0] * 10 + [1] * 9
    np.testing.assert_allclose(found.tracks.speed, 25, atol=0.2)


def test_reports_that_are_no_vehicles_give_no_tracks(road_of):
    found = GRAPH.estimate(road_of([(0, 9, 0, 200), (0, 9, 0, 200), (50, 3, 1, 180)]), GRAPH.recipe())
    assert found.labels.tolist() == [-1, -1, -1] and len(found.tracks) == 0


@pytest.mark.parametrize("term", GRAPH.terms, ids=lambda term: term.name)
def test_each_family_can_be_switched_off_or_changed(simulated, term):
    road, made = simulated(duration=30, sensors=12, missing=0.2)
    recipe = GRAPH.recipe(rounds=1)
    changed = term.changed(weight=2.0, loss=Loss(kind="none" if term.family.choices else "cauchy"))
    assert fmi(made, GRAPH.estimate(road, replace(recipe, terms={**recipe.terms, term.name: changed})).labels) > 0.85

    without = replace(recipe, terms={name: other for name, other in recipe.terms.items() if name != term.name})
    if term.name == "stud_passage":
        with pytest.raises(UnusableDataError, match="switch it on"):
            GRAPH.estimate(road, without)
        return
    for method in (GRAPH.estimate, GRAPH.online):
        found = method(road, without)
        assert np.isfinite(found.tracks.speed).all()
        assert found.solution is None or term.name not in found.solution.families
        assert term.name in ("track_motion", "track_start") or fmi(made, found.labels) > 0.6
