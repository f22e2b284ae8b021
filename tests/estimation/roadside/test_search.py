import numpy as np
import pytest

from estimation.roadside.methods import GRAPH
from estimation.roadside.offline import associate


@pytest.fixture
def crossed(road_of):
    """A search in which two pairs of cars, a minute apart, have swapped tails; and the right successors."""
    cars = [(0, 300), (1.5, 900), (60, 300), (61.5, 900)]
    between = [(start, 500) for start in range(15, 50, 5)]
    rows = [(start + 0.6 * sensor, sensor, 0, peak) for start, peak in cars + between for sensor in range(30)]
    search = associate(road_of(rows), GRAPH.recipe())
    rows, right = search.rows, search.rows["after"].copy()
    heads = np.flatnonzero(rows["stage"] == 11)
    for pair in (heads[:2], heads[-2:]):
        tails = right[right[right[right[pair]]]]
        for row in (right[pair], right[right[pair]], right[right[right[pair]]]):
            rows["before"][row] = rows["after"][row] = -1
        rows["after"][pair], rows["before"][tails[::-1]] = tails[::-1], pair
    search.refilter()
    return search, heads


def is_pure(search, row):
    return len(set(search.reports.peak[search.rows["owner"] == search.rows["owner"][row]])) == 1


def test_a_focused_exchange_mends_only_what_is_near_a_change(crossed):
    search, heads = crossed
    assert not is_pure(search, heads[0]) and not is_pure(search, heads[-1])
    earlier = search.rows["after"].copy()
    earlier[heads[0]] = -1
    with search.focused(earlier):
        search.exchange((None,))
    assert is_pure(search, heads[0]) and not is_pure(search, heads[-1])
    search.exchange((None,))
    assert is_pure(search, heads[-1])
