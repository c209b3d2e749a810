"""Packets that take two paths at once."""

import pytest
from pytest import approx
from wires import LAW, fan

from mpathd.engine.wrapper import Pace


def copied(rate):
    net, routes = fan([0.005, 0.02])
    flow = net.flow(routes, [rate, 0])
    paths = [[net.tag("a", middle), net.tag(middle, "z")] for _, middle, _ in routes]
    net["a"].set_paths(flow, paths, law=LAW, copies=[[1], [0]])
    return net, flow


@pytest.mark.parametrize("rate", [50e3, 5e6])
@pytest.mark.parametrize("lost", ["m0", "m1"])
def test_a_path_that_falls_silent_costs_no_packet(lost, rate):
    net, _ = copied(20e6)
    packets = net.offer("a", rate, 1, size=200)
    net.run(0.5)
    net.wires[lost, "z"].cut = True
    net.run(1)
    assert net.delivered("z") == packets
    assert net.drops("z") == {}


def test_both_copies_count_against_the_rate_and_as_delivered():
    net, flow = copied(4e6)
    net.offer("a", 4e6, 1)
    net.run(1)
    assert len(net.delivered("z")) * 1460 * 8 == approx(2e6, rel=0.03)
    for path in net["a"].flows([flow])[0].paths:
        assert path.delivered_bytes == path.confirmed_bytes > 200_000
    assert net["z"].counters()["spare_copies"] == approx(len(net.delivered("z")), abs=4)


def test_a_faded_path_is_loaded_with_copies_for_which_nobody_waits():
    net, routes = fan([0.005, 0.25])
    net.run(0.5)
    flow = net.flow(routes, [8e6, 1e6])
    net["a"].set_paces([Pace(flow, [8e6, 1e6], [], 0.02, 0.0, faded=[1])])
    packets = net.offer("a", 8e6, 1)
    net.run(1.02)
    assert net.delivered("z") == packets
    assert net["a"].flows([flow])[0].paths[1].sent_bytes * 8 == approx(1e6, rel=0.03)
    assert net["z"].counters()["reorder_held"] == 0
