"""A link keeps to Ethernet's MTU even if its search never reports a change."""

from unittest.mock import Mock

from wires import Network

from mpathd.config.node import LinkConfig
from mpathd.daemon.links.endpoint import Ends
from mpathd.daemon.links.link import Link


def test_a_datagram_over_1500_bytes_crosses_a_new_link_in_halves():
    net = Network()
    net.join("a", "b")
    config = LinkConfig(peer="b", remote="fd00::2")
    Link(1, "b", Ends("b", None, config.remote, 4745, None, False), config, net["a"], Mock())
    net["b"].set_link(1, ipv6=True)
    net.run(0.3)
    net.flow([["a", "b"]], [1e8])
    packets = net.offer("a", 1e7, 0.01, size=1440)
    net.run(0.1)
    assert net.delivered("b") == packets
    assert max(len(datagram) for _, datagram in net.wires["a", "b"].sent) + 48 <= 1500
