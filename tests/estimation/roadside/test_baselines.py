import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from estimation.roadside.baselines import kalman
from estimation.roadside.methods import CLUSTERING, DBSCAN, KALMAN


def test_the_baselines_separate_clear_vehicles_and_call_small_groups_noise(road_of):
    rows = sorted((start + 0.6 * k, k, lane, 500) for start, lane in ((0, 0), (1, 1), (20, 0)) for k in range(12))
    expected = [2 if t >= 20 else lane for t, _, lane, _ in rows] + [-1]
    for method in (CLUSTERING, KALMAN, DBSCAN):
        found = method.estimate(road_of([*rows, (90, 5, 0, 200)]), method.recipe())
        assert found.labels.tolist() == expected
        np.testing.assert_allclose(found.tracks.speed, 25)


def test_a_cluster_loses_its_energy_by_reports_not_by_time(road_of):
    def joined(others):
        vehicle = [(0.6 * k, k, 0, 500) for k in range(10)]
        rows = [*vehicle[:5], *[(2.5, 29, 1, 200)] * others, *vehicle[5:]]
        labels = CLUSTERING.estimate(road_of(rows), CLUSTERING.recipe()).labels
        return labels[0] == labels[-1]

    assert joined(49) and not joined(50)


def test_the_kalman_update_is_filterpys():
    options, tracks = KALMAN.options, np.zeros(2, kalman._TRACK)
    tracks[0], tracks[1] = (1.0, 30, 22, 4, 1, 9, 30, 0, 6, 1), (2.5, 60, 0, 0, 0, 0, 60, 0, 6, 1)
    theirs = KalmanFilter(2, 1)
    theirs.x, theirs.P, theirs.H = np.array([30.0, 22]), np.array([[4.0, 1], [1, 9]]), np.array([[1.0, 0]])
    theirs.predict(F=np.array([[1, 1.5], [0, 1]]), Q=Q_continuous_white_noise(2, 1.5, options.noise**2))
    theirs.update(60, R=options.sigma**2)
    (ours,) = kalman._update(tracks[:1], tracks[1:], options)
    np.testing.assert_allclose(
        [ours[name] for name in ("x", "v", "xx", "xv", "vv")], [*theirs.x, *theirs.P.flat[[0, 1, 3]]]
    )
