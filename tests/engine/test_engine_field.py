"""The figures for unequal, lossy, overloaded and dead paths, and for counters that wrap."""

import pytest
from pytest import approx
from wires import OVERHEAD, Network, chain, fan, number_of

from mpathd.engine.wrapper import VirtualEngine
from mpathd.wire.layers import DATA, HEARTBEAT, Datagram

LONGEST_HOLD = 0.3
WRAP = 2**32


def holds(net):
    """By number: how long each packet that came out had waited at z."""
    arrived = {}
    for (_, to), wire in net.wires.items():
        if to == "z":
            passed = set(wire.passed)
            for at, raw in wire.sent:
                if raw[0] & 15 == DATA and raw in passed:
                    arrived[number_of(raw[32:])] = at + wire.delay
    waits = {number_of(f[10:]): at - arrived[number_of(f[10:])] for at, f in net.tun["z"]}
    assert waits.keys() == arrived.keys(), "some packets never came out"
    return waits


def in_order(net):
    numbers = [number_of(packet) for packet in net.delivered("z")]
    return numbers == sorted(set(numbers))


@pytest.mark.parametrize("slow", [0.01, 0.05, 0.15])
@pytest.mark.parametrize("ending", ["the sender stops", "the slow path dies", "all paths die"])
def test_the_hold_follows_the_paths_through_loss_and_then_silence(slow, ending):
    net, routes = fan([0.005, slow])
    net.flow(routes, [6e6, 6e6])
    net.run(0.5)
    for middle in "m0", "m1":
        net.wires[middle, "z"].loss = 0.01
    net.offer("a", 10e6, 1)
    net.run(1 if ending == "the sender stops" else 0.8)
    net.wires["m1", "z"].cut = ending != "the sender stops"
    net.wires["m0", "z"].cut = ending == "all paths die"
    net.run(0.8)
    waits = sorted(holds(net).values())
    assert in_order(net) and net["z"].counters()["reorder_lost"] > 0
    # The fast path's packets wait out the difference, less the time between two packets.
    spread = slow - 0.005
    assert waits[len(waits) * 3 // 4] == approx(spread - 0.001, abs=0.0004)
    # Only round trips can be measured, so a dead path is given the difference between those.
    assert waits[-1] <= min(1.25 * max(2 * spread, 0.04) + 0.01, LONGEST_HOLD) + 1e-6


def test_nothing_waits_past_the_limit_however_slow_a_path_is():
    net, routes = fan([0.005, 0.05])
    net.flow(routes, [5e6, 5e6])
    net.run(0.3)
    net.wires["m1", "z"].delay = 0.6
    net.offer("a", 8e6, 1.5)
    net.run(2.5)
    assert max(holds(net).values()) == approx(LONGEST_HOLD)


def test_the_egress_holds_a_bounded_number_of_packets():
    net, routes = fan([0.005, 0.25])
    net.run(0.3)
    net.flow(routes, [300e6, 3e6])
    net.run(0.6)
    packets = net.offer("a", 280e6, 0.08, size=40)
    net.run(0.12)
    arrived = len(net.wires["m0", "z"].of_type(DATA))
    assert arrived > 25_000 and 16_000 < arrived - len(net.tun["z"]) <= 16384
    net.run(0.4)
    assert sorted(net.delivered("z"), key=number_of) == packets


@pytest.mark.parametrize("rates", [[50e6, 10e6], [10e6, 50e6]])
def test_bulk_over_paths_five_to_one_apart_fills_both_and_arrives_in_order(rates):
    net, routes = fan([0.005, 0.025])
    net.flow(routes, rates)
    net.run(0.3)
    packets = net.offer("a", 0.98 * sum(rates), 0.5)
    net.run(0.5 + 0.025 + 0.005)
    assert net.delivered("z") == packets


@pytest.mark.parametrize("rates", [[10e6, 2e6], [4e6, 20e6]])
def test_a_sparse_connection_waits_only_for_the_pacer_beside_twice_the_capacity(rates):
    net = Network()
    for middle, rate, delay in zip("bc", rates, [0.005, 0.025], strict=True):
        net.join("a", middle, delay / 2, rate=rate)
        net.join(middle, "z", delay / 2, rate=rate)
    net.run(0.3)
    net.flow(["abz", "acz"], [0.97 * rate for rate in rates])
    net.run(0.3)
    start, size, first = net.now, 84, 10**6
    net.offer("a", 2 * sum(rates), 2)
    pings = net.offer("a", (size + OVERHEAD) * 8 / 0.01, 2, size=size, first=first, port=7)
    net.run(2.2)
    gains = sorted(
        at - start - (number_of(frame[10:]) - first) * 0.01 - 0.005
        for at, frame in net.tun["z"]
        if len(frame) == 10 + size
    )
    assert len(gains) == len(pings) and net.drops("a")
    assert gains[len(gains) * 99 // 100] == approx(0.002)


@pytest.mark.parametrize("phase", [0.001, 0.02, 0.039])
@pytest.mark.parametrize("busy", [False, True], ids=["idle", "busy"])
@pytest.mark.parametrize("cuts", [["ab"], ["ba"], ["ab", "ba"]], ids="-".join)
def test_both_ends_know_of_a_silent_hole_in_time(cuts, busy, phase):
    net = chain(rate=2e6)
    if busy:
        net.flow(["ab"], [4e6])
        net.offer("a", 4e6, 0.6)
    net.run(0.2 + phase)
    for a, b in cuts:
        net.wires[a, b].cut = True
    net.run(0.1)
    assert net.link("a", "b").up and net.link("b", "a").up
    net.run(0.105)  # which leaves a third of 300 ms for the news to reach the ingress
    assert not net.link("a", "b").up and not net.link("b", "a").up


def seed_that_draws(value, draw):
    """The engine's generator is SplitMix64, which can be run backwards."""
    for shift, factor in (31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1):
        value ^= value >> shift ^ value >> 2 * shift
        value = value * pow(factor, -1, 2**64) % 2**64
    return (value - draw * 0x9E3779B97F4A7C15) % 2**64


@pytest.mark.parametrize(("draw", "rate"), [(3, 30e3), (4, 3e6)], ids=["sparse", "bulk"])
def test_sequence_numbers_wrap(draw, rate):
    """The engine's third and fourth draws are its first flow's first numbers."""
    count = round(rate / 8 / (100 + OVERHEAD) * 0.5)
    net = Network()
    net.engines["a"] = VirtualEngine("a", seed_that_draws(WRAP - count // 2, draw))
    for middle, delay in ("b", 0.002), ("c", 0.02):
        net.join("a", middle, delay)
        net.join(middle, "z", delay)
    net.run(0.4)
    net.flow(["abz", "acz"], [6e6, 6e6])
    net.run(0.3)
    net.wires["b", "z"].duplication = 0.5
    packets = net.offer("a", rate, 0.5, size=100)
    net.run(0.6)
    numbers = {int.from_bytes(raw[20:24]) for m in "bc" for raw in net.wires["a", m].of_type(DATA)}
    assert {WRAP - 1, 0} <= numbers
    assert net.delivered("z") == packets
    assert set(net.drops("z")) == {"duplicate"}


class LongRunning(Network):
    """Heartbeats echo byte counts as if each link had already carried nearly 4 GiB."""

    def feed(self, at, name, kind, tag, data, *rest):
        if kind == "link" and data[0] & 15 == HEARTBEAT:
            beat = Datagram(data)
            beat.echo_sent_bytes = (beat.echo_sent_bytes - 400_000) % WRAP
            beat.received_bytes = (beat.received_bytes - 700_000) % WRAP
            data = bytes(beat)
        super().feed(at, name, kind, tag, data, *rest)


def test_the_heartbeats_clock_and_byte_counts_wrap():
    net = LongRunning()
    net.now = round(WRAP / 1e6 - 0.7, 3)
    net.join("a", "b", 0.004)
    net.run(0.2)
    net.flow(["ab"], [20e6])
    packets, first = net.offer("a", 10e6, 1), net["a"].echoes(1)[-1]
    for _ in range(30):
        net.run(0.04)
        [echo] = net["a"].echoes(1)
        assert (echo.rtt, echo.one_way) == approx((0.008, first.one_way), abs=1e-4)
    link = net.link("a", "b")
    assert net.delivered("b") == packets and link.downs == net.link("b", "a").downs == 0
    assert link.confirmed_sent == link.confirmed_received == approx(10e6 / 8, rel=0.05)
    assert echo.time - first.time == approx(1.2, abs=0.001)
