"""A link's window, its pauses and its stalls."""

from itertools import pairwise

import pytest
from pytest import approx
from wires import PLAIN, Network, chain, fan, number_of, numbered

from mpathd.engine.wrapper import Pace
from mpathd.wire.layers import DATA

QUICK = {"heartbeat": 0.01, "dead_after": 1.0, "stalls": True}


def pair(delay=0.02, **settings):
    net = Network()
    net.join("a", "b", delay, **QUICK | settings)
    net["b"].set_link(1, dead_after=1.0, stalls=True)
    net.run(0.5)
    return net


def data_times(net, a="a", b="b"):
    return [at for at, datagram in net.wires[a, b].sent if datagram[0] & 15 == DATA]


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_window_is_sent_each_round_trip_and_lost_packets_leave_it(loss):
    net = pair()
    net.wires["a", "b"].loss = loss
    net["a"].set_window(1, 50 * 12e3)
    net.flow(["ab"], [100e6])
    net.offer("a", 30e6, 1)
    net.run(1)
    # The echo waits for a heartbeat at each end.
    assert len(data_times(net)) * 1460 * 8 == approx(50 * 12e3 / (0.04 + 2 * 0.01), rel=0.03)
    assert "link_queue" not in net.drops("a")


def test_a_ping_passes_the_bulk_that_waits_for_the_window():
    net = pair()
    net["a"].set_window(1, 20 * 12e3)
    net.flow(["ab"], [100e6])
    net.offer("a", 20e6, 0.3)
    start = net.now + 0.2
    net.feed(start, "a", "tun", 0, PLAIN + numbered(10**6, 84, port=7))
    net.run(0.4)
    (arrival,) = [at for at, frame in net.tun["b"] if number_of(frame[10:]) == 10**6]
    assert arrival - start == approx(0.021, abs=0.0011)  # the pacer wakes every 2 ms


def test_bulk_does_not_fill_a_slow_links_queue_although_the_window_has_room():
    net = pair(rate=600e3)
    net["a"].set_window(1, 1e6)
    net.flow(["ab"], [2e6])
    net.offer("a", 1e6, 1, size=100)
    start = net.now + 0.8
    net.feed(start, "a", "tun", 0, PLAIN + numbered(10**6, 84, port=7))
    net.run(1)
    (arrival,) = [at for at, frame in net.tun["b"] if number_of(frame[10:]) == 10**6]
    assert arrival - start == approx(0.021 + 0.02, abs=0.0011)


def test_a_gated_path_does_not_hold_up_the_others_and_its_link_sees_the_load():
    net, routes = fan([0.01, 0.01])
    net["a"].set_window(net.tag("a", "m0"), 12e3)
    net.flow(routes, [20e6, 5e6])
    net.offer("a", 30e6, 1)
    net.run(1)
    assert len(data_times(net, "a", "m0")) == approx(16, abs=1)
    assert len(data_times(net, "a", "m1")) * 1460 * 8 == approx(5e6, rel=0.05)
    assert net.link("a", "m0").arrived_bytes * 8 == approx(20e6, rel=0.05)


def test_a_pause_sends_only_heartbeats_and_loses_nothing():
    net = pair()
    net.flow(["ab"], [20e6])
    packets = net.offer("a", 5e6, 0.4)
    net.run(0.1)
    start = net.now
    net["a"].set_window(1, None, pause=0.04)
    net["a"].set_window(1, None)
    net.run(0.5)
    assert not [at for at in data_times(net) if start < at < start + 0.04]
    assert net.delivered("b") == packets
    assert max(b.time - a.time for a, b in pairwise(net["a"].echoes(1))) == approx(0.01)


@pytest.mark.parametrize(("cut", "hearer"), [("ab", "ba"), ("ba", "ab")])
def test_a_busy_link_reports_a_silence_within_three_heartbeats_and_stays_up(cut, hearer):
    net = pair(0.001)
    net.wires[tuple(cut)].cut = True
    net.run(0.035)
    assert net.link(*hearer).stalled
    net.run(0.5)
    net.wires[tuple(cut)].cut = False
    net.run(0.02)
    assert not net.link(*hearer).stalled
    assert net.link("a", "b").downs == net.link("b", "a").downs == 0


def test_silences_that_a_link_has_come_back_from_are_no_longer_reported():
    net, reported = pair(0.001), []
    for _ in range(2):
        net.wires["b", "a"].cut = True
        net.run(0.06)
        reported.append(net.link("a", "b").stalled)
        net.wires["b", "a"].cut = False
        net.run(1)
    assert reported == [True, False]


def test_a_change_of_the_heartbeats_interval_is_no_stall():
    net = pair(0.03)
    for beat in 0.04, 0.01, 0.04:
        net["a"].set_link(1, **QUICK | {"heartbeat": beat})
        for _ in range(500):
            net.run(0.005)
            assert not net.link("a", "b").stalled and not net.link("b", "a").stalled


def test_packets_are_held_once_a_stall_has_lasted_and_sent_when_it_ends():
    net = pair(0.001)
    net.flow(["ab"], [10e6])
    for wire in net.wires.values():
        wire.cut = True
    net.run(0.2)
    packets = net.offer("a", 1e6, 0.3)
    net.run(0.4)
    for wire in net.wires.values():
        wire.cut = False
    net.run(0.2)
    assert net.delivered("b") == packets


@pytest.mark.parametrize(("beat", "dead"), [(0.005, 0.02), (0.01, 1.0), (1.0, 5.0)])
def test_a_link_goes_down_after_the_silence_that_it_was_given(beat, dead):
    net = chain()
    for node in "ab":
        net[node].set_link(1, heartbeat=beat, idle_heartbeat=beat, dead_after=dead)
    net.run(3 * beat + 0.04)
    before = net.link("a", "b").tx_packets
    net.run(10 * beat)
    assert net.link("a", "b").tx_packets - before == 10
    net.wires["b", "a"].cut = True
    net.run(dead - beat)
    assert net.link("a", "b").up
    net.run(3 * beat)
    assert not net.link("a", "b").up


@pytest.mark.parametrize(("reserve", "drops"), [(1.35e6, True), (1.5e6, False)])
def test_a_reserve_queues_without_a_signal(reserve, drops):
    net = chain()
    flow = net.flow(["ab"], [5e6])
    net["a"].set_paces([Pace(flow, [5e6], [1.0], 0.02, 0.0, reserve)])
    net.offer("a", 7e6, 0.8)  # the queue peaks at 1.6 Mbit, and CoDel waits 100 ms
    net.run(1.5)
    assert bool(net.drops("a")) == drops
