"""The baselines: `ospf`, and links' costs under `shortest` and `ecmp`."""

import pytest
from sim_scenarios import M, fat_tree, run, scenario

from mpathd.config.errors import UserError


def network(costs, rate="8Mbit", seconds=1, flow=None, **more):
    """One flow from s to t, over links of 10 Mbit/s."""
    links = [
        {"ends": list(ends), "capacity": "10Mbit"} | (x if isinstance(x, dict) else {"cost": x})
        for ends, x in costs.items()
    ]
    flows = [{"name": "f", "from": "s", "to": "t"} | (flow or {"rate": rate})]
    return scenario(duration=f"{seconds}s", link=links, flow=flows, **more)


def loads(phase):
    return {
        x["from"] + x["to"]: round(x["load_bps"] / M, 2) for x in phase["links"] if x["load_bps"]
    }


# Three paths of cost 0.3, two of which part at b.
FORKED = {"sa": 0.1, "at": 0.2, "sb": 0.1, "bc": 0.1, "bd": 0.1, "ct": 0.1, "dt": 0.1, "st": 0.4}


def test_each_router_splits_equally_whatever_lies_behind_its_next_hops():
    (phase,) = run(network(FORKED), "ospf")["phases"]
    assert loads(phase) == {"sa": 4, "at": 4, "sb": 4, "bc": 2, "bd": 2, "ct": 2, "dt": 2}
    assert phase["max_offered_utilisation"] == 0.4


def test_shortest_and_ecmp_go_by_cost_too():
    assert loads(run(network(FORKED), "shortest")["phases"][0]) == {"sa": 8, "at": 8}
    split = loads(run(network(FORKED, "9Mbit"), "ecmp")["phases"][0])
    assert (split["sa"], split["sb"], "st" in split) == (3, 6, False)


def test_each_direction_has_its_own_cost():
    costs = {"ts": {"cost": 1, "reverse": {"cost": 3}}, "sa": 1, "at": 1}
    assert loads(run(network(costs), "ospf")["phases"][0]) == {"sa": 8, "at": 8}


def test_without_costs_a_link_costs_the_inverse_of_its_capacity():
    costs = {"st": {}, "sa": {"capacity": "20Mbit"}, "at": {"capacity": "20Mbit"}}
    result = run(network(costs), "ospf")
    assert loads(result["phases"][0]) == {"st": 4, "sa": 4, "at": 4}
    assert result["warnings"] == []
    assert "no `cost`" in run(network(costs | {"st": 5}), "ospf")["warnings"][0]


def test_a_fat_tree_is_filled_though_its_flows_have_sixteen_paths():
    (phase,) = run(fat_tree(8), "ospf")["phases"]
    assert phase["throughput_bps"] == pytest.approx(32 * 400 * M, rel=0.005)


@pytest.mark.parametrize(("traffic", "rate"), [("udp", 30), ("tcp", 20)])
def test_a_narrow_branch_drops_udp_and_holds_tcp_back(traffic, rate):
    wide = {"cost": 1, "capacity": "50Mbit"}
    flow = {"rate": "40Mbit", "traffic": traffic}
    setup = network({"sa": 1, "at": 1, "sb": wide, "bt": wide}, seconds=4, flow=flow)
    (phase,) = run(setup, "ospf")["phases"]
    assert phase["throughput_bps"] == pytest.approx(rate * M, rel=0.01)
    assert (phase["max_offered_utilisation"], phase["delivered_share"]) == (2, rate / 40)


def test_routes_follow_links_that_fail_and_return():
    events = [
        {"at": f"{at}s", "link": list(ends), "state": state}
        for at, ends, state in [(1, "at", "down"), (2, "st", "down"), (3, "at", "up")]
    ]
    found = run(network({"sa": 1, "at": 1, "st": 5}, seconds=4, event=events), "ospf")["phases"]
    assert list(map(loads, found)) == [{"sa": 8, "at": 8}, {"st": 8}, {}, {"sa": 8, "at": 8}]
    assert [phase["delivered_share"] for phase in found] == [1, 1, 0, 1]


def test_a_least_cost_path_beyond_the_hop_limit_is_refused():
    names = ["s", *map(str, range(32)), "t"]
    costs = dict.fromkeys(zip(names, names[1:], strict=False), 1) | {"st": 100}
    with pytest.raises(UserError, match="has over 32 hops"):
        run(network(costs), "ospf")
