from itertools import islice

import networkx as nx
import numpy as np
import pytest

from estimation.placement.stages.routing import RouteChoice, make_routes
from scenarios.errors import InputError
from scenarios.readers.tntp import read_roads, read_trips

# Zones 1 to 3. The quickest way from 1 to 2 would pass through zone 3, and two links join nodes 4 and 5.
NETWORK = """<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>
~ tail head capacity length time ;
1 4 9 9 0 ;
4 5 9 9 10 ;
4 5 9 9 12;
5 2 9 9 1 ;
4 3 9 9 1 ;
3 2 9 9 1 ;
"""
TRIPS = "<TOTAL OD FLOW> 107\nOrigin 1\n 1 : 0.0; 2 : 100.0;\n 3 : 0;\nOrigin \t2\n 1 : 7;\n"


def test_routes_avoid_zones_and_share_their_flow(tmp_path):
    (tmp_path / "net").write_text(NETWORK)
    (tmp_path / "trips").write_text(TRIPS)
    trips = read_trips(tmp_path / "trips")
    assert trips == {(1, 2): 100, (2, 1): 7}
    first, second = make_routes(read_roads(tmp_path / "net"), trips, RouteChoice())
    assert first == (1, 2, [0, 1, 3], pytest.approx(100 / (1 + np.exp(-1))))
    assert second == (1, 2, [0, 2, 3], pytest.approx(100 - first[3]))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_roads, NETWORK[:-12], "is 6, but 5 follow"),
        (read_roads, NETWORK.replace("9 12", "9 1,2"), "line 7: the free-flow time is '1,2'"),
        (read_roads, NETWORK.replace("9 9 10", ""), "line 6: a link needs"),
        (read_roads, TRIPS, "line 2: a link needs"),
        (read_trips, NETWORK, "line 5: .* is no entry of a trip table"),
        (read_trips, TRIPS + "1 : 2;", "line 7: the trips from 2 to 1 are given twice"),
        (read_trips, TRIPS.replace(": 7", ": -7"), "line 6: the flow is '-7'"),
    ],
)
def test_faults_are_named(tmp_path, read, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "file")


@pytest.mark.parametrize(("name", "links", "pairs"), [("SiouxFalls", 76, 528), ("Anaheim", 914, 1406)])
def test_real_networks_give_networkxs_shortest_paths(shared, name, links, pairs):
    folder = shared / "samples" / "tntp"
    roads, trips = read_roads(folder / f"{name}_net.tntp"), read_trips(folder / f"{name}_trips.tntp")
    assert (len(roads.time), len(trips)) == (links, pairs)
    for pair in list(trips)[::97]:
        graph = nx.DiGraph()
        rows = zip(roads.tail.tolist(), roads.head.tolist(), roads.time, strict=True)
        graph.add_weighted_edges_from(row for row in rows if row[0] >= roads.first_through or row[0] == pair[0])
        paths = islice(nx.shortest_simple_paths(graph, *pair, "weight"), 3)
        routes = make_routes(roads, {pair: 1.0}, RouteChoice(detour=100))
        expected = [nx.path_weight(graph, path, "weight") for path in paths]
        np.testing.assert_allclose([roads.time[route[2]].sum() for route in routes], expected)
