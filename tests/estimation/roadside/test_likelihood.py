"""The compiled likelihood against the declared families, and those against GTSAM's elimination of the same factors."""

from dataclasses import replace

import numpy as np
import pytest

from estimation.graph import SolverSettings, solve
from estimation.roadside.methods import GRAPH
from estimation.roadside.pipeline import associate
from estimation.roadside.stages.graph import track_graph, track_points
from estimation.roadside.stages.graph.declared_cost import declared_cost, swaps_cost
from estimation.roadside.stages.graph.laplace import TrackLeastSquares
from estimation.roadside.stages.graph.rescoring import propose
from estimation.roadside.stages.graph.user_families import UserFamilies
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.state import STOPPED
from factors.core.losses import Loss

CHANGED = {
    "track_motion": {"noise": 0.3, "acceleration": 0.1, "memory": 5.0, "weight": 1.5},
    "track_start": {"speed": 24.0, "sigma": 7.0, "acceleration": 0.8, "weight": 0.7},
    "manoeuvre": {"ratio": 12.0, "rise": 0.08, "weight": 1.2},
    "queue_stop": {"probability": 0.5, "braking": 3.0, "weight": 0.9},
    "lane_change": {"every": 80.0, "weight": 1.1},
    "stud_passage": {"jitter": 0.06, "sigma": 0.4, "weight": 1.3},
    "stud_peak": {"sigma": 0.2, "weight": 2.0},
    "vehicle_strength": {"sigma": 0.7, "weight": 0.5},
    "peak_wander": {"sigma": 0.15, "length": 90.0, "swerve": 0.5, "weight": 0.8},
    "stamp_outlier": {"cost": 2.0, "scale": 3.0, "weight": 0.9},
    "swerve": {"cost": 2.5, "return_cost": 0.5, "weight": 1.1},
    "track_ends": {"headway": 5.0, "probability": 1e-3, "weight": 1.2},
    "lane_order": {"probability": 0.2, "spacing": 25.0, "weight": 0.6},
    "missed_report": {
        "outage": 0.1,
        "outage_length": 8.0,
        "outage_share": 0.4,
        "clearly_seen": 0.9,
        "faint_share": 0.3,
        "unseen_change": 2.0,
        "usual_rate": 0.5,
        "weight": 1.4,
    },
}
QUEUE = {"seed": 3, "blockage": 40, "headway": 5, "sensors": 40}


def searched(road, changes=None, off=()):
    terms = {term.name: term.changed(**(changes or {}).get(term.name, {})) for term in GRAPH.terms}
    terms = {name: term for name, term in terms.items() if name not in off}
    search = associate(road, replace(GRAPH.recipe(rounds=1), terms=terms))
    found = track_points.of_search(search, search.along_tracks())
    return search, found, UserFamilies((), search, np.arange(len(road.reports)), 1.0, window=False)


def per_track(search, found, user_families):
    return np.bincount(found.track_index, declared_cost(search, found, user_families)[0])


def graph_cost(problem):
    """Minus the log of the marginal likelihood of all positions and peaks, by GTSAM."""
    solution = solve(problem, SolverSettings(tolerance=1e-12))
    cost, dimensions = -solution.log_evidence(), sum(map(len, problem.held)) - solution.values.dim()
    for batch in solution.problem.batches:
        residual, jacobians = batch.evaluate(solution.state)
        square = {  # each family's whitening matrix, whose determinant normalises its density
            "stud_peak": jacobians[0],
            "stud_passage": jacobians[0][:, :, :1],
            "track_start": jacobians[0][:, :, 1:],
            "vehicle_strength": np.concatenate(jacobians[:2], axis=2),
        }.get(batch.term.name, jacobians[-1])
        cost -= np.linalg.slogdet(square)[1].sum()
        dimensions += residual.size
    return cost + dimensions * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("changes", [{}, CHANGED], ids=["defaults", "changed"])
