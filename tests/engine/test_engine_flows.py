"""The ingress: classes, pacing, splitting and what probes bring back."""

from ipaddress import ip_network

import pytest
from pytest import approx
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from wires import LAW, PLAIN, Network, chain, fan

from mpathd.engine.wrapper import Rule, VirtualEngine
from mpathd.wire.layers import DATA

ROUTES = {"10.0.0.0/8": 1, "10.1.0.0/17": 2, "10.1.0.9/32": 0, "fd00::/16": 3, "fd00::2/128": 4}
RULES = [
    Rule(11, protocol=6, port=(80, 90)),
    Rule(12, dscp=46),
    Rule(13, source=ip_network("192.168.0.0/23")),
    Rule(14, egress=2, source_port=(7, 7)),
    Rule(15, prefix=ip_network("fd00:8000::/17")),
]


def v4(dst="10.0.0.2", src="10.0.0.1", **fields):
    return IP(src=src, dst=dst, **fields)


def v6(dst="fd00::3", **fields):
    return IPv6(src="fd00::1", dst=dst, **fields)


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (v4() / ICMP(), (0, 1)),
        (v4("10.1.127.1") / UDP(), (0, 2)),
        (v4("10.1.128.1") / UDP(sport=7), (0, 1)),
        (v4("10.1.0.1") / UDP(sport=7), (14, 2)),
        (v4("10.1.0.9") / UDP(), None),
        (v4("11.0.0.1") / UDP(), None),
        (v4(tos=46 << 2) / TCP(dport=90), (11, 1)),
        (v4(tos=46 << 2 | 1) / TCP(dport=91), (12, 1)),
        (v4() / UDP(dport=80), (0, 1)),
        (v4(flags="MF") / TCP(dport=80), (0, 1)),
        (v4(src="192.168.1.255") / UDP(), (13, 1)),
        (v4(src="192.168.2.0") / UDP(), (0, 1)),
        (v6("fd00::2") / UDP(), (0, 4)),
        (v6(tc=46 << 2) / UDP(), (12, 3)),
        (v6() / IPv6ExtHdrDestOpt() / TCP(dport=80), (11, 3)),
        (v6("fd00:8000::1") / UDP(), (15, 3)),
        (v6("a00::1") / UDP(), None),
    ],
)
def test_classification(packet, expected):
    engine = VirtualEngine("a")
    engine.set_routes((ip_network(prefix), egress) for prefix, egress in ROUTES.items())
    engine.set_rules(RULES)
    engine.feed("tun", 0, PLAIN + bytes(packet))
    assert [news[1:] for news in engine.activated()] == ([expected] if expected else [])
    assert engine.drops()["no_route"] == (expected is None)


@pytest.mark.parametrize("rates", [[5e6], [40e6, 70e6], [1e6, 9e6, 90e6], [100e6] * 8])
def test_each_path_gets_its_rate_to_within_two_packets(rates):
    net, routes = fan([0.002] * len(rates))
    flow, window = net.flow(routes, rates), max(round(10e6 / sum(rates), 1), 0.02)
    net.offer("a", 1.3 * sum(rates), window + 0.04)
    net.run(0.04)
    (before,) = net["a"].flows([flow])
    net.run(window)
    (after,) = net["a"].flows([flow])
    sent = [b.sent_bytes - a.sent_bytes for a, b in zip(before.paths, after.paths, strict=True)]
    assert sent == approx([rate * window / 8 for rate in rates], abs=2 * 1460)


def test_a_sparse_connection_takes_the_fastest_path():
    net, routes = fan([0.04, 0.004])
    net.flow(routes, [10e6, 1e6])
    net.run(0.2)
    packets = net.offer("a", 50e3, 1, size=100)
    net.run(1.1)
    assert len(net.wires["a", "m1"].of_type(DATA)) == len(packets)


def test_sticky_connections_keep_to_one_path_each():
    net, routes = fan([0.002, 0.02])
    net.flow(routes, [30e6, 10e6], sticky=True)
    for port in range(8):
        net.offer("a", 2e6, 0.1, port=port)
    net.run(0.2)
    ports = [{raw[54:56] for raw in net.wires["a", m].of_type(DATA)} for m in ("m0", "m1")]
    assert [len(found) for found in ports] == [6, 2]
    assert not ports[0] & ports[1]


