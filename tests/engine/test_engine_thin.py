"""Heartbeats on a thin link."""

import pytest
from wires import Wire, chain

from mpathd.wire.constants import HEARTBEAT, PROBE


def bottleneck(net, rate):
    for wire in net.wires.values():
        free = [0.0]

        def delays(datagram, chance, wire=wire, free=free):
            free[0] = max(free[0], net.now) + 8 * (len(datagram) + 28) / rate
            return [free[0] - net.now + delay for delay in Wire.delays(wire, datagram, chance)]

        wire.delays = delays


def probe(net):
    for size in 1500, 1200:
        net["a"].feed("control", net.tag("a", "b"), bytes(size - 40))
    net.run(1)


@pytest.mark.parametrize("rate", [32e3, 128e3, 400e3])
def test_they_take_a_tenth_of_it_even_when_hurried(rate):
    net = chain(stalls=True, dead_after=1.0)
    net["b"].set_link(1, stalls=True, dead_after=1.0)
    bottleneck(net, rate)
    probe(net)
    net["a"].set_link(1, stalls=True, heartbeat=0.01, dead_after=1.0)
    net.run(1)
    for wire in net.wires.values():
        wire.sent.clear()
    net.run(10)
    for wire in net.wires.values():
        assert 8 * 68 * len(wire.of_type(HEARTBEAT)) / 10 == pytest.approx(rate / 10, rel=0.08)
    assert net.link("a", "b").downs == 0


def test_a_link_that_becomes_fast_has_its_usual_pace_again():
    net = chain()
    bottleneck(net, 128e3)
    probe(net)
    assert net.link("a", "b").pace == pytest.approx(8 * 68 / 12.8e3, abs=0.001)
    bottleneck(net, 1e6)
    net.flow([["a", "b"]], [1e8])
    net.offer("a", 1e8, 0.001)
    net.run(1)
    assert net.link("a", "b").pace == 0


def test_path_probes_keep_to_its_pace_too():
    net = chain()
    bottleneck(net, 128e3)
    probe(net)
    net.flow([["b", "a"]], [1e6])
    net.offer("b", 1e4, 10, size=60)
    net.run(10)
    assert len(net.wires["b", "a"].of_type(PROBE)) == pytest.approx(10 / 0.18, abs=3)
