import math
import random

import numpy as np
import pytest
from scipy.optimize import linprog

from mpathd.config.scenario import Scenario, load_scenario
from mpathd.experiment.optimum import optimum
from mpathd.experiment.timeline import candidate_paths, phases
from mpathd.routing.paths import nodes


def scenario(links, flows, events=()):
    return Scenario.model_validate(
        {
            "name": "test",
            "duration": "10s",
            "link": [{"ends": [a, b], "capacity": f"{c:f}Mbit"} for a, b, c in links],
            "flow": [
                {"name": f"y{n}", "from": a, "to": b, **more}
                for n, (a, b, more) in enumerate(flows)
            ],
            "event": list(events),
        }
    )


def solve(links, flows, events=()):
    made = scenario(links, flows, events)
    return optimum(made, phases(made)[-1].state)


def megabits(best):
    return [rate / 1e6 for rate in best.rates.values()]


@pytest.mark.parametrize("scale", [0.01, 1, 100])
@pytest.mark.parametrize(
    ("phase", "rates", "usage"),
    [(0, [100, 100, 100], 600), (1, [125, 50, 125], 725), (2, [75, 50, 75], 550)],
)
def test_abilene_from_1_megabit_to_10_gigabit(scale, phase, rates, usage):
    data = load_scenario("abilene").model_dump(mode="json", by_alias=True, exclude_none=True)
    for link in data["link"]:
        link["capacity"] = f"{100 * scale}Mbit"
    data["event"][0]["rate"] = f"{50 * scale}Mbit"
    made = Scenario.model_validate(data)
    best = optimum(made, phases(made)[phase].state)
    assert megabits(best) == pytest.approx([rate * scale for rate in rates], rel=2e-5)
    assert best.usage == pytest.approx(usage * scale * 1e6, rel=2e-5)


@pytest.mark.parametrize(
    ("first", "second", "rates", "unmet"),
    [
        ({"weight": 3}, {}, [75, 25], ()),
        ({"max_rate": "10Mbit"}, {}, [10, 90], ()),
        ({"min_rate": "80Mbit"}, {}, [80, 20], ()),
        ({"min_rate": "100Mbit"}, {}, [100, 0], ()),
        ({"min_rate": "80Mbit", "rate": "30Mbit"}, {}, [30, 70], ()),
        ({"min_rate": "80Mbit"}, {"min_rate": "80Mbit"}, [50, 50], ("y0", "y1")),
        ({"min_rate": "200Mbit"}, {"min_rate": "10Mbit"}, [90, 10], ("y0",)),
    ],
)
def test_weights_and_limits(first, second, rates, unmet):
    best = solve([("a", "b", 100)], [("a", "b", first), ("a", "b", second)])
    assert megabits(best) == pytest.approx(rates, abs=2e-3)
    assert best.unmet == unmet


def test_a_long_flow_pays_for_each_link_and_directions_are_separate():
    flows = [("a", "c", {}), ("a", "b", {}), ("b", "c", {}), ("c", "a", {})]
    best = solve([("a", "b", 90), ("b", "c", 90)], flows)
    assert megabits(best) == pytest.approx([30, 60, 60, 90], rel=1e-5)


def test_parallel_links_add_up_and_fail_apart():
    links, flows = [("a", "b", 1), ("b", "a", 10_000)], [("a", "b", {})]
    assert megabits(solve(links, flows)) == pytest.approx([10_001], rel=1e-6)
    down = {"at": "1s", "link": ["a", "b"], "index": 2, "state": "down"}
    assert megabits(solve(links, flows, [down])) == pytest.approx([1], rel=1e-6)


def test_an_unreachable_flow_gets_nothing():
    down = {"at": "1s", "link": ["b", "c"], "state": "down"}
    best = solve([("a", "b", 10), ("b", "c", 10)], [("a", "c", {}), ("a", "b", {})], [down])
    assert megabits(best) == pytest.approx([0, 10])
    assert best.unreachable == ("y0",)


