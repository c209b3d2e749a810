"""Forwarding by destination."""

from collections import defaultdict

import pytest
from wires import EVERYWHERE, LAW, PLAIN, chain, fan, numbered

from mpathd.engine.wrapper import ROUTED, Pace
from mpathd.wire.layers import DATA, Data
from mpathd.wire.names import name_id


def split(net, node, to, **shares):
    net[node].set_splits([(name_id(to), {net.tag(node, n): s for n, s in shares.items()})])


def routed_flow(net, to, sticky=False):
    net["a"].set_routes([(prefix, name_id(to)) for prefix in EVERYWHERE])
    flow = net["a"].open_flow(0, name_id(to))
    net["a"].set_paths(flow, [ROUTED], law=LAW, sticky=sticky)
    net["a"].set_paces([Pace(flow, [1e9], [1.0], 0.02, 0.0)])
    return flow


def two_routes(sticky=False):
    net, _ = fan([0.004, 0.020])
    split(net, "a", "z", m0=0.75, m1=0.25)
    split(net, "z", "a", m0=1)
    for middle in "m0", "m1":
        split(net, middle, "z", z=1)
        split(net, middle, "a", a=1)
    return net, routed_flow(net, "z", sticky)


def test_packets_follow_the_split_and_arrive_in_order():
    net, flow = two_routes()
    packets = net.offer("a", 20e6, 1)
    net.run(0.9)
    [path] = net["a"].flows([flow])[0].paths
    assert path.rtt == pytest.approx(0.75 * 0.004 + 0.25 * 0.020 + 0.004, abs=0.0006)
    net.run(0.5)
    assert net.delivered("z") == packets
    assert len(net.wires["a", "m1"].of_type(DATA)) == pytest.approx(len(packets) / 4, abs=2)
    header = Data(net.wires["m1", "z"].of_type(DATA)[0])
    assert (header.hops, header.hop, header.destination) == (0, 63, name_id("z"))
    assert bytes(header.payload) in packets


def test_a_sticky_connection_keeps_one_next_hop():
    net, _ = two_routes(sticky=True)
    for i in range(4000):
        net.feed(net.now + i // 10 / 1e3, "a", "tun", 0, PLAIN + numbered(i, 100, i % 2000))
    net.run(1)
    used = defaultdict(set)
    for middle in "m0", "m1":
        for datagram in net.wires["a", middle].of_type(DATA):
            used[datagram[54:56]].add(middle)
    assert len(used) == 2000 and all(len(hops) == 1 for hops in used.values())
    assert sum(hops == {"m1"} for hops in used.values()) == pytest.approx(500, rel=0.06)


def test_a_dead_next_hop_is_skipped_and_losses_hold_nothing_for_ever():
    net, _ = two_routes()
    net.wires["a", "m1"].cut = True
    packets = net.offer("a", 5e6, 1)
    net.run(1.5)
    assert net.delivered("z")[-200:] == packets[-200:]


def test_a_loop_ends_at_the_hop_limit_and_a_missing_split_drops():
    net = chain("ab")
    split(net, "a", "z", b=1)
    split(net, "b", "z", a=1)
    routed_flow(net, "z")
    net.offer("a", 1460 * 8, 1)
    net.run(0.5)
    assert sum(len(wire.of_type(DATA)) for wire in net.wires.values()) == 64
    assert net.drops("a")["hop_limit"] > 0
    split(net, "b", "z")
    net.run(0.1)
    assert net.drops("b")["no_next_hop"] > 0
