"""The search for a link's MTU keeps its pace when loss has cut the link's rate."""

import math
from unittest.mock import MagicMock, Mock

from underlay import Underlay

from mpathd.daemon.links.mtu import Mtus


def test_a_link_that_loss_has_slowed_is_rechecked_as_soon_as_any():
    underlay = Underlay(300e3, 20e6, latency=0, burst=0.1)
    underlay.offered = 5e6
    underlay.run(6)
    assert underlay.quality.rate < 400e3
    link = Mock(up=True, mtu=1500, quality=underlay.quality, capacity=underlay.quality.rate)
    link.least_mtu, link.outer_headers = 1200, 28
    link.sample.rtt, link.thin_rate = 0.0, math.inf
    mesh = Mock()
    links = MagicMock(by_tag={1: link})
    links.__iter__.return_value = [link]
    mtus = Mtus(mesh, links, Mock())
    mtus.poll(0.0)
    _, _, (_, stage, size), _ = mesh.send.call_args_list[1].args
    mtus.receive(1, ["answer", stage, size], 0.01)
    assert not mtus.due(1.9)
    assert mtus.due(2.1)
