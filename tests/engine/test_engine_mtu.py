import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from wires import LAW, PLAIN, chain, number_of

from mpathd.wire.layers import CONTROL, FRAGMENT, Fragment

V4 = {"src": "10.0.0.1", "dst": "10.0.0.2"}
V6 = {"src": "fd00::1", "dst": "fd00::2"}


def narrow(flow_mtu):
    net = chain("abc")
    net.wires["b", "c"].mtu = 1300
    net["b"].set_mtu(net.tag("b", "c"), 1300)
    flow = net.flow(["abc"], [1e9])
    net["a"].set_paths(flow, [[net.tag("a", "b"), net.tag("b", "c")]], law=LAW, mtu=flow_mtu)
    return net


def send(net, packet):
    net.feed(net.now, "a", "tun", 0, PLAIN + bytes(packet))
    net.run(0.05)


def test_every_size_crosses_a_narrow_link_whole():
    net = narrow(0)
    packets = [bytes(IP(**V4) / UDP() / bytes([n % 256] * n)) for n in range(1200, 1413)]
    for packet in packets:
        net.feed(net.now, "a", "tun", 0, PLAIN + packet)
        net.run(0.001)
    net.run(0.1)
    assert net.delivered("c") == packets
    first, second = map(Fragment, net.wires["b", "c"].of_type(FRAGMENT)[:2])
    assert (first.second, second.second, first.id) == (0, 1, second.id)
    assert first.half + second.half == net.wires["a", "b"].of_type(1)[13].replace(
        b"\2\0\1#", b"\2\1\1#", 1
    )


def test_halves_survive_loss_duplication_and_reordering():
    net = narrow(0)
    wire = net.wires["b", "c"]
    wire.loss = wire.duplication = wire.reordering = 0.05
    packets = net.offer("a", 20e6, 1)
    net.run(1.5)
    delivered = net.delivered("c")
    assert len(set(delivered)) == len(delivered) == pytest.approx(0.95**2 * len(packets), rel=0.02)
    assert all(packet == packets[number_of(packet)] for packet in delivered)


@pytest.mark.parametrize(
    ("header", "mtu"), [(IP(flags="DF", **V4), 1240), (IPv6(**V6), 1280)], ids=["4", "6"]
)
def test_one_byte_too_many_draws_a_valid_error(header, mtu):
    net = narrow(1240)
    fits, exceeds = (header / UDP() / bytes(n - len(header) - 8) for n in (mtu, mtu + 1))
    send(net, fits)
    send(net, exceeds)
    assert net.delivered("c") == [bytes(fits)]
    [raw] = net.delivered("a")
    if header.version == 4:
        wanted = IP(src=header.dst, dst=header.src, id=0) / ICMP(type=3, code=4, nexthopmtu=mtu)
    else:
        wanted = IPv6(src=header.dst, dst=header.src) / ICMPv6PacketTooBig(mtu=mtu)
    assert raw == bytes(wanted / bytes(exceeds)[:512])


@pytest.mark.parametrize(("header", "mss"), [(IP(**V4), 1200), (IPv6(**V6), 1180)], ids=["4", "6"])
@pytest.mark.parametrize("offered", [1460, 1000])
@pytest.mark.parametrize("before", [[], [("NOP", None)], [("WScale", 7)]])
def test_a_syn_has_its_mss_lowered_to_fit(header, mss, offered, before):
    def syn(value):
        return header / TCP(flags="S", options=[*before, ("MSS", value)])

    net = narrow(1240)
    send(net, syn(offered))
    assert net.delivered("c") == [bytes(syn(min(mss, offered)))]


def test_a_packet_longer_than_any_datagram_draws_an_error():
    net = narrow(1420)
    send(net, IP(flags="DF", **V4) / UDP() / bytes(1472))
    [raw] = net.delivered("a")
    assert IP(raw)[ICMP].nexthopmtu == 1420


def test_mtu_probes_that_do_not_fit_are_no_loss():
    net = chain("ab")
    net.wires["a", "b"].mtu = 1300
    for _ in range(10):
        net.feed(net.now, "a", "control", net.tag("a", "b"), bytes(1400))
        net.run(0.02)
    net.run(0.2)
    link = net.link("a", "b")
    assert len(net.wires["a", "b"].of_type(CONTROL)) == 10 and not net.control["b"]
    assert link.confirmed_sent == link.confirmed_received > 0
