"""MIRTO, TeXCP and TRUMP in the simulator, against Muscariello and Perino's figures."""

import runpy
from pathlib import Path

import pytest

from mpathd import simulate
from mpathd.config.scenario import Scenario, load_scenario, shipped_scenarios

M = 1e6
LAWS = ("mirto", "texcp", "texcp-sp", "trump")


def shortened(name, duration, limit_at=None, capacity=100 * M, delay=0.0):
    """A shipped scenario, with y2's limit moved or left out."""
    scenario = load_scenario(name)
    moved = {"at": limit_at, "rate": capacity / 2}
    events = [event.model_copy(update=moved) for event in scenario.events if limit_at]
    changed = {"capacity": capacity, "delay": delay}
    links = [link.model_copy(update=changed) for link in scenario.links]
    return scenario.model_copy(update={"duration": duration, "events": events, "links": links})


def run(scenario, law, unit=M, **params):
    """Each phase's rates and usage."""
    (result,) = simulate(scenario.model_copy(update={"controllers": {law: params}}), [law])["runs"]
    assert not result["failures"]
    return [
        ([flow["rate_bps"] / unit for flow in phase["flows"].values()], phase["usage_bps"] / unit)
        for phase in result["phases"]
    ]


def network(links, flows, duration, events=()):
    links = [{"ends": [a, b], "capacity": capacity} for a, b, capacity in links]
    flows = [{"name": f"f{n}", "from": "a", "to": "b", **flow} for n, flow in enumerate(flows)]
    return Scenario.model_validate(
        {"name": "t", "duration": duration, "link": links, "flow": flows, "event": list(events)}
    )


def check_greedy(law, rates, usage):
    """What each law does to three greedy flows on the testbed's paths, in % of a link."""
    if law == "mirto":
        # It probes below the capacity, so the three fair shares of 100 are not quite reached.
        assert sum(rates) == pytest.approx(288, rel=0.02)
        assert min(rates) == pytest.approx(87, rel=0.02)
        assert usage <= 2.45 * sum(rates)
    elif law == "texcp":
        assert [*rates, usage] == pytest.approx([100, 100, 100, 900], rel=0.05)
    elif law == "texcp-sp":
        assert rates[1] > rates[0] > rates[2]
        assert sum(rates) == pytest.approx(300, rel=0.01)
        assert 630 <= usage <= 745
    else:
        assert [*rates, usage] == pytest.approx([78, 100, 63.5, 462], rel=0.05)


def test_mirto_fills_short_paths_first_and_takes_up_what_y2_frees():
    greedy, (rates, usage) = run(load_scenario("abilene-testbed"), "mirto")
    check_greedy("mirto", *greedy)
    assert rates[1] == pytest.approx(50, rel=0.01)
    assert min(rates[0], rates[2]) == pytest.approx(110, rel=0.04)
    assert usage == pytest.approx(703, rel=0.02)


@pytest.mark.parametrize(("law", "published"), [("texcp", 915), ("texcp-sp", 847)])
def test_texcp_keeps_the_links_full_when_y2_is_limited(law, published):
    greedy, (rates, usage) = run(shortened("abilene-testbed", 8, limit_at=4), law)
    check_greedy(law, *greedy)
    assert rates[1] == pytest.approx(50, rel=0.01)
    assert sum(rates) == pytest.approx(300, rel=0.005)
    assert usage == pytest.approx(published, rel=0.05)


def test_trump_reaches_the_optimum_of_its_w():
    greedy, (rates, _) = run(shortened("abilene-testbed", 8, limit_at=4), "trump", w=0.3)
    check_greedy("trump", *greedy)
    assert rates[1] == pytest.approx(50, rel=0.01)
    ((rates, _),) = run(shortened("abilene-testbed", 10), "trump", w=0.1)
    assert rates == pytest.approx([100, 107, 93], rel=0.03)


def test_texcp_under_fair_queuing():
    ((rates, usage),) = run(shortened("abilene-fluid-fq", 3), "texcp")
    assert [*rates, usage] == pytest.approx([108, 108, 83, 939], rel=0.02)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("capacity", "delay", "duration"), [(M, 0, 12), (10_000 * M, 0.01, 8)])
def test_defaults_serve_other_capacities_and_delays(law, capacity, delay, duration):
    scenario = shortened("abilene-testbed", duration, capacity=capacity, delay=delay)
    check_greedy(law, *run(scenario, law, unit=capacity / 100)[0])


def totals(name, durations):
    laws = zip(("shortest", "mirto", "texcp", "texcp-sp"), durations, strict=True)
    runs = {law: run(shortened(name, duration), law)[0] for law, duration in laws}
    return {law: sum(r) for law, (r, _) in runs.items()}, {law: u for law, (_, u) in runs.items()}


@pytest.mark.long
def test_on_the_uniform_matrix_all_deliver_alike_and_texcp_uses_most():
    delivered, usage = totals("abilene-uniform", (1, 1, 1, 1))
    assert list(delivered.values()) == pytest.approx([312] * 4, rel=0.02)
    assert usage["mirto"] == pytest.approx(usage["shortest"], rel=0.05)
    assert usage["texcp"] > 1.3 * usage["mirto"]
    assert usage["texcp"] >= 0.99 * usage["texcp-sp"]


@pytest.mark.long
def test_on_the_hot_spot_more_paths_deliver_more():
    delivered, usage = totals("abilene-hotspot", (1, 20, 3, 3))
    for law in ("mirto", "texcp", "texcp-sp"):
        assert delivered[law] > 1.01 * delivered["shortest"]
    assert usage["shortest"] < usage["mirto"] < usage["texcp"]


def test_texcp_makes_room_for_a_late_flow():
    scenario = network([("a", "b", 100 * M)], [{}, {"start": 1}], 11)
    assert run(scenario, "texcp")[1][0] == pytest.approx([50, 50], rel=0.05)


def test_trump_honours_weights():
    scenario = network([("a", "b", 100 * M)], [{}, {"weight": 3}], 12)
    assert run(scenario, "trump")[0][0] == pytest.approx([25, 75], rel=0.05)


@pytest.mark.parametrize("law", LAWS)
def test_a_flow_survives_the_loss_and_return_of_its_best_path(law):
    links = [("a", "b", 100 * M), ("a", "c", 20 * M), ("c", "b", 20 * M)]
    events = [{"at": at, "link": ["a", "b"], "state": s} for at, s in ((1, "down"), (4, "up"))]
    _, ((down,), _), ((up,), _) = run(network(links, [{}], 8, events), law)
    # TRUMP's cost keeps a two-link path at the x that solves 2 w x exp(x) = 1.
    assert down == pytest.approx(15.4 if law == "trump" else 20, rel=0.05)
    # MIRTO and TRUMP leave the longer path again.
    assert up == pytest.approx(120 if "texcp" in law else 100, rel=0.03)


def test_the_shipped_scenarios_are_what_their_script_writes():
    script = Path(__file__).parents[2] / "testbed" / "abilene_scenarios.py"
    for name, text in runpy.run_path(str(script))["scenarios"]().items():
        assert shipped_scenarios()[name].read_text() == text
    assert len(load_scenario("abilene-uniform").flows) == 110


def test_mirto_on_the_papers_signal_has_its_fair_queuing_rates():
    [(rates, usage)] = run(shortened("abilene-fluid-fq", 8), "mirto", signal="loss", alpha=0.5)
    assert [*rates, usage] == pytest.approx([108, 108, 83, 939], rel=0.01)
