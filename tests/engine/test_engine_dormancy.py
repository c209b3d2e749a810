"""A backup link's heartbeats, which are rare while neither end needs it."""

import pytest
from wires import Network

TAG = 1


def dormant(*names, delay=0.03):
    net = Network()
    net.join("a", "b", delay)
    net.run(0.5)
    for name in names:
        net[name].set_link(TAG, dormant=True, backup=name == "a")
    net.run(1)
    return net


def beats(net, seconds):
    before = [len(wire.sent) for wire in net.wires.values()]
    net.run(seconds)
    return [len(wire.sent) - n for wire, n in zip(net.wires.values(), before, strict=True)]


def test_one_end_alone_keeps_its_pace():
    assert beats(dormant("a"), 2) == [50, 50]


@pytest.mark.parametrize("delay", [0.001, 0.3])
def test_waking_takes_no_link_down(delay):
    net = dormant(delay=delay)
    net.run(2)
    for name in "ab":
        net[name].set_link(TAG, dormant=True)
    net.run(33)
    net["a"].set_link(TAG)
    assert min(beats(net, 2)) == pytest.approx((2 - delay) / 0.04, abs=1)
    assert net.link("a", "b").downs == net.link("b", "a").downs == 0
