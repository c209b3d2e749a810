"""Multipath AIMD against the experiments of Wang et al., and away from their network."""

import json
import math
from functools import cache
from itertools import pairwise

import pytest
from sim_scenarios import M, rates, run

from mpathd import simulate
from mpathd.config.errors import UserError
from mpathd.config.scenario import Scenario, load_scenario
from mpathd.controllers import registry
from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec
from mpathd.controllers.interface import FlowOutline, Hop
from mpathd.controllers.laws.aimd import Aimd, AimdOwned
from mpathd.controllers.laws.aimd_ppf import AimdPpf
from mpathd.controllers.laws.aimd_theory import fair_share
from mpathd.routing.paths import Edge

BEFORE = [10, 30, 50, 60, 30]
POOLED = [10, 140 / 3, 140 / 3, 140 / 3, 30]
OWNED = [10, 50, 45, 45, 30]


@cache
def phases(name, law):
    return run(load_scenario(name), law)["phases"]


def secondary(phase):
    return sum(p["rate_bps"] for flow in phase["flows"].values() for p in flow["paths"][1:]) / M


def predicted(phase):
    theory = phase["theory"]
    return [
        rate / M for rate in (*theory["fair_rates_bps"].values(), theory["least_secondary_bps"])
    ]


def test_greedy_sources_share_the_pool_equally():
    (phase,) = phases("aimd-greedy", "aimd")
    assert rates(phase) == pytest.approx([36] * 5, rel=0.03)
    assert secondary(phase) == pytest.approx(143.5, rel=0.03)
    assert predicted(phase) == pytest.approx([36] * 5 + [18])


@pytest.mark.parametrize(("law", "shares"), [("aimd", POOLED), ("aimd-owned", OWNED)])
def test_shares_before_and_after_the_load_change(law, shares):
    before, after = phases("aimd-load-change", law)
    assert rates(before) == pytest.approx(BEFORE, rel=0.03)
    assert rates(after) == pytest.approx(shares, rel=0.03)
    assert predicted(before) == pytest.approx([*BEFORE, 50])
    assert predicted(after) == pytest.approx([*shares, 40])
    assert before["theory"]["fair_share_bps"] is None


def test_owned_paths_need_no_correction():
    assert secondary(phases("aimd-load-change", "aimd-owned")[1]) == pytest.approx(40, rel=0.01)


def test_the_correction_brings_secondary_traffic_from_146_to_46_or_less():
    (weak,), (strong,) = phases("aimd-ppf-weak", "aimd-ppf"), phases("aimd-ppf-strong", "aimd-ppf")
    assert rates(weak) == pytest.approx(POOLED, rel=0.03)
    assert secondary(weak) == pytest.approx(146, rel=0.03)
    assert 40 <= secondary(strong) <= 46  # no allocation needs less than 40
    assert sum(rates(strong)) == pytest.approx(180, rel=0.01)


def abilene(scale=1.0, delay=0.001):
    """The shipped network's first phase."""
    full = load_scenario("abilene")
    change = {"capacity": 100 * M * scale, "delay": delay}
    links = [link.model_copy(update=change) for link in full.links]
    return full.model_copy(update={"links": links, "events": [], "duration": 12.0})


@pytest.mark.parametrize(
    ("law", "scale", "delay"),
    [("aimd", 100, 0.001), ("aimd", 1, 0.03), ("aimd-owned", 1, 0.001), ("aimd-ppf", 0.01, 0.001)],
)
def test_untuned_on_abilene(law, scale, delay):
    result = run(abilene(scale, delay), law)
    (phase,) = result["phases"]
    assert sum(rates(phase)) == pytest.approx(300 * scale, rel=0.01)
    assert rates(phase) == pytest.approx([100 * scale] * 3, rel=0.08)
    assert not phase.get("theory")
    assert any("promises no fair shares" in warning for warning in result["warnings"])


def test_owned_is_refused_once_a_failure_makes_two_primary_paths_meet():
    with pytest.raises(UserError, match=r"own its primary path.*y1.*y2.*150 ?Mbit"):
        simulate(load_scenario("abilene"), ["aimd-owned"])


def test_ppf_is_refused_on_parallel_links_that_flows_share():
    flows = [{"name": name, "from": "a", "to": "b"} for name in "xy"]
    links = [{"ends": ["a", "b"]}] * 2
    scenario = Scenario.model_validate({"name": "two", "duration": 1, "link": links, "flow": flows})
    with pytest.raises(UserError, match="parallel links"):
        simulate(scenario, ["aimd-ppf"])


def outline(name, offered, *paths, max_rate=math.inf):
    routes = [[Edge(a, b, 1, 10 * M, 1500) for a, b in pairwise(path)] for path in paths]
    return FlowOutline(name, offered, 1.0, 0.0, max_rate, routes)


def test_flows_may_share_an_owned_path_that_has_room_for_both():
    flows = [outline("x", 4 * M, "ab"), outline("y", math.inf, "ab", max_rate=6 * M)]
    review = AimdOwned.review(AimdOwned.Params(), [*flows, outline("cut off", M)])
    assert review.refusal is None
    assert review.theory["fair_rates_bps"] == {"x": 4 * M, "y": 6 * M}


def test_no_theory_where_paths_interact():
    review = Aimd.review(Aimd.Params(), [outline("x", math.inf, "abcd", "abd")])
    assert review.theory is None
    assert "compete" in review.warnings[0]


@pytest.mark.parametrize(
    ("loads", "share"),
    [([], math.inf), ([4, 6], math.inf), ([2, 9, math.inf], 4), ([math.inf] * 4, 2.5)],
)
def test_fair_share(loads, share):
    assert fair_share(10, loads) == share


@pytest.mark.parametrize(
    ("note", "corrected"),
    [([["b", "d"]], True), ([["a", "b"]], False), ([["d", "b"]], False), (7, False)],
)
def test_only_a_vector_with_the_primary_bottleneck_moves_traffic(note, corrected):
    agent = FlowAgent(AimdPpf, AimdPpf.Params(k_a=1e3, k=400.0), FlowSpec("x"))
    agent.set_paths([PathSpec(path, tuple(path), 2 / M, 10 * M) for path in ("abd", "acd")])
    hops = [Hop(capacity * M, 0.5, 0.0, 0.0, 0.0, 0.0, False) for capacity in (100, 10)]
    agent.step(0.0, 0.005, 20 * M, 0.0, [Feedback(0.0, 0.0, 0.0, 0, hops)] * 2, {"other": note})
    moved = 400 * corrected
    assert agent.rates == pytest.approx([5 * M + 1e3 + moved, 1e3 - moved], abs=1e-3)
    assert json.loads(json.dumps(agent.note)) == [["a", "c"], ["c", "d"]]
    agent.rest()
    assert agent.note is None


def test_parameters_may_be_text():
    table = {"k_a": "0.1Mbit", "k_r": "0.02", "interval": "10ms", "k": "10bit"}
    params = registry.parameters("aimd-ppf", {"aimd-ppf": table}, "test")
    assert (params.k_a, params.k_r, params.interval, params.k) == (1e5, 0.02, 0.01, 10)
