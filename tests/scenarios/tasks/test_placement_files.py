"""Routes and networks as others publish them, and the placement's checks of itself."""

from itertools import islice, permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation import progress
from estimation.placement.stages.routing import RoadNetwork, RouteChoice, make_routes
from scenarios.tasks.placement.inputs import PlacementInputs, read_demand

PATHS = [[1, 11, 14, 18], [2, 35, 14, 18], [3, 22, 34], [3, 22, 14, 18], [2, 35, 34], [7]]
# Zones 1 to 3 hang on the junctions 4 to 6 of a ring, by the links 1 to 6.
NETWORK = """<NUMBER OF ZONES> 3
<FIRST THRU NODE> {first}
1 4 9 {connector} ;\n4 1 9 {connector} ;\n2 5 9 {connector} ;
5 2 9 {connector} ;\n3 6 9 {connector} ;\n6 3 9 {connector} ;
4 5 9 1 1 ;\n5 6 9 1 1 ;\n6 4 9 1 {last} ;
"""
TRIPS = "Origin 1\n 2 : 100; 3 : 30;\nOrigin 3\n 1 : 50;\n"


def routes(tmp_path, cells, **keys):
    table = pd.DataFrame({"origin": "a", "destination": "b", "links": cells, "flow": 1.0})
    table.to_csv(tmp_path / "routes.csv", index=False)
    return {"routes": str(tmp_path / "routes.csv"), "budget": 3} | keys


def ring(tmp_path, first=4, connector="1 1", last=1, **keys):
    (tmp_path / "net").write_text(NETWORK.format(first=first, connector=connector, last=last))
    (tmp_path / "trips").write_text(TRIPS)
    return {"tntp": {"network": str(tmp_path / "net"), "trips": str(tmp_path / "trips")} | keys, "budget": 2}


def run(inputs, **method):
    found = scenarios.run(
        {"task": "placement", "inputs": inputs, "methods": {"graph": {"options": {"curves": False}} | method}}
    )
    return found.methods["graph"], " ".join(found.warnings)


def read(inputs):
    with progress.watching(progress.Watcher()):
        demand = read_demand(PlacementInputs(**inputs))
    return [[demand.links[link] for link in path] for path in demand.paths]


def failed(result):
    return [check["name"] for check in result.metrics["checks"] if not check["passed"]]


@pytest.mark.parametrize(
    ("name", "joint"),
    [
        *(("{}", joint) for joint in ("-", " - ", "\u2013", ";", "; ", ",", " ", "|", "->", " > ", " → ", "/")),
        *((name, joint) for name in ("E{}", "A-{}", "-{}#0") for joint in (";", " ", " -> ")),
        ("Road {}", "-"),
        ("Road {}", ", "),
    ],
)
def test_links_may_be_joined_in_any_one_way(tmp_path, name, joint):
    expected = [[name.format(link) for link in path] for path in PATHS]
    assert read(routes(tmp_path, [joint.join(path) for path in expected])) == expected


@pytest.mark.parametrize("form", ["{};", "[{}]"])
def test_a_list_may_have_an_end_mark(tmp_path, form):
    cells = [form.format(";".join(map(str, path))) for path in PATHS]
    assert read(routes(tmp_path, cells)) == [list(map(str, path)) for path in PATHS]


@pytest.mark.parametrize(
    "date",
    [
        *("3/22/1934", "3/22/34", "22.03.1934", "1934-03-22", "22-03-1934", "03-22-34", "1934/3/22", "3/22", "12500"),
        *("22-Mar", "Mar-22", "22-Mar-34", "22. Mrz", "March 22, 1934", "1934-03-22 00:00:00", "3月22日"),
    ],
)
def test_a_route_that_became_a_date_is_refused(tmp_path, date):
    cells = ["-".join(map(str, path)) for path in PATHS]
    with pytest.raises(scenarios.InputError, match=r"line 4.*date"):
        read(routes(tmp_path, [*cells[:2], date, *cells[3:]]))


def test_ids_like_a_date_pass_among_their_like_or_if_the_separator_is_stated(tmp_path):
    assert read(routes(tmp_path, ["3-22-1934", "1934-2100-5-6"]))[0] == ["3", "22", "1934"]
    assert read(routes(tmp_path, ["3-22-1934", "1-2"], link_separator="-"))[0] == ["3", "22", "1934"]
    with pytest.raises(scenarios.InputError, match="passes a link twice"):
        read(routes(tmp_path, ["L-1-L-2", "L-2-L-3"]))