def test_the_search_prices_each_track_as_the_declared_families_and_gtsam_do(simulated, changes):
    road, _ = simulated(**QUEUE)
    road.reports.t[::40] += 0.35  # wild stamps
    search, found, user_families = searched(road, changes)
    nodes, end = search.nodes[found.node], np.flatnonzero(~found.first)
    assert set(found.mode[end]) == {0, 1, 2, STOPPED} and (np.diff(nodes["lane"])[end - 1] != 0).any()
    assert (np.diff(nodes["stage"])[end - 1] > 6).any() and found.swerved.any()
    if changes:
        room = 1.5 + np.diff(nodes["position"])[end - 1] / changes["lane_order"]["spacing"]
        assert (splicing.count_overtakers(search.nodes, found.node[end - 1], found.node[end]) > room).any()
        assert (found.inflation > 1).any()
    np.testing.assert_allclose(
        per_track(search, found, user_families), -search.scores(found.node[found.first]), atol=1e-3
    )

    problem = track_graph.build(search, found, "held")
    _, misfit, normaliser = TrackLeastSquares(problem, found).least_squares()
    assert (misfit + normaliser).sum() == pytest.approx(graph_cost(problem), abs=1e-2)


@pytest.mark.parametrize(
    ("site", "off"),
    [
        ({"opposing": 1, "resolution": 1}, ()),
        ({}, ("missed_report", "lane_order", "stud_peak", "manoeuvre")),
        ({}, ("track_start", "peak_wander", "vehicle_strength", "track_ends", "stud_clock")),
    ],
)
def test_they_agree_on_other_sites_and_with_families_off(simulated, site, off):
    search, found, user_families = searched(simulated(duration=40, **site)[0], off=off)
    np.testing.assert_allclose(
        per_track(search, found, user_families), -search.scores(found.node[found.first]), atol=2e-2
    )


def test_the_search_prices_its_proposals_nearly_as_the_declared_families_do(simulated):
    """Its shortcut past a joint, and its swaps of order, are in these prices."""
    search, _, user_families = searched(simulated(**QUEUE)[0])
    proposals = propose(search, np.zeros(len(search.nodes)), 8.0)
    proposals = proposals[np.random.default_rng(0).permutation(len(proposals))[:150]]
    nodes, counts = splicing.expand_splices(
        search.nodes, np.concatenate([proposals.old, proposals.new], 1).reshape(-1, 4)
    )
    found, costs = (
        track_points.of_proposals(search, nodes, np.repeat(np.arange(len(counts)), counts)),
        np.zeros(len(counts)),
    )
    costs[found.track[found.first]] = np.minimum(per_track(search, found, user_families), 0)
    declared = costs.reshape(-1, 5) @ [-1, -1, 1, 1, 1] + swaps_cost(search, proposals.swaps)
    assert np.count_nonzero(proposals.swaps) > 10
    assert np.median(np.abs(declared - proposals.change)) < 0.1
    assert np.quantile(np.abs(declared - proposals.change), 0.9) < 1


def test_swaps_and_overtakers_are_counted_as_lane_order_says(road_of):
    three = [(start + 0.6 * k, k, 0, peak) for start, peak in ((0, 300), (3, 600), (6, 1200)) for k in range(30)]
    search, *_ = searched(road_of(three))
    first, second, third = search.along_tracks().reshape(3, 30)
    room = np.empty((48, 4), np.int64)
    assert splicing.order_swaps(search.nodes, room, first[9], first[10], first[-1], -1) == 0
    assert splicing.order_swaps(search.nodes, room, first[9], second[10], second[-1], -1) == 1
    assert splicing.order_swaps(search.nodes, room, first[9], third[10], third[-1], -1) == 2
    starts, ends = first[[9, 9, 9]], np.array([first[10], second[10], third[10]])
    assert splicing.count_overtakers(search.nodes, starts, ends).tolist() == [0, 1, 2]
    assert swaps_cost(search, np.array([2])) == pytest.approx(-2 * np.log(0.05))


def test_a_loss_prices_a_track_as_gtsam_solves_it(simulated):
    search, found, _ = searched(simulated(duration=30)[0], {"stud_passage": {"loss": Loss(kind="huber", scale=0.5)}})
    problem = track_graph.build(search, found, "held")
    state, plain, _ = (fit := TrackLeastSquares(problem, found)).least_squares()
    robust = fit.robust(state).sum()
    assert robust < plain.sum() - 3
    assert robust == pytest.approx(solve(problem, SolverSettings(tolerance=1e-9)).cost, abs=0.3)
