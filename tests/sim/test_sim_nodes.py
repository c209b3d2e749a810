"""The node-based laws in the simulator, and their optimum over all routes."""

import pytest
from sim_scenarios import M, abilene, parallel, rates, run, scenario

from mpathd.config.errors import UserError
from mpathd.config.scenario import load_scenario
from mpathd.experiment.plan import plan, plan_for
from mpathd.experiment.result import build_run
from mpathd.experiment.review import review
from mpathd.experiment.timeline import Direction
from mpathd.experiment.trace import LinkTrace, Trace


def swing(phase):
    return max(link["queue_delay_swing_s"] for link in phase["links"])


def split(phase, node):
    (route,) = [route for route in phase["routes"] if route["node"] == node]
    return {hop["peer"]: hop["share"] for hop in route["next_hops"]}


def test_anticipation_calms_the_queues_of_two_routes():
    setup = load_scenario("two-routes")
    (gradient,), (calm,) = (run(setup, x)["phases"] for x in ("node-gradient", "node-anticipatory"))
    assert rates(gradient) == pytest.approx([150], rel=0.02)
    assert rates(calm) == pytest.approx([150], rel=0.001)
    assert swing(gradient) == pytest.approx(0.05, rel=0.02)  # the whole buffer
    assert swing(calm) < 1e-4
    assert split(calm, "s") == pytest.approx({"a": 1 / 3, "b": 2 / 3}, abs=0.005)
    assert max(link["queue_delay_s"] for link in calm["links"]) == pytest.approx(0.022, rel=0.03)


@pytest.mark.long
def test_four_nodes_gives_the_papers_rates_and_splits():
    result = run(load_scenario("four-nodes"), "node-anticipatory")
    published = [
        (600, {"n0": {"n1": 1 / 3, "n2": 1 / 3, "n3": 1 / 3}}),
        (200, {"n0": {"n2": 1 / 2, "n3": 1 / 2}, "n1": {"n0": 1 / 2, "n3": 1 / 2}}),
        (
            120,
            {"n0": {"n3": 1}, "n1": {"n0": 1 / 6, "n3": 5 / 6}, "n2": {"n0": 1 / 6, "n3": 5 / 6}},
        ),
        (
            150,
            {"n0": {"n3": 1}, "n1": {"n0": 1 / 3, "n3": 2 / 3}, "n2": {"n0": 1 / 3, "n3": 2 / 3}},
        ),
    ]
    for phase, (each, splits) in zip(result["phases"], published, strict=True):
        for name, flow in phase["flows"].items():
            wanted = each * M * (5 if name == "g0" else 10)
            assert flow["optimum_bps"] == pytest.approx(wanted, rel=1e-4)
            assert flow["rate_bps"] == pytest.approx(wanted, rel=0.05)
        for node, shares in splits.items():
            found = split(phase, node)
            assert found == pytest.approx(dict.fromkeys(found, 0) | shares, abs=0.05)
    series = result["series"]
    assert len(series["routes"][0]["next_hops"][0]["share"]) == len(series["time_s"])


@pytest.mark.parametrize(
    "setup",
    [
        load_scenario("two-routes").model_copy(update={"duration": 15.0}),
        parallel([1, 2], [{}, {"weight": 3}], 40, delay="5ms"),
        parallel([5000, 10000], [{}, {"weight": 3}, {"rate": "1Gbit"}], 40),
    ],
)
def test_primal_reaches_the_surplus_optimum(setup):
    (phase,) = run(setup, "node-primal")["phases"]
    found = {name: flow["rate_bps"] for name, flow in phase["flows"].items()}
    assert found == pytest.approx(phase["theory"]["surplus_optimum_bps"], rel=0.02)


def test_rates_follow_a_link_that_fails_and_returns():
    events = [
        {"at": "12s", "link": ["b", "d"], "state": "down"},
        {"at": "24s", "link": ["b", "d"], "state": "up"},
    ]
    data = load_scenario("two-routes").model_dump(mode="json", by_alias=True, exclude_none=True)
    setup = scenario(**data | {"duration": "40s", "event": events})
    phases = run(setup, "node-anticipatory")["phases"]
    assert [rates(phase)[0] for phase in phases] == pytest.approx([150, 50, 150], rel=0.02)
    assert split(phases[1], "s")["a"] == pytest.approx(1)


def test_a_flow_that_is_cut_off_delivers_nothing_and_recovers():
    events = [{"at": f"{t}s", "link": ["a", "b"], "state": s} for t, s in ((4, "down"), (6, "up"))]
    phases = run(parallel([10], [{}], 14, events), "node-anticipatory")["phases"]
    assert [rates(phase)[0] for phase in phases[1:]] == pytest.approx([0, 10], rel=0.02)
    assert phases[1]["optimum"]["unreachable"] == ["f0"]


@pytest.mark.parametrize(
    ("capacity", "delay", "access"), [(0.5, 0, 1), (10, 0, 100), (100, 0.05, 1), (10000, 0, 1)]
)
@pytest.mark.long
def test_the_window_fills_any_link_and_not_its_buffer(capacity, delay, access):
    links = [
        {"ends": ["a", "b"], "capacity": f"{capacity * access}Mbit"},
        {"ends": ["b", "c"], "capacity": f"{capacity}Mbit", "delay": f"{delay}s"},
    ]
    setup = scenario(duration="30s", link=links, flow=[{"name": "f", "from": "a", "to": "c"}])
    (phase,) = run(setup, "node-anticipatory")["phases"]
    assert rates(phase) == pytest.approx([capacity], rel=0.02)
    assert max(link["queue_delay_s"] for link in phase["links"]) < 0.04
    assert swing(phase) < 0.003


def test_the_optimum_is_over_all_routes():
    flows = [{"min_rate": "40Mbit"}, {}, {"rate": "1Mbit"}]
    setup = parallel([10] * 6, flows, 1)
    ((_, every, few),) = plan_for(setup, "ecmp")
    assert plan(setup, "nodes")[0].best.rates == every.rates
    assert few.throughput == pytest.approx(30 * M, rel=1e-4)
    assert list(every.rates.values()) == pytest.approx([40 * M, 19 * M, M], rel=1e-4)
    assert every.usage == pytest.approx(60 * M, rel=1e-4)


def test_fixed_paths_draw_a_warning():
    assert any("ignores the paths" in text for text in review(abilene(), "node-gradient").warnings)


def test_one_stall_is_no_swing():
    link = LinkTrace()
    for n in range(101):
        link.queue_delay.add(n / 10, 0.05 if n == 80 else 0.01)
    trace = Trace("node-gradient", "live", links={Direction(0, "a", "b"): link})
    assert swing(build_run(plan(parallel([1], [], 10), "nodes"), trace)["phases"][0]) == 0


def test_too_many_nodes_are_refused():
    links = [{"ends": [str(n), str(n + 1)]} for n in range(200)]
    with pytest.raises(UserError, match="too large"):
        run(scenario(duration="1s", link=links), "node-gradient")