def test_gmns_counts_routes_per_pair_and_mode(tmp_path):
    rows = ["auto,0,1,2,1;2,10", "auto,1,1,2,3;2,4", "auto,0,1,3,1;4,7", "truck,0,1,2,1;2,5"]
    (tmp_path / "r.csv").write_text("\n".join(["mode,route_id,o_zone_id,d_zone_id,link_ids,volume", *rows]))
    result, said = run({"routes": str(tmp_path / "r.csv"), "budget": 4})
    assert list(result.tables["routes"]["flow"]) == [15, 4, 7] and "2 modes" in said
    assert result.metrics["objective"] == 2 * 26


@pytest.mark.parametrize("form", [{}, {"first": 1, "connector": "1 0"}, {"first": 1, "connector": "0.0 inf"}])
def test_connectors_get_no_sensor_and_pairs_end_on_roads(tmp_path, form):
    result, said = run(ring(tmp_path, **form))
    # Link 7 alone is the whole road from 1 to 2, and link 9 that from 3 to 1; 7 and 8 tell two routes apart.
    assert set(result.tables["sensors"]["link"]) == {"7", "8"} and "6 of 9 links are zone connectors" in said
    assert (result.metrics["od_flow"], result.metrics["route_flow"]) == (130, 130)
    assert not failed(result)
    assert {"1", "4"} == set(run(ring(tmp_path, sensors_on_connectors=True, **form))[0].tables["sensors"]["link"])


def test_a_closed_link_loses_trips_and_fails_a_check(tmp_path):
    result, said = run(ring(tmp_path, last="inf"))
    assert "inf, and are taken as closed" in said and failed(result) == ["trips"]


@pytest.mark.parametrize(
    ("cells", "keys", "check"),
    [
        ([f"{n}_{n + 1}" for n in range(12)], {}, "links"),
        (["1-2", "1-3"], {"forbidden": [1, 2, 3]}, "observable"),
        (["1-2", "1-3", "2-3", "1-2-3"], {"budget": 1}, "capture"),
    ],
)
def test_checks_fire(tmp_path, cells, keys, check):
    assert check in failed(run(routes(tmp_path, cells, **keys))[0])


def test_no_setting_passes_in_silence(tmp_path):
    inputs = routes(tmp_path, ["1-2", "1-3"])
    assert "`solver` has no effect" in run(inputs, solver={"max_iterations": 3})[1]
    assert "no `existing` or `forbidden`" in run(inputs, factors={"fixed_sites": "off"})[1]
    for family in ("sensor_budget", "fixed_sites"):
        with pytest.raises(scenarios.InputError, match="hard rule"):
            run(inputs, factors={family: {"weight": 2}})


def test_making_routes_counts_towards_the_time_limit(tmp_path, monkeypatch):
    clock = iter([0.0, 100.0])
    monkeypatch.setattr("scenarios.tasks.placement.inputs.time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert failed(run(ring(tmp_path))[0]) == ["search"]


@pytest.mark.parametrize("seed", range(4))
def test_the_shortest_paths_are_networkxs(seed):
    rng, graph = np.random.default_rng(seed), nx.gnm_random_graph(12, 30, seed, directed=True)
    tail, head = np.array(graph.edges).T + 1
    times = rng.integers(0, 5, len(tail)).astype(float)  # with ties, and links that take no time
    roads = RoadNetwork(tail, head, times)
    graph = nx.DiGraph(
        (a, b, {"time": time}) for a, b, time in zip(tail.tolist(), head.tolist(), roads.time, strict=True)
    )
    found = {pair: [] for pair in permutations(graph, 2)}
    for origin, destination, path, _ in make_routes(roads, dict.fromkeys(found, 1.0), RouteChoice(paths=5, detour=2)):
        assert len(set(head[path])) == len(path) and list(tail[path]) == [origin, *head[path[:-1]]]
        found[origin, destination].append(tuple(path))
    for pair, paths in found.items():
        simple = islice(nx.shortest_simple_paths(graph, *pair, "time"), 5) if nx.has_path(graph, *pair) else []
        times = [nx.path_weight(graph, path, "time") for path in simple]
        assert [roads.time[list(path)].sum() for path in paths] == [time for time in times if time <= 2 * times[0]]
        assert len(set(paths)) == len(paths)
