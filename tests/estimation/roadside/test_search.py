import numpy as np

from estimation.roadside.methods import GRAPH
from estimation.roadside.pipeline import associate


def test_a_focused_exchange_mends_only_what_is_near_a_change(road_of):
    reports = [(start + 0.6 * sensor, sensor, 0, 500) for start in range(0, 61, 5) for sensor in range(30)]
    search = associate(road_of(reports), GRAPH.recipe())
    nodes, right = search.nodes, search.nodes["next"].copy()
    near, far = cut = np.flatnonzero(nodes["stage"] == 11)[[1, -2]]
    assert (right[cut] >= 0).all()
    nodes["next"][cut] = nodes["previous"][right[cut]] = -1
    search.refilter()

    earlier = nodes["next"].copy()
    earlier[near] = right[near]
    with search.focused(earlier):
        search.exchange((None,))
    assert nodes["next"][near] == right[near] and nodes["next"][far] == -1
    search.exchange((None, 1, None, 1))
    assert (nodes["next"] == right).all()
