"""The Nguyen-Dupuis figures are those of K. Hyun (2016), Tables 6.1 to 6.3, and optima that HiGHS proved on them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import scenarios
from estimation.placement.methods import GRAPH, MODELS
from estimation.placement.stages.annealing import Annealer
from estimation.placement.stages.objective import build_objective
from scenarios.tasks.placement.inputs import PlacementInputs, read_demand

BUDGETS = (3, 7, 10, 14, 16)
OPTIMA = {
    (1, 1): (583.9, 1984.0, 3066.6, 3978.2, 4739.6),
    (2, 1): (583.9, 2833.5, 4666.6, 5807.4, 6913.7),
    (1, 2): (1167.9, 3336.1, 4935.9, 6670.8, 7909.7),
}
ON_MENDED_ROUTES = {
    (1, 1): (1186.3, 2895.2, 4166.7, 5591.9, 6227.8),
    (2, 1): (2256.3, 5329.4, 7516.7, 8941.9, 9577.8),
    (1, 2): (1381.0, 3970.9, 5717.1, 7833.8, 9105.7),
}
PRINTED_FLOWS = {
    (1, 1): ((900, 222), (2180, 716), (3350, 724), (3350, 1975), (3350, 2573)),
    (2, 1): ((1070, 23), (2500, 330), (3350, 724), (3500, 1779), (3500, 2377)),
    (1, 2): ((900, 222), (1750, 1112), (2180, 1771), (2820, 2334), (3350, 2573)),
}
OD_KEYS = [str(link) for link in (1, 3, 5, 8, 16, 18, 20, 21, 23, 31)]
ROUTE_KEYS = [str(link) for link in (1, 2, 3, 5, 8, 9, 11, 13, 18, 20, 21, 22, 28, 29, 31, 33, 34, 36)]
QUICK = {"curves": False}


@pytest.fixture(scope="module")
def routes(root):
    return root / "configs" / "nguyen-dupuis-routes.csv"


@pytest.fixture
def scenario(tmp_path, routes):
    def write(methods=None, **inputs):
        values = {"task": "placement", "inputs": {"routes": str(routes), "budget": 10} | inputs}
        (tmp_path / "s.yaml").write_text(yaml.safe_dump(values | {"methods": methods or {"graph": {"options": QUICK}}}))
        return tmp_path / "s.yaml"

    return write


def studies(routes, weights):
    study = read_demand(PlacementInputs(routes=str(routes), budget=0, weights={"od": weights[0], "route": weights[1]}))
    return [replace(study, budget=budget) for budget in BUDGETS]


def claimed(study, model, **options):
    claim = MODELS[model - 1].estimate(study, MODELS[model - 1].recipe(**options)).claim
    return claim, np.array([study.pair_flow @ claim.pairs, study.flow @ claim.routes])


@pytest.mark.parametrize("weights", OPTIMA)
def test_annealing_alone_reaches_the_proven_optima(routes, weights):
    annealers = [Annealer(build_objective(study, GRAPH.recipe())) for study in studies(routes, weights)]
    found = [annealer.objective.value(annealer.anneal(120, 48, math.inf)[0]) for annealer in annealers]
    assert found == pytest.approx(OPTIMA[weights], abs=0.06)


@pytest.mark.parametrize("weights", OPTIMA)
def test_model_5_on_the_mended_routes(routes, weights):
    found = [claimed(study, 5, od_key_links=OD_KEYS)[1] @ weights for study in studies(routes, weights)]
    assert found == pytest.approx(ON_MENDED_ROUTES[weights], abs=0.06)


@pytest.mark.parametrize("weights", OPTIMA)
def test_model_5_gives_the_printed_table_on_the_misprinted_route(routes, weights, tmp_path):
    (tmp_path / "printed.csv").write_text(routes.read_text().replace("6-38-23", "6-28-23"))
    for study, printed in zip(studies(tmp_path / "printed.csv", weights), PRINTED_FLOWS[weights], strict=True):
        flows = claimed(study, 5, od_key_links=OD_KEYS, route_key_links=ROUTE_KEYS)[1]
        assert flows == pytest.approx(printed, abs=3)  # the printed shares of four pairs do not sum to one


def test_key_links_and_the_single_aims(routes):
    study = studies(routes, (1, 1))[1]
    (by_flow, od_flow), (by_count, fewer) = (claimed(study, model, od_key_links=OD_KEYS) for model in (1, 2))
    assert od_flow[0] == pytest.approx(2500, abs=0.01) and od_flow[0] >= fewer[0]
    assert by_count.pairs.sum() >= by_flow.pairs.sum()
    (by_flow, route_flow), (by_count, less) = (claimed(study, model) for model in (3, 4))
    assert route_flow[1] > less[1] and by_count.routes.sum() >= by_flow.routes.sum()
    assert set(np.array(study.links)[by_flow.route_keys]) == set(ROUTE_KEYS) - {"28"} | {"23"}
    assert claimed(study, 1)[0].od_keys.sum() == 10


def test_existing_and_forbidden_sites(scenario):
    methods = {"graph": {"options": QUICK}, "greedy": None, "model-5": None}
    for result in scenarios.run(scenario(methods, budget=4, existing=[7, 30], forbidden=[4, 6, 1])).methods.values():
        sensors = result.tables["sensors"]
        assert list(sensors["link"][sensors["existing"] == 1]) == ["7", "30"]
        assert 2 < len(sensors) <= 6 and not set(sensors["link"]) & {"4", "6", "1"}


def test_families_can_be_switched_off_and_reweighted(scenario):
    changes = {name: {name: "off"} for name in ("od_capture", "route_capture", "sensor_budget", "fixed_sites")}
    changes["heavy"] = {"od_capture": {"weight": 2}, "fixed_sites": "off"}
    changes["nothing"] = {"od_capture": "off", "route_capture": "off"}
    methods = {name: {"uses": "graph", "factors": factors, "options": QUICK} for name, factors in changes.items()}
    table = scenarios.run(scenario(methods, forbidden=[4])).table()
    assert table.loc["od_capture", "route_flow"] > table.loc["route_capture", "route_flow"]
    assert table.loc["od_capture", "od_flow"] < table.loc["route_capture", "od_flow"]
    assert table.loc["sensor_budget", "sensors"] > 10 and table.loc["nothing", "sensors"] == 0
    assert list(table.loc[["fixed_sites", "heavy"], "bound"]) == pytest.approx([3066.6, 4666.6], abs=0.06)


def test_a_users_price_per_sensor_leaves_budget_unspent(scenario, tmp_path):
    (tmp_path / "price.py").write_text(
        "import numpy as np\nfrom factors import Choice, Column, factor\n\n@factor\n"
        "def price(sensor: Choice, link: Column, each: float = 1.0):\n"
        "    return np.where(sensor, np.where(link == '3', np.inf, each), 0.0)\n"
    )
    methods = {"graph": {"factors": {"price": {"function": "price.py", "each": 290.0}}, "options": QUICK}}
    result = scenarios.run(scenario(methods, budget=30)).methods["graph"]
    assert result.metrics["sensors"] < 30 and "3" not in set(result.tables["sensors"]["link"])
    assert result.metrics["bound"] == pytest.approx(result.metrics["objective"] - 290 * result.metrics["sensors"])


def test_a_time_limit_gives_an_answer_and_says_so(scenario, tmp_path):
    run = scenarios.run(scenario({"graph": {"options": {"time_limit": "1 us"}}}), tmp_path / "out")
    metrics = run.methods["graph"].metrics
    assert 0 < metrics["objective"] < 3066 < metrics["bound"] and not metrics["proven_optimal"]
    assert "cut the search short" in run.warnings[0]


def test_a_simulated_grid_runs_with_given_places(tmp_path, lodegraph):
    assert lodegraph("simulate", "placement", "-o", tmp_path, "--set", "side=3", "--set", "zones=4")[0] == 0
    pd.DataFrame({"node": range(1, 10), "x": np.arange(9) % 3, "y": np.arange(9) // 3}).to_csv(tmp_path / "nodes.csv")
    overrides = {"inputs.budget": 5, "inputs.nodes": str(tmp_path / "nodes.csv")}
    assert scenarios.run(tmp_path / "scenario.yaml", tmp_path / "out", overrides).methods["graph"].metrics["gap"] == 0
    assert "schematic" not in (tmp_path / "out" / "report.html").read_text().partition("data:image")[2]


@pytest.mark.parametrize(
    ("rows", "inputs", "message"),
    [
        ("1,a,b,1--2,5", {}, "line 2: column 'links': '1--2' is no list of links"),
        ("1,a,b,1 2,5\n2,a,b,1-3,5\n3,a,b,2-3,5", {}, "line 2: column 'links': '1 2' is no list"),
        ("1,a,b,1-2,-5", {}, "line 2: column 'flow': -5.0 is negative"),
        ("1,a,b,1-2,0", {}, "every flow is zero"),
        ("1,a,b,1,5\n1,a,b,2,5", {}, "line 3: column 'route': '1' is used twice"),
        ("1,a,b,1,5", {"existing": [9]}, "names the link '9'"),
        ("1,a,b,1,5", {"existing": [1], "forbidden": [1]}, "both existing and forbidden"),
        ("1,a,b,1,5", {"budget": -1}, "budget"),
        ("1,a,b,1,5", {"routes": None}, "give either `routes` or `tntp`"),
    ],
)
def test_faults_are_named(scenario, tmp_path, lodegraph, rows, inputs, message):
    (tmp_path / "routes.csv").write_text(f"route,origin,destination,links,flow\n{rows}\n")
    status, _, error = lodegraph("run", scenario(**{"routes": "routes.csv"} | inputs), "-o", tmp_path / "out")
    assert status == 2 and message in " ".join(error.split())


@pytest.mark.parametrize("case", ["placement-nguyen-dupuis", "placement-sioux-falls"])
def test_acceptance_case(shared, meets_targets, tmp_path, case):
    scenarios.run(shared / "cases" / case / "scenario.yaml", tmp_path)
    meets_targets(case, tmp_path / "graph")
