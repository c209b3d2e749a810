"""`pool` on whole nodes, with what the simulator leaves out: packets, jitter and late steps."""

from collections import Counter

import pytest
from pytest import approx
from virtual_traffic import Stream

M = 1e6
INNER = 1400 / 1480 * 0.975  # of a stated capacity, beside headers, probes and `pool`'s margin


def join(net, a, b, mbit, **underlay):
    link = {"capacity": f"{mbit}Mbit"}
    return net.join(a, b, {"rate": f"{2 * mbit}Mbit", "jitter": "1ms"} | underlay, **link)


def carried(net, seconds):
    """The outer bit/s on each cable, from its first host."""
    before = [cable.there.counters().sent_bytes for cable in net.cables]
    net.run(seconds)
    after = [cable.there.counters().sent_bytes for cable in net.cables]
    return [8 * (b - a) / seconds for a, b in zip(before, after, strict=True)]


def classes(ports, **keys):
    return [{"name": f"c{port}", "protocol": "udp", "port": port, **keys} for port in ports]


def test_abilene_settles_at_the_optimum_of_each_phase(net):
    pairs = "1-2 1-3 2-3 2-4 3-5 4-6 5-6 5-8 6-9 7-8 7-10 8-9 9-11 10-11"
    cables = {pair: join(net, *pair.split("-"), 10) for pair in pairs.split()}
    routes = {
        "2": ["2 3 5", "2 4 6 5", "2 1 3 5"],
        "6": ["6 5", "6 9 8 5", "6 4 2 3 5"],
        "10": ["10 7 8 5", "10 11 9 8 5", "10 11 9 6 5"],
    }
    for name, paths in routes.items():
        net[name].settings["class"] = classes([int(name)], to="5", paths=[*map(str.split, paths)])
    net.start()
    streams = [Stream(net[name], net["5"], 14 * M, port=int(name)) for name in routes]

    def links_worth(seconds=4):
        net.run(seconds)
        return [stream.goodput(1) / (10 * M * INNER) for stream in streams]

    assert links_worth() == approx([1, 1, 1], rel=0.04)
    streams[1].rate = 5 * M * INNER
    assert links_worth() == approx([1.25, 0.5, 1.25], rel=0.04)
    cables["3-5"].cut()
    assert links_worth(6) == approx([0.75, 0.5, 0.75], rel=0.06)


@pytest.mark.parametrize("mbits", [(10, 5), (10, 2), (5, 5, 5)])
def test_a_sender_that_doubles_its_rate_as_tcp_does_fills_every_link(net, mbits):
    for mbit in mbits:
        join(net, "a", "b", mbit)
    net.start()
    stream = Stream(net["a"], net["b"], 0.5 * M)
    for _ in range(60):
        net.run(0.05)
        stream.rate = max(1.1 * stream.goodput(0.05), 0.5 * M)
    assert stream.goodput(1) == approx(sum(mbits) * M * INNER, rel=0.01)


def test_flows_whose_node_is_often_late_lose_little(net):
    for mbit in 10, 5:
        join(net, "a", "b", mbit)
    net["a"].settings["class"] = classes([1, 2, 3], to="b")
    net.start()
    streams = [Stream(net["a"], net["b"], 8 * M, port=port) for port in (1, 2, 3)]
    for _ in range(100):
        net["a"].pause(0.06, engine=False)
        net.run(0.08)
    assert [stream.goodput(4) for stream in streams] == approx([5 * M * INNER] * 3, rel=0.03)


@pytest.mark.parametrize("greedy_first", [False, True])
def test_a_modest_flow_keeps_to_its_best_path_with_room_to_grow(net, greedy_first):
    for pair in "ab", "ac", "cb":
        join(net, *pair, 10)
    net.start()
    stream = Stream(net["a"], net["b"], 25 * M * greedy_first)
    net.run(2)
    assert stream.goodput(0.5) == approx(20 * M * INNER * greedy_first, rel=0.01)
    stream.rate = 3 * M
    net.run(4)
    allowed = [path["allowed_bps"] for path in net["a"].ask("paths") if path["to"] == "b"]
    assert allowed == approx([9.9 * M, 0])
    assert carried(net, 1) == approx([3.25 * M, 0, 0], abs=0.05 * M)


def test_a_flow_takes_over_what_others_leave(net):
    join(net, "a", "b", 10)
    ports = range(1, 11)
    net["a"].settings["class"] = classes(ports, to="b")
    net.start()
    streams = [Stream(net["a"], net["b"], (11 if x == 1 else 2) * M, port=x) for x in ports]
    net.run(3)
    assert [stream.goodput(1) for stream in streams] == approx([0.945 * M * INNER] * 10, rel=0.02)
    for stream in streams[1:]:
        stream.rate = 0
    net.run(3)
    assert streams[0].goodput(1) == approx(10 * M * INNER, rel=0.01)


@pytest.mark.parametrize(("load", "stays"), [(0.3, True), (2, False)])
def test_only_a_queue_ends_a_flows_backoff_between_its_steps(net, load, stays):
    join(net, "a", "b", 20)
    net.start()
    stream = Stream(net["a"], net["b"], 1 * M)
    [flow] = net["a"].node.flows
    net.until(lambda: flow.backoff and flow.due > net.now + 0.06)
    stream.rate = load * 20 * M
    net.run(0.03)
    assert bool(flow.backoff) == stays


def test_in_a_full_table_idle_flows_give_way_to_new_ones_oldest_first(net):
    ports, names = range(1, 1001), "bcdef"
    for name in names:
        net.join("a", name)
    net["a"].settings["class"] = classes(ports)
    net.start()
    streams = []
    for name in names:  # all within a minute, so that none is old enough to expire
        for port in ports:
            streams.append(Stream(net["a"], net[name], 1, size=100, port=port))
            net.run(0.005)
    net.run(1)
    assert {len(stream.arrivals) for stream in streams} == {1}
    kept = Counter(flow.to for flow in net["a"].node.flows if flow.class_id)
    assert kept["b"] == 0 and kept["d"] == kept["e"] == kept["f"] == 1000
