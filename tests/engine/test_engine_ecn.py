"""The traffic class of outer packets, in virtual time."""

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from wires import PLAIN, chain

from mpathd.wire.layers import DATA, FRAGMENT, HEARTBEAT

NOT_ECT, ECT_1, ECT_0, CE = range(4)
EXPEDITED = 46 << 2
# RFC 6040, figure 4: what leaves the tunnel, by the inner and then the outer field. None is a drop.
DECAPSULATED = {
    NOT_ECT: {NOT_ECT: NOT_ECT, ECT_0: NOT_ECT, ECT_1: NOT_ECT, CE: None},
    ECT_0: {NOT_ECT: ECT_0, ECT_0: ECT_0, ECT_1: ECT_1, CE: CE},
    ECT_1: {NOT_ECT: ECT_1, ECT_0: ECT_1, ECT_1: ECT_1, CE: CE},
    CE: {NOT_ECT: CE, ECT_0: CE, ECT_1: CE, CE: CE},
}


def packet(traffic_class, family=4, size=100):
    ip = IP(src="10.0.0.1", dst="10.0.0.2", tos=traffic_class)
    if family == 6:
        ip = IPv6(src="fd00::1", dst="fd00::2", tc=traffic_class, fl=0xABCDE)
    return bytes(ip / UDP(sport=9, dport=9) / bytes(size))


def send(net, route, inner):
    net.flow([route], [1e8])
    net[route[0]].feed("tun", 0, PLAIN + inner)
    net.run(0.05)
    return net.delivered(route[-1])


def outer(net, a, b, kind=DATA):
    return [traffic_class for sent, traffic_class in net.wires[a, b].classes if sent == kind]


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("inner", range(4))
@pytest.mark.parametrize("arriving", range(4))
def test_ecn_crosses_a_link_as_the_rfc_says(family, inner, arriving):
    net = chain()
    net.wires["a", "b"].remark = lambda datagram, _: arriving
    delivered = send(net, "ab", packet(EXPEDITED | inner, family))
    assert outer(net, "a", "b") == [inner]
    if (expected := DECAPSULATED[inner][arriving]) is None:
        assert (delivered, net.drops("b")) == ([], {"underlay_congestion": 1})
    else:
        assert delivered == [packet(EXPEDITED | expected, family)]


def test_a_mark_on_the_first_link_crosses_the_second():
    net = chain("abc")
    net.wires["a", "b"].remark = lambda datagram, _: CE
    assert send(net, "abc", packet(ECT_0)) == [packet(CE)]
    assert outer(net, "b", "c") == [CE]


@pytest.mark.parametrize("half", [0, 1])
def test_a_mark_on_either_half_marks_the_whole(half):
    net = chain()
    net["a"].set_mtu(net.tag("a", "b"), 1200)
    net.wires["a", "b"].remark = lambda datagram, sent: CE if datagram[1] == half else sent
    assert send(net, "ab", packet(ECT_0, size=1300)) == [packet(CE, size=1300)]
    assert outer(net, "a", "b", FRAGMENT) == [ECT_0, ECT_0]


@pytest.mark.parametrize("family", [4, 6])
def test_dscp_is_copied_on_the_links_that_ask(family):
    net = chain("abc")
    net["b"].set_link(net.tag("b", "c"), copy_dscp=True)
    send(net, "abc", packet(EXPEDITED | ECT_0, family))
    assert (outer(net, "a", "b"), outer(net, "b", "c")) == ([ECT_0], [EXPEDITED | ECT_0])
    assert set(outer(net, "b", "c", HEARTBEAT)) == {0}
