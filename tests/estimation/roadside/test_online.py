import pickle

import numpy as np

from estimation.roadside.methods import CLUSTERING, GRAPH, KALMAN
from estimation.roadside.online import SlidingWindowTracker
from estimation.roadside.records import RoadRecording
from scenarios.tasks.roadside.scoring import figures


def arrivals(road):
    reports = road.reports
    return list(zip(*(x.tolist() for x in (reports.t, reports.sensor, reports.lane, reports.peak)), strict=True))


def test_each_label_comes_once_and_in_time_and_memory_stays_level(simulated):
    road, made = simulated(duration=1200, sensors=12, headway=8)
    tracker, labels, arrived, sizes, waiting = (
        SlidingWindowTracker(road.layout, GRAPH.recipe(delay=12.0)),
        {},
        [],
        [],
        0,
    )
    for row, report in enumerate(arrivals(road)):
        update = tracker.add(report)
        arrived.append(max(tracker.now, report[0]))
        assert labels.keys().isdisjoint(update.labels)
        labels |= update.labels
        while waiting in labels:
            waiting += 1
        assert waiting > row or tracker.now - arrived[waiting] <= 12
        if row % 50 == 0:
            sizes.append(len(pickle.dumps({**vars(tracker), "solution": None})))
    labels |= tracker.finish().labels
    assert sorted(labels) == list(range(len(road.reports)))
    assert figures(made.reports["vehicle"].to_numpy(), np.array([labels[row] for row in sorted(labels)]))["fmi"] > 0.95
    third = len(sizes) // 3
    assert np.mean(sizes[-third:]) < 1.5 * np.mean(sizes[third : 2 * third])


def test_labels_do_not_depend_on_reports_after_the_delay(simulated):
    road, _ = simulated(seed=4)
    half = len(road.reports) // 2
    whole, part = (GRAPH.online(RoadRecording(road.layout, road.reports[:end]), GRAPH.recipe()) for end in (None, half))
    clock = np.maximum.accumulate(road.reports.t[:half])
    final = clock < clock[-1] - GRAPH.options.delay
    assert final.sum() > 100
    np.testing.assert_array_equal(whole.labels[:half][final], part.labels[final])


def test_it_beats_the_baselines_through_a_queue_and_gives_each_track_points(simulated):
    road, made = simulated(seed=5, blockage=35, headway=4)
    truth, found = made.reports["vehicle"].to_numpy(), GRAPH.online(road, GRAPH.recipe())
    rivals = [figures(truth, method.estimate(road, method.recipe()).labels)["fmi"] for method in (CLUSTERING, KALMAN)]
    assert figures(truth, found.labels)["fmi"] > max(rivals) + 0.05
    assert set(found.tracks.track) == set(found.labels) - {-1}


def test_a_wild_time_stamp_costs_only_its_own_report(simulated):
    road, made = simulated(seed=6)
    road.reports.t[[0, 150, 300]] += [-1.7e9, 1e6, -1e6]
    for method in (GRAPH.online, GRAPH.estimate):
        labels = method(road, GRAPH.recipe()).labels
        assert labels[[0, 150, 300]].tolist() == [-1, -1, -1]
        assert figures(made.reports["vehicle"].to_numpy(), labels)["fmi"] > 0.97
