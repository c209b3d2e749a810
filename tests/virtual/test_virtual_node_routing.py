"""Node-based routing: a = (b | c) = d."""

import pytest
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx
from virtual_traffic import Stream

from mpathd.daemon.api.metrics import Collector, exposition

LAW = "node-anticipatory"
ROUTE = 2e6 * 1400 / 1480  # what one route carries of a stream


@pytest.fixture(autouse=True)
def cables(net):
    cables = {x: net.join(*x, {"delay": "2ms"}, capacity="2Mbit") for x in ("ab", "bd", "ac", "cd")}
    net.start(controller=LAW)
    net.until(lambda: len(hops(net["a"])) == len(hops(net["d"], "a")) == 2, step=0.1)
    yield cables
    for host in net.hosts.values():
        assert host.ask("status")["failures"] == [] and "hop_limit" not in host.drops()


def route(host, to="d"):
    return next(row for row in host.ask("routes") if row["node"] == to)


def hops(host, to="d"):
    return {hop["link"]: hop for hop in route(host, to)["next_hops"]}


def split(host, to="d"):
    return {link: hop["share"] for link, hop in hops(host, to).items() if hop["share"]}


def paths(host, to="d"):
    return [path for path in host.ask("paths") if path["to"] == to]


def use(law, *hosts):
    for host in hosts:
        host.set(controller=law)


def test_two_routes_carry_what_one_cannot_and_one_is_left_while_a_link_is_lost(net, cables):
    stream = Stream(net["a"], net["d"], 1.6 * ROUTE)
    net.run(4)
    assert stream.goodput(1) == approx(1.6 * ROUTE, rel=0.01)
    stream.rate = ROUTE / 2
    cables["bd"].cut()
    net.run(0.1)
    assert (split(net["a"]), split(net["b"])) == ({"c": approx(1)}, {"a": approx(1)})
    long_way = Stream(net["b"], net["d"], 100e3)
    net.run(2)
    assert stream.goodput(1) == approx(ROUTE / 2, rel=0.02) and long_way.finish() == 0
    cables["bd"].mend()
    net.until(lambda: "d" in hops(net["b"]), within=0.11)  # a heartbeat


def test_the_mode_changes_under_traffic(net):
    a = net["a"]
    stream = Stream(a, net["d"], 500e3, size=250)
    net.run(0.5)
    use("pool", *net.hosts.values())
    net.run(1)
    assert sorted("".join(path["nodes"]) for path in paths(a)) == ["abd", "acd"]
    assert any(path["delivered_bytes"] for path in paths(a)) and a.ask("sample")["routes"] == []
    use(LAW, *net.hosts.values())
    net.run(1)
    (path,) = paths(a)
    assert path["routed"] and path["rtt_s"] == approx(0.008, rel=0.03)
    assert stream.finish() == 0


def test_ospf_splits_equally_by_cost_among_the_nodes_that_run_it(net, cables):
    a, b = net["a"], net["b"]
    use("ospf", *net.hosts.values())
    net.run(1)
    assert split(a) == {"b": 0.5, "c": 0.5}
    ends = cables["ab"].there, cables["ac"].there
    for end in ends:
        end.sent = []
    stream = Stream(a, net["d"], 1e6, size=1250)
    net.run(1)
    assert [sum(len(x) > 1250 for _, x in end.sent) for end in ends] == approx([50, 50], abs=1)

    b.set(**{"link.d.cost": 10})
    net.run(1)
    assert (split(a), split(b), split(net["d"], "a")) == ({"c": 1}, {"a": 1}, {"b": 0.5, "c": 0.5})

    use("pool", net["c"])  # which would not forward
    net.run(2)
    assert split(a) == {"b": 1} and stream.goodput(1) == approx(1e6, rel=0.02)
    assert any("by least cost" in text for text in a.ask("status")["warnings"])


def test_a_transit_node_restarts(net):
    stream = Stream(net["a"], net["d"], 1.6 * ROUTE)
    net.run(1)
    net["b"].kill()
    net["b"].start()
    net.run(4)
    assert stream.goodput(1) == approx(1.6 * ROUTE, rel=0.01)
    assert Stream(net["d"], net["b"], 1).finish() == 0


def test_a_neighbour_in_the_other_mode_is_reported_and_avoided(net, caplog):
    a, b = net["a"], net["b"]
    use("pool", b)
    net.run(1)
    reason = a.link("b")["reason"]
    assert "routes over paths ('pool')" in reason and LAW in reason and reason in caplog.text
    assert any(reason in warning for warning in a.ask("status")["warnings"])
    assert "routes node by node" in b.link("a")["reason"]
    assert (list(hops(a)), hops(a, "b")) == (["c"], {})
    (path,) = paths(a, "b")
    assert path["state"] == "down" and "'b' runs 'pool'" in path["reason"]
    assert route(a, "b")["reason"] == path["reason"]
    assert Stream(a, net["d"], 1).finish() == 0
    use(LAW, b)
    net.run(1)
    assert a.link("b")["reason"] is None and len(hops(a)) == 2


def test_the_metrics_show_each_next_hop(net):
    a = net["a"]
    assert sum(split(a).values()) == approx(1)
    report = a.ask("sample") | {"status": a.ask("status"), "routes": a.ask("routes")}
    series = {
        (sample.name, sample.labels["link"])
        for family in text_string_to_metric_families(exposition(Collector(report)).decode())
        for sample in family.samples
        if sample.name.startswith("mpathd_next_hop") and sample.labels["to"] == "d"
    }
    names = "share_ratio", "price", "blocked"
    assert series == {(f"mpathd_next_hop_{name}", link) for name in names for link in "bc"}