@pytest.mark.parametrize("ecn", [0, 2])
def test_a_standing_queue_is_signalled_by_ecn_or_else_by_drops(ecn):
    net = chain()
    flow = net.flow(["ab"], [10e6])
    packets = net.offer("a", 11e6, 0.6, tos=ecn)
    net.run(1)
    (sample,), delivered = net["a"].flows([flow]), net.delivered("b")
    assert (sample.ecn_marks > 0, sample.drops > 0) == (bool(ecn), not ecn)
    assert sum(packet[1] == 3 for packet in delivered) == sample.ecn_marks
    assert len(delivered) + sample.drops == len(packets)


def test_a_flow_with_no_rate_holds_its_packets_for_a_second():
    net = chain()
    net.flow(["ab"], [0])
    packets = net.offer("a", 1e6, 0.1)
    net.run(1)
    assert not net.drops("a")
    net.run(0.1)
    assert net.drops("a") == {"flow_delay": len(packets)}


def test_probes_bring_each_links_state_and_its_laws_prices():
    net = Network()
    net.join("a", "b", 0.003, capacity=80e6)
    net.join("b", "c", 0.007, rate=20e6)
    net["a"].set_laws([LAW + 1])
    net["a"].set_prices([(1, 0, 9.0, 9.0)])
    net["b"].set_laws([LAW + 1, LAW])
    net["b"].set_prices([(2, 0, 9.0, 9.0), (2, 1, 1.5, -2.0)])
    net.run(0.2)
    flow = net.flow(["abc"], [100e6], mass=3.0, lag=0.25)
    net.offer("a", 40e6, 1)
    net.run(0.3)
    before = net.link("b", "c")
    net.run(0.6)
    (path,), link = net["a"].flows([flow])[0].paths, net.link("b", "c")
    first, second = path.hops()
    assert first == approx((80e6, 0.5, 0, 0, 0, 0, False), abs=0.02)
    assert (second.capacity, second.price, second.extra) == (20e6, 1.5, -2.0)
    assert (second.utilisation, second.loss) == approx((2, 0.5), rel=0.05)
    assert (second.queue_delay, path.rtt) == approx((0.05, 0.07), abs=0.003)
    assert (link.masses[1] - before.masses[1]) / 0.6 == approx(3.0, rel=0.04)
    assert (link.masses[0], link.lag) == (0, 0.25)


@pytest.mark.parametrize("faults", [{"loss": 0.1, "duplication": 0.1}, {"reordering": 0.3}])
def test_probes_count_exactly_what_was_delivered(faults):
    net = chain("abc")
    flow = net.flow(["abc"], [50e6])
    net.run(0.05)
    for wire in net.wires.values():
        vars(wire).update(faults)
    packets = net.offer("a", 20e6, 0.5)
    net.run(1)
    (path,) = net["a"].flows([flow])[0].paths
    assert path.confirmed_bytes == 1400 * len(packets)
    assert path.delivered_bytes == 1400 * len(net.delivered("c"))


@pytest.mark.parametrize(("pause", "remembered"), [(1.2, True), (2.5, False)])
def test_codel_resumes_at_the_rate_of_its_last_cycle_within_16_intervals(pause, remembered):
    net = chain("ab")
    net.flow(["ab"], [10e6])

    def marks(seconds):
        before = len(net.tun["b"])
        net.offer("a", 10.5e6, seconds, tos=2)
        net.run(seconds + pause)
        return [time for time, frame in net.tun["b"][before:] if frame[11] & 3 == 3]

    first, second = marks(1.5), marks(0.6)
    assert first[1] - first[0] == pytest.approx(0.1, abs=0.001)
    gap = 0.1 / (len(first) - 1) ** 0.5 if remembered else 0.1
    assert second[1] - second[0] == pytest.approx(gap, abs=0.001)


def test_a_slow_flow_that_stops_drains_in_a_tenth_of_a_second_and_a_round_trip():
    net = chain("ab", wire_delay=0.02)
    net.flow(["ab"], [2e6])
    net.offer("a", 20e6, 0.5)
    stop = net.now + 0.5
    net.run(2)
    assert net.tun["b"][-1][0] - stop == approx(0.1 + 0.04, abs=0.005)


def test_one_burst_is_kept_whole_however_slow_the_flow():
    net = chain("ab")
    net.flow(["ab"], [2e6])
    packets = net.offer("a", 1e9, 0.001, tos=2)
    net.run(1)
    assert len(net.delivered("b")) == len(packets) > 80
