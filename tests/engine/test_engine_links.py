"""Links: the shaper, the queues, emulation, marks and liveness."""

import pytest
from pytest import approx
from wires import COOKIE, Network, chain, number_of

from mpathd.wire.layers import DATA, PROBE, Datagram


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("rate", [1e6, 10e6, 100e6, 1e9])
def test_the_shaper_keeps_its_rate(rate, fair):
    net, window = chain(rate=rate, fair=fair), max(2e6 / rate, 0.04)
    net.flow(["ab"], [2 * rate])
    net.offer("a", 1.5 * rate, 0.03 + window)
    net.run(0.03)
    before = net.link("a", "b").tx_bytes
    net.run(window)
    assert (net.link("a", "b").tx_bytes - before) * 8 / window == approx(rate, rel=0.02)


def chatter(net, rate, seconds):
    """Control messages from a, of 250 outer bytes each."""
    gap = 250 * 8 / rate
    for i in range(round(seconds / gap)):
        net.feed(net.now + i * gap, "a", "control", net.tag("a", "b"), bytes(210))


@pytest.mark.parametrize(("control", "left"), [(0.25e6, 0.73e6), (0.8e6, 0.5e6), (3e6, 0.5e6)])
def test_control_traffic_takes_at_most_half_of_the_shaper(control, left):
    net = chain(rate=1e6)
    net.flow(["ab"], [2e6])
    chatter(net, control, 4)
    net.offer("a", 1.5e6, 4)
    net.run(4)
    queued = net.wires["a", "b"].of_type(DATA) + net.wires["a", "b"].of_type(PROBE)
    assert sum(len(datagram) + 28 for datagram in queued) * 8 / 4 == approx(left, rel=0.02)


def test_a_storm_of_control_traffic_leaves_no_debt():
    net = chain(rate=1e6)
    net.flow(["ab"], [2e6])
    chatter(net, 3e6, 1)
    net.run(1)
    packets = net.offer("a", 0.5e6, 0.1)
    net.run(0.1)
    assert net.delivered("b") == packets


def contend(fair):
    """A flow of 20 Mbit/s and one of 4 meet at a link of 10. Returns the part of each delivered."""
    net = Network()
    net.join("a", "m")
    net.join("b", "m")
    net.join("m", "z", rate=10e6, fair=fair)
    net.run(0.2)
    net.flow(["amz"], [40e6])
    net.flow(["bmz"], [40e6])
    heavy, light = net.offer("a", 20e6, 1), net.offer("b", 4.1e6, 1, first=10**6)
    net.run(1)
    assert net.link("m", "z").queue_delay == approx(0.05, abs=0.002)
    net.run(0.3)
    delivered = set(net.delivered("z"))
    lost = len(heavy + light) - len(delivered)
    assert net.drops("m") == {"link_queue": lost}
    assert net.link("m", "z").dropped_bytes == lost * 1460
    return [len(delivered & set(packets)) / len(packets) for packets in (heavy, light)]


def test_fifo_drops_from_every_flow():
    heavy, light = contend(fair=False)
    assert max(heavy, light) < 0.5
    assert 20 * heavy + 4.1 * light == approx(10 * 1.058, rel=0.02)


def test_fair_queuing_drops_from_the_longest():
    heavy, light = contend(fair=True)
    assert light == 1
    assert heavy == approx((10 * 1.058 - 4.1) / 20, rel=0.04)  # the buffer and credit add 58 ms


@pytest.mark.parametrize("delay", [0.0005, 0.005, 0.05])
def test_emulated_delay(delay):
    net = chain(delay=delay)
    net.flow(["ab"], [100e6])
    start, packets = net.now, net.offer("a", 10e6, 0.3)
    net.run(0.5)
    assert net.delivered("b") == packets
    delays = [at - start - i * 1460 * 8 / 10e6 - 0.001 for i, (at, _) in enumerate(net.tun["b"])]
    assert sum(delays) / len(delays) == approx(delay, abs=1e-5)
    assert net.link("a", "b").rtt == approx(delay + 0.002, abs=1e-4)


def test_emulated_loss_is_counted_and_heartbeats_measure_it():
    net = chain(loss=0.1)
    net.flow(["ab"], [100e6])
    packets = net.offer("a", 50e6, 1)
    net.run(1.3)
    link = net.link("a", "b")
    assert len(net.delivered("b")) / len(packets) == approx(0.9, abs=0.015)
    assert link.confirmed_received / link.confirmed_sent == approx(0.9, abs=0.015)
    assert net.drops("a") == {"emulated_loss": link.tx_packets - len(net.wires["a", "b"].sent)}
    assert link.downs == 0


@pytest.mark.parametrize(("offered", "marks"), [(4e6, 0), (8e6, 1), (20e6, 2)])
def test_marks_count_the_congested_links(offered, marks):
    net = Network()
    net.join("a", "b", rate=10e6)
    net.join("b", "c", rate=5e6)
    net.run(0.2)
    flow = net.flow(["abc"], [50e6])
    net.offer("a", offered, 0.5)
    net.run(0.5)
    (path,) = net["a"].flows([flow])[0].paths
    assert Datagram(net.wires["b", "c"].of_type(DATA)[-1]).marks == path.marks == marks
    assert [hop.congested for hop in path.hops()] == [marks > 1, marks > 0]
    numbers = [number_of(packet) for packet in net.delivered("c")]
    assert numbers == sorted(numbers)


@pytest.mark.parametrize("cuts", [["ab"], ["ba"], ["ab", "ba"]])
def test_a_cut_in_any_direction_takes_both_ends_down_until_it_heals(cuts):
    net = chain()
    for cut in True, False:
        for a, b in cuts:
            net.wires[a, b].cut = cut
        net.run(0.25)
        for a, b in "ab", "ba":
            link = net.link(a, b)
            assert (link.up, link.downs) == (not cut, 1)
            assert link.hears == (not cut or b + a not in cuts)


def test_heavy_loss_and_overload_do_not_take_a_link_down():
    net = chain(rate=1e6)
    net.flow(["ab"], [10e6])
    net.offer("a", 5e6, 1)
    for wire in net.wires.values():
        wire.loss = 0.2
    net.run(20)
    assert net.link("a", "b").downs == net.link("b", "a").downs == 0


def test_a_link_is_up_only_while_the_cookies_agree():
    net = chain()
    net["b"].set_cookie(1, COOKIE + 1)
    net.run(0.3)
    assert not net.link("a", "b").up and not net.link("b", "a").up
    assert set(net.drops("a")) == set(net.drops("b")) == {"cookie"}
    net["a"].set_cookie(1, COOKIE + 1)
    net.run(0.05)
    assert net.link("a", "b").up and net.link("b", "a").up
