"""The sliding-mode law, in the simulator."""

import math
from itertools import pairwise

import cvxpy as cp
import pytest
from sim_scenarios import run

from mpathd.config.scenario import Scenario, load_scenario
from mpathd.controllers.interface import FlowOutline, FlowReport, Hop, PathReport
from mpathd.controllers.laws.sliding import Sliding, SlidingParams
from mpathd.routing.paths import Edge


def rates(phase):
    return {name: flow["rate_bps"] / 1e6 for name, flow in phase["flows"].items()}


def best_utility(scenario, failed):
    loads, limits, utility = {}, [], 0
    for flow in scenario.flows:
        paths = [path for path in flow.paths if failed not in map(set, pairwise(path))]
        x = cp.Variable(len(paths), nonneg=True)
        for n, path in enumerate(paths):
            for hop in pairwise(path):
                loads[hop] = loads.get(hop, 0) + x[n]
        if flow.min_rate:
            limits.append(cp.sum(x) == flow.min_rate / 1e6)
        utility += cp.log(0.5 + cp.sum(x))
    limits += [load <= scenario.defaults.capacity / 1e6 for load in loads.values()]
    return cp.Problem(cp.Maximize(utility), limits).solve()


def test_the_papers_network_before_and_after_the_failure():
    scenario = load_scenario("sliding")
    result = run(scenario, "sliding")
    assert not result["warnings"]
    cases = [(None, 4.787), ({"b7", "b8"}, 3.924)]
    for phase, (failed, expected) in zip(result["phases"], cases, strict=True):
        best, got = best_utility(scenario, failed), rates(phase)
        assert best == pytest.approx(expected, abs=1e-3)
        assert sum(math.log(0.5 + x) for x in got.values()) == pytest.approx(best, abs=0.05)
        assert [got["type3"], got["type5"]] == pytest.approx([1, 1], rel=0.03)


# Each flow shares a link of 10 with a best-effort flow, which takes the rest.
CLASSES = {
    "best-effort": ({}, 5),
    "min-binding": ({"min_rate": "7Mbit"}, 7),
    "min-slack": ({"min_rate": "2Mbit"}, 5),
    "max-binding": ({"max_rate": "3Mbit"}, 3),
    "max-slack": ({"max_rate": "8Mbit"}, 5),
    "both-low": ({"min_rate": "6Mbit", "max_rate": "8Mbit"}, 6),
    "both-high": ({"min_rate": "1Mbit", "max_rate": "4Mbit"}, 4),
    "assured-high": ({"min_rate": "8Mbit", "max_rate": "8Mbit"}, 8),
    "assured-low": ({"min_rate": "2Mbit", "max_rate": "2Mbit"}, 2),
    "app-limited": ({"rate": "2Mbit"}, 2),
    "weighted": ({"weight": 1.5}, 6.5),  # 1.5 / (2.5 + x) = 1 / (2.5 + 10 - x)
}


@pytest.fixture(scope="module")
def classes():
    links, flows = [], []
    for name, (settings, _) in CLASSES.items():
        ends = {"from": f"{name}-a", "to": f"{name}-b"}
        links.append({"ends": list(ends.values()), "capacity": "10Mbit"})
        flows += [{"name": name, **ends, **settings}, {"name": f"{name}-rival", **ends}]
    scenario = {"name": "classes", "duration": "30s", "link": links, "flow": flows}
    return rates(run(Scenario.model_validate(scenario), "sliding")["phases"][0])


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.long
def test_class_of_service(classes, name):
    expected = CLASSES[name][1]
    assert classes[name] == pytest.approx(expected, rel=0.04)
    assert classes[f"{name}-rival"] == pytest.approx(10 - expected, abs=0.4)


@pytest.mark.parametrize("capacity", [100e6, 10e9])
@pytest.mark.long
def test_untuned_on_abilene(capacity):
    scenario = load_scenario("abilene")
    links = [link.model_copy(update={"capacity": capacity}) for link in scenario.links]
    result = run(
        scenario.model_copy(update={"links": links, "events": [], "duration": 30.0}), "sliding"
    )
    got = [rate * 1e6 / capacity for rate in rates(result["phases"][0]).values()]
    assert sum(got) > 0.95 * 3
    assert got == pytest.approx([1, 1, 1], rel=0.15)


def change(law, now, lag=0.02, congested=0, utilisation=1.1, loss=0.0):
    """How fast a path of three links moves from a rate of 1.5 units, in units per second."""
    path = law.path
    path.rate, path.loss = 1.5e6, loss
    path.hops = [Hop(2e6, utilisation, 0, 0, 0, 0, n < congested) for n in range(3)]
    (rate,) = law.update(FlowReport(now, 0.02, lag, math.inf, 1.0, 0.0, math.inf, [path], {}))
    return (rate - 1.5e6) / 1e6 / 0.02


@pytest.fixture
def law():
    law = Sliding(SlidingParams())
    law.path = PathReport(tuple("abcd"), 1.5e-6, 2e6)
    return law


def test_the_gain_decays_from_congestion_and_restarts(law):
    assert change(law, 3) == pytest.approx(0.375 * 0.5)
    assert change(law, 5, congested=1) == pytest.approx(0.375 * (0.5 - 4))
    assert change(law, 7, congested=2) == pytest.approx(0.3 * (0.25 + 0.65**2) * (0.5 - 8))
    assert change(law, 14) == pytest.approx(0.3 * (0.25 + 0.65**9) * 0.5)
    assert change(law, 16) == pytest.approx(0.375 * 0.5)
    assert change(law, 18, congested=1) == pytest.approx(0.375 * (0.5 - 4))
    assert change(law, 19) == pytest.approx(0.3 * 0.9 * 0.5)


def test_the_gain_shrinks_with_a_long_feedback_loop(law):
    assert change(law, 0, lag=0.8) == pytest.approx(change(law, 0, lag=0.4) / 2)


def test_a_draining_queue_is_not_congestion(law):
    assert change(law, 0, congested=3, utilisation=0.9) == pytest.approx(0.375 * 0.5)


def test_a_failed_path_counts_all_its_links(law):
    assert change(law, 0, loss=1.0) == pytest.approx(0.375 * (0.5 - 3 * 4))


def outline(capacity=2e6, min_rate=0.0):
    path = [Edge(a, b, 1, capacity, 1420) for a, b in pairwise("abcd")]
    return FlowOutline("f", math.inf, 1.0, min_rate, math.inf, [path])


def test_review_explains_theorem_1():
    def review(*flows, **params):
        return Sliding.review(SlidingParams(**params), flows)

    assert review(outline(min_rate=1e6)) == (None, [], {"alpha_min": 2, "beta_min": 6})
    assert "alpha = 2 is not above 2" in review(outline(), alpha=2).warnings[0]
    assert "beta = 5 is not above 6" in review(outline(min_rate=1e6), beta=5).warnings[0]
    assert not review(outline(), beta=5).warnings
    assert "never slow down" in review(outline(), alpha=0.1).refusal
    assert "1Mbit to 5Mbit" in review(outline(), outline(10e6)).warnings[0]
    assert not review(outline(), outline(10e6), unit=1e6).warnings
    assert review(outline()._replace(paths=[])).refusal is None
