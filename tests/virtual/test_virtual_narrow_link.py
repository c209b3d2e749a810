"""Packets that are too long for a link."""

import pytest
from scapy.layers.inet import ICMP, IP, UDP, defragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from virtual_traffic import Stream


@pytest.fixture
def ends(net):
    """A middle link has an MTU of 1,300, and no ICMP error says so."""
    for pair in "ab", "bc", "cd":
        net.join(*pair, {"mtu": 1300} if pair == "bc" else {})
    for n, host in enumerate(net.hosts.values(), 1):
        host.write(addresses=[f"{host.address}/32", f"fd00::{n}/128"])
    net.start()
    net.run(0.55)
    assert net["b"].link("c")["mtu"] == net["c"].link("b")["mtu"] == 1300
    net.run(0.1)
    assert net["b"].link("a")["mtu"] == net["c"].link("d")["mtu"] == 1500
    return net["a"], net["d"]


def test_ipv4_arrives_whole_or_in_fragments_or_draws_an_error(net, ends):
    a, d = ends
    assert Stream(a, d, 1, size=1220, dont_fragment=True).finish() == 0
    header = IP(src=str(a.address), dst=str(d.address), flags="DF")
    a.send(bytes(header / UDP(dport=7) / bytes(1221 - 28)))
    net.run(0.1)
    (error,) = (IP(packet)[ICMP] for packet in a.others)
    assert (error.type, error.code, error.nexthopmtu, d.others) == (3, 4, 1220, [])

    header.flags = 0
    a.send(whole := bytes(header / UDP(dport=7) / bytes(1420 - 28)))
    net.run(0.1)
    assert [bytes(x) for x in defragment([IP(packet) for packet in d.others])] == [whole]


def test_ipv6_arrives_at_its_least_mtu_and_draws_an_error_beyond(net, ends):
    a, d = ends
    header = IPv6(src="fd00::1", dst="fd00::4") / UDP(dport=7)
    fits, too_long = (bytes(header / bytes(size - 48)) for size in (1280, 1281))
    a.send(fits)
    a.send(too_long)
    net.run(0.1)
    assert d.others == [fits]
    assert [IPv6(packet)[ICMPv6PacketTooBig].mtu for packet in a.others] == [1280]


def test_a_datagram_over_1500_bytes_crosses_a_new_link_in_halves(net):
    cable = net.join("a", "b", ipv6=True)
    net.start(mtu=1440)
    cable.there.sent = []
    stream = Stream(net["a"], net["b"], 1e6, size=1440)
    net.run(0.1)
    assert (stream.finish(), stream.sent) == (0, 9)
    assert max(len(datagram) for _, datagram in cable.there.sent) + 48 <= 1500
