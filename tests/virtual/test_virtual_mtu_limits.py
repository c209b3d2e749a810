"""Packets of the full size cross a link whose headers leave them too little room."""

from virtual_traffic import Stream


def test_a_datagram_over_1500_bytes_crosses_a_new_link_in_halves(net):
    cable = net.join("a", "b", ipv6=True)
    net.start(mtu=1440)
    cable.there.sent = []
    stream = Stream(net["a"], net["b"], 1e6, size=1440)
    net.run(0.1)
    assert (stream.finish(), stream.sent) == (0, 9)
    assert max(len(datagram) for _, datagram in cable.there.sent) + 48 <= 1500