def test_pinned_paths_hold_until_all_are_down():
    made = scenario(
        [("a", "b", 10), ("a", "c", 10), ("c", "b", 10)],
        [("a", "b", {"paths": [["a", "b"]]})],
        [{"at": "1s", "link": ["b", "a"], "state": "down"}],
    )
    found = [[list(nodes(p)) for p in candidate_paths(made, x.state)["y0"]] for x in phases(made)]
    assert found == [[["a", "b"]], [["a", "c", "b"]]]


def test_starts_stops_and_events_cut_phases():
    made = scenario(
        [("a", "b", 10)],
        [("a", "b", {"start": "2s", "stop": "8s", "rate": "1Mbit"})],
        [
            {"at": "4s", "flow": "y0", "rate": "greedy"},
            {"at": "4s", "link": ["a", "b"], "capacity": "5Mbit"},
        ],
    )
    assert [(p.start, p.end, p.state.offered, p.state.capacities) for p in phases(made)] == [
        (0, 2, {}, (10e6,)),
        (2, 4, {"y0": 1e6}, (10e6,)),
        (4, 8, {"y0": math.inf}, (5e6,)),
        (8, 10, {}, (5e6,)),
    ]
    assert optimum(made, phases(made)[0].state).throughput == 0


def random_scenario(seed, count):
    draw = random.Random(seed)
    names = [f"n{n}" for n in range(25)]
    pairs = [(names[n - 1], names[n]) for n in range(25)] + [
        draw.sample(names, 2) for _ in range(15)
    ]
    links = [(a, b, 10 ** draw.uniform(0, 4)) for a, b in pairs]
    flows = []
    for _ in range(count):
        limit = {"rate": f"{10 ** draw.uniform(-1, 3):f}Mbit"} if draw.random() < 0.5 else {}
        flows.append((*draw.sample(names, 2), {"weight": draw.choice([1, 2, 5]), **limit}))
    return scenario(links, flows)


def test_hundreds_of_flows_meet_the_definition_of_proportional_fairness():
    """By another solver: no feasible allocation has a positive sum of proportional changes."""
    made = random_scenario(0, 300)
    state = phases(made)[0].state
    best = optimum(made, state)
    columns = [(flow, *entry) for flow in made.flows for entry in best.paths[flow.name]]
    links = {edge for _, path, _ in columns for edge in path}
    rows = [[(edge in path) / edge.capacity for _, path, _ in columns] for edge in links]
    rows += [[(f is flow) / flow.rate for f, _, _ in columns] for flow in made.flows if flow.rate]
    assert max(np.array(rows) @ [rate for _, _, rate in columns]) <= 1 + 1e-6

    units = np.array([best.rates[flow.name] for flow, _, _ in columns])
    rival = linprog([-flow.weight for flow, _, _ in columns], rows * units, np.ones(len(rows)))
    assert -rival.fun == pytest.approx(sum(flow.weight for flow in made.flows), rel=1e-4)


@pytest.mark.parametrize("heavy", [1e-1, 1e3, 1e6])
def test_flows_of_far_apart_weights_each_get_their_rate(heavy):
    links = [("a", "b", 100), ("b", "c", 1000), ("a", "d", 10), ("d", "b", 10), ("x", "y", 50)]
    weights = [("a", "b", 1e-6), ("a", "b", 3e-6), ("b", "c", heavy), ("b", "c", 1e-6)]
    best = solve(links, [(a, b, {"weight": w}) for a, b, w in [*weights, ("x", "y", 1e-3)]])
    outbid = 1000 * 1e-6 / heavy
    assert megabits(best) == pytest.approx([27.5, 82.5, 1000, outbid, 50], rel=1e-3, abs=1e-6)


def test_a_heavy_flow_that_loses_nothing_makes_way_for_a_light_one():
    links = [("s", "a", 10), ("a", "z", 10), ("a", "b", 10), ("b", "z", 10), ("t", "b", 100)]
    flows = [("s", "z", {"weight": 1e6}), ("t", "z", {"weight": 1e-6, "paths": [["t", "b", "z"]]})]
    assert megabits(solve(links, flows)) == pytest.approx([10, 10], rel=1e-3)
