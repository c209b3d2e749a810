"""Link control: finding and following an underlay's rate, with a short queue."""

from random import Random
from statistics import mean, median
from typing import NamedTuple

import pytest
from pytest import approx
from virtual_traffic import Download, Stream

M = 1e6
STEP = 0.05


class Moment(NamedTuple):
    rate: float | None  # the shaper's
    announced: float | None
    degraded: bool
    delivered: float  # outer bit/s
    queue: float  # the mean wait in the underlay


class Hop:
    """One link from a to b, which is offered half as much again as it can carry."""

    def __init__(self, net, rate, capacity=None, offered=None, link=(), **underlay):
        underlay = {"rate": f"{rate:.0f}bit", "delay": "5ms", "buffer": "50ms"} | underlay
        underlay.setdefault("reverse", {"rate": "100Mbit"})
        keys = dict(link) | ({"capacity": f"{capacity:.0f}bit"} if capacity else {})
        self.net, self.cable = net, net.join("a", "b", underlay, **keys)
        self.way, self.stalls, self._random = self.cable.there, 0, Random(1)
        net.start()
        net.run(3 if "jitter" in underlay else 0.2)
        [self.link] = net["a"].node.links
        self.stream = Stream(net["a"], net["b"], 1.5 * rate if offered is None else offered)

    @property
    def discovered(self):
        return self.link.quality.discovered

    def run(self, seconds):
        return [self._step() for _ in range(round(seconds / STEP))]

    def _step(self):
        if self._random.random() < self.stalls * STEP:
            self.net["b"].pause(self._random.uniform(0.005, 0.02))
        before, count = self.way.counters(), len(self.stream.arrivals)
        self.net.run(STEP)
        after, quality = self.way.counters(), self.link.quality
        delivered = (len(self.stream.arrivals) - count) * 8 * (self.stream.size + 80) / STEP
        queue = (after.waited - before.waited) / max(after.sent - before.sent, 1)
        return Moment(quality.rate, quality.announced, self.link.degraded, delivered, queue)

    def police(self, rate, burst):
        """Drop what exceeds a token bucket of `burst` seconds."""
        full_at = 0.0

        def drops(source, destination, datagram):
            nonlocal full_at
            then = max(full_at, self.net.now) + 8 * (len(datagram) + 28) / rate
            if then <= self.net.now + burst:
                full_at = then
            return full_at != then

        self.way.drops = drops


def use(moments, rate):
    return mean(moment.delivered for moment in moments) / rate


def full(rate):
    """The part of a full link that is data: probes and heartbeats take about 140 kbit/s."""
    return approx(1 - min(140e3 / rate, 0.05), abs=0.012)


def queue(moments, part=0.99):
    return sorted(moment.queue for moment in moments)[int(part * len(moments))]


@pytest.mark.parametrize(
    ("rate", "overstated"), [(5 * M, None), (5 * M, 10), (20 * M, 1.2), (100 * M, None)]
)
def test_the_rate_is_found_at_once_and_used_with_a_short_queue(net, rate, overstated):
    hop = Hop(net, rate, overstated and overstated * rate)
    hop.run(0.5)
    assert hop.discovered == approx(rate, rel=0.01)
    hop.run(1.5)
    moments = hop.run(2)
    assert use(moments, rate) == full(rate) and queue(moments) < 0.01 + 2.5 * 12e3 / rate
    [(announced, degraded)] = {(moment.announced, moment.degraded) for moment in moments}
    assert announced == approx(rate, rel=0.01) and not degraded
    link, [path] = net["a"].link("b"), net["a"].ask("paths")
    assert [link["shaper_bps"], path["capacity_bps"]] == approx([rate] * 2, rel=0.05)


@pytest.mark.parametrize(("capacity", "delay"), [(None, 0.001), (10 * M, 0.02), (None, 0.1)])
def test_it_follows_a_halving_and_the_way_back(net, capacity, delay):
    hop = Hop(net, 10 * M, capacity, delay=f"{delay}s")
    hop.run(4)
    hop.way.set_rate(5 * M)
    hop.run(1 + 20 * delay)
    moments = hop.run(3)
    assert median(moment.rate for moment in moments) == approx(5 * M, rel=0.02)
    assert use(moments, 5 * M) == full(5 * M)
    hop.way.set_rate(10 * M)
    hop.run(2)
    moments = hop.run(2)
    assert use(moments, 10 * M) == full(10 * M)
    assert max(moment.rate for moment in moments) <= (capacity or 10.5 * M)


@pytest.mark.parametrize(("capacity", "period"), [(None, 0.092), (None, 0.13), (400 * M, 0.11)])
def test_it_is_found_from_bursts_between_which_the_queue_empties(net, capacity, period):
    hop = Hop(net, 20 * M, capacity)
    for _ in range(15):
        for offered, part in (40 * M, 0.35), (0, 0.65):
            hop.stream.rate = offered
            net.run(part * period)
    assert hop.discovered == approx(20 * M, rel=0.01)


@pytest.mark.parametrize("when", [2.0, 2.3, 2.7])
def test_a_collapse_is_not_taken_for_random_loss(net, when):
    hop = Hop(net, 40 * M)
    hop.run(when)
    hop.way.set_rate(2 * M)
    hop.stream.rate = 5 * M
    hop.run(3)
    moments = hop.run(5)
    assert median(moment.rate for moment in moments) == approx(2 * M, rel=0.01)
    assert use(moments, 2 * M) == full(2 * M)


def test_a_longer_and_lossy_route_is_not_taken_for_a_full_queue(net):
    hop = Hop(net, 100 * M, 10 * M, offered=15 * M)
    hop.run(1)
    hop.cable.change(delay="35ms", loss=0.2, reverse={"delay": "5ms", "loss": 0})
    hop.run(2)
    assert mean(moment.rate for moment in hop.run(10)) == approx(10 * M, rel=0.02)


@pytest.mark.parametrize("loss", [0.01, 0.05])
def test_random_loss_is_not_congestion(net, loss):
    hop = Hop(net, 100 * M, 10 * M, offered=15 * M, loss=loss)
    moments = hop.run(10)
    assert mean(moment.rate for moment in moments) == approx(10 * M, rel=0.005)
    assert use(moments, 10 * M) == approx(0.975 * (1 - loss), abs=0.01)
    assert not any(moment.degraded for moment in moments)


@pytest.mark.parametrize("capacity", [None, 20 * M])
def test_a_cut_for_loss_is_undone_if_a_pause_keeps_it_from_being_judged(net, capacity):
    hop = Hop(net, 100 * M, capacity, offered=10 * M)
    hop.cable.change(loss=0.2, reverse={"loss": 0})
    net.until(lambda: hop.link.quality.rate != capacity, within=2)
    hop.stream.rate = 0
    hop.cable.change(loss=0)
    net["a"].pause(3)
    hop.run(5)
    assert (hop.link.quality.rate, hop.discovered) == (capacity, None)


def test_a_bottleneck_is_found_through_random_loss(net):
    hop = Hop(net, 10 * M, loss=0.03)
    hop.run(3)
    assert use(hop.run(5), 0.97 * 10 * M) == full(10 * M)


@pytest.mark.parametrize("capacity", [None, 20 * M])
def test_a_policer_is_found(net, capacity):
    hop = Hop(net, 100 * M, capacity, offered=20 * M)
    hop.police(10 * M, 0.02)
    hop.run(1)
    moments = hop.run(15)
    assert use(moments, 10 * M) == full(10 * M)
    # From a stated capacity, the first loss is taken for the link's own, and is unlearned slowly.
    assert median(moment.rate for moment in moments) == approx(
        10 * M, rel=0.08 if capacity else 0.02
    )


@pytest.mark.parametrize(("rate", "offered"), [(9.9, 3), (9.9, 15), (100, 15)])
def test_stalls_do_not_lower_a_truthful_capacity(net, rate, offered):
    hop = Hop(net, rate * M, 10 * M, offered * M)
    hop.stalls = 15
    moments = hop.run(10)
    assert {(moment.announced, moment.rate) for moment in moments} == {(10 * M, 10 * M)}


def test_stalls_cost_a_discovered_link_little(net):
    hop = Hop(net, 10 * M)
    hop.stalls = 10
    hop.run(1)
    assert use(hop.run(10), 10 * M) == full(10 * M)


def test_a_deep_bucket_is_not_taken_for_the_rate(net):
    hop = Hop(net, 100 * M, offered=30 * M, buffer="62kB")
    hop.run(1)
    hop.way.set_rate(10 * M)
    hop.run(1)
    [announced] = {moment.announced for moment in hop.run(4)}
    assert announced == approx(10 * M, rel=0.01)


@pytest.mark.parametrize("capacity", [None, 10 * M])
def test_a_longer_route_and_drifting_clocks_are_not_a_queue(net, capacity):
    net["b"].drift = 1e-4
    hop = Hop(net, 100 * M, capacity, offered=4 * M)
    hop.run(1)
    hop.cable.change(delay="35ms", reverse={"delay": "5ms"})
    assert use(hop.run(2), 4 * M * 1480 / 1400) == approx(1 - 0.03 / 2, abs=0.01)
    assert {moment.rate for moment in hop.run(40)} == {capacity}


JITTERS = [{"jitter": "30ms"}, {"jitter": "30ms", "jitter_period": "200ms"}]


@pytest.mark.parametrize(("jitter", "longest"), [(JITTERS[0], 0.04), (JITTERS[1], 0.075)])
def test_jitter_is_not_a_queue(net, jitter, longest):
    hop = Hop(net, 10 * M, buffer="160ms", delay="15ms", **jitter)
    hop.run(2)
    moments = hop.run(15)
    assert use(moments, 10 * M) == full(10 * M) and queue(moments, 0.95) < longest


def test_a_swinging_rate_is_followed(net):
    hop = Hop(net, 14 * M, offered=20 * M, buffer="250kB", delay="20ms")
    hop.run(2)
    rates, moments = [14, 4.5, 10.5, 3.5, 16.5, 7] * 2, []
    for rate in rates:
        hop.way.set_rate(rate * M)
        moments += hop.run(1.7)
    assert use(moments, mean(rates) * M) > 0.94 and queue(moments, 0.5) < 0.042


@pytest.mark.parametrize("delay", [0.002, 0.025, 0.1])
def test_a_tripled_rate_is_filled_within_a_few_round_trips(net, delay):
    hop = Hop(net, 5 * M, offered=20 * M, buffer="200ms", delay=f"{delay}s")
    hop.run(5)
    hop.way.set_rate(15 * M)
    hop.run(5 * (2 * delay + 0.06))
    assert use(hop.run(1), 15 * M) == full(15 * M)


def test_the_window_bounds_what_a_stall_swallows(net):
    hop = Hop(net, 20 * M, buffer="5s", delay="10ms")
    hop.run(3)
    before = hop.way.counters().sent_bytes
    hop.way.set_rate(0)
    hop.run(0.5)
    hop.way.set_rate(1e12)
    net.run(0.0001)
    assert 8 * (hop.way.counters().sent_bytes - before) < 0.057 * 20 * M
    hop.way.set_rate(20 * M)
    assert use(hop.run(1), 20 * M) == full(20 * M)


@pytest.mark.parametrize("pattern", [[1.5], [30, 0, 0, 1]])
@pytest.mark.parametrize("stalls", [0, 10])
def test_a_sender_that_does_not_fill_the_link_does_not_lower_its_estimate(net, pattern, stalls):
    hop = Hop(net, 10 * M, buffer="150ms", delay="15ms", **({} if stalls else JITTERS[1]))
    hop.stalls, moments = stalls, []
    hop.run(3)
    for step in range(40):
        hop.stream.rate = pattern[step % len(pattern)] * M
        moments += hop.run(0.25)
    assert min(moment.announced for moment in moments) > 8.5 * M


@pytest.mark.parametrize(("stalls", "jitter"), [(15, {}), (0, JITTERS[0]), (0, JITTERS[1])])
def test_a_link_that_was_never_filled_is_not_limited(net, stalls, jitter):
    hop = Hop(net, 100 * M, offered=0, **jitter)
    hop.stalls, moments = stalls, []
    for offered in [5 * M, 20 * M, 0] * 6:
        hop.stream.rate = offered
        moments += hop.run(0.7)
    assert {moment.rate for moment in moments} == {None}


@pytest.mark.parametrize(("delay", "buffer"), [(0.002, "50ms"), (0.015, "40ms"), (0.025, "120ms")])
def test_a_bottleneck_is_shared_with_other_peoples_tcp_and_then_taken_back(net, delay, buffer):
    hop = Hop(net, 20 * M, offered=22 * M, buffer=buffer, delay=f"{delay}s")
    hop.run(2)
    rival = Download(hop.way, delay)
    hop.run(4)
    assert 0.35 < use(hop.run(20), 20 * M) < 0.55
    rival.running = False
    hop.run(4)
    moments = hop.run(2)
    assert not hop.link.quality.control.competing
    assert use(moments, 20 * M) == full(20 * M) and queue(moments, 0.9) < 0.023


def test_a_standing_queue_does_not_grow_with_time(net):
    net["b"].drift = -1e-4
    hop = Hop(net, 5 * M, buffer="500ms", delay="10ms")
    hop.run(2)
    early = queue(hop.run(10), 0.9)
    hop.run(50)
    assert queue(hop.run(20), 0.9) == approx(early, abs=0.003) and early < 0.023


def test_a_route_that_grew_longer_during_a_dip_does_not_hold_the_rate_down(net):
    hop = Hop(net, 1 * M)
    hop.run(5)
    hop.cable.change(rate="10Mbit", delay="20ms", reverse={"delay": "5ms"})
    hop.stream.rate = 15 * M
    hop.run(5)
    assert use(hop.run(2), 10 * M) == full(10 * M)


def test_a_slow_link_full_of_small_packets_does_not_take_its_queue_for_the_base_delay(net):
    hop = Hop(net, 600e3, buffer="2s", link={"heartbeat": "12ms"})  # under a full packet's time
    hop.run(5)
    moments = hop.run(30)
    assert queue(moments) < 0.09 and use(moments, 600e3) == approx(0.885, abs=0.01)


def test_a_link_slower_than_any_estimate_is_never_shaped_above_its_capacity(net):
    hop = Hop(net, 20e3, 30e3, 100e3, buffer="2s")
    assert max(moment.rate for moment in hop.run(20)) == 30e3


def test_a_multi_gigabit_hop_is_left_unshaped(net):
    hop = Hop(net, 1500 * M, offered=1600 * M, buffer="5ms", delay="1ms")
    moments = hop.run(0.4)
    assert {moment.rate for moment in moments} == {None} and use(moments, 1500 * M) > 0.99


def test_discovery_can_be_turned_off_and_congestion_does_not_degrade(net):
    hop = Hop(net, 5 * M, 10 * M, 15 * M, link={"discover": False})
    assert {(moment.rate, moment.degraded) for moment in hop.run(5)} == {(10 * M, False)}


@pytest.mark.parametrize("offered", [0, 5 * M])
def test_heavy_loss_degrades_a_link_until_it_heals(net, offered):
    hop = Hop(net, 100 * M, offered=offered)
    hop.cable.change(loss=0.5, reverse={"loss": 0})
    hop.run(4)
    hop.stream.rate = 0
    assert all(moment.degraded for moment in hop.run(10)) and hop.link.sample.downs == 0
    hop.cable.change(loss=0)
    assert 1.4 < net.until(lambda: not hop.link.degraded) < 1.8  # three spans of 0.5 s
    assert not any(moment.degraded for moment in hop.run(3))
    assert hop.link.quality.rate is None and not hop.link.quality.wants_quick_beats(net.now)


def test_light_loss_does_not_degrade_an_idle_link(net):
    assert not any(moment.degraded for moment in Hop(net, 100 * M, offered=0, loss=0.01).run(120))


def test_the_loss_of_long_packets_does_not_slow_the_search_for_a_narrower_mtu(net):
    hop = Hop(net, 100 * M, 20 * M, offered=5 * M)
    hop.run(2)
    hop.cable.change(mtu=1300)
    net.until(lambda: hop.link.mtu == 1300, within=2.7)
    hop.run(1)
    assert hop.stream.goodput(0.5) == approx(5 * M, rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_whatever_it_went_through_a_link_ends_healthy_and_full(net, seed):
    draw = Random(seed).choice
    hop = Hop(net, 5 * M, buffer=draw(["5ms", "50ms", "500ms"]))
    for _ in range(10):
        rate, hop.stalls = draw([30e3, 1 * M, 5 * M, 20 * M]), draw([0, 15])
        delay, loss = draw(["1ms", "30ms", "100ms"]), draw([0, 0, 0.02, 0.2, 0.6, 1])
        hop.cable.change(rate=f"{rate:.0f}bit", delay=delay, loss=loss)
        hop.stream.rate = draw([0, 0.5, 2]) * rate
        match draw(["pause", "restart", "set", None]):
            case "pause":
                net["a"].pause(draw([0.3, 1.1, 40]))
            case "restart":
                net["b"].kill()
                net["b"].start()
            case "set":
                capacity = draw(["none", "5Mbit", "100Mbit", "10Gbit"])
                net["a"].set(**{"link.b.capacity": capacity})
        hop.run(draw([0.05, 0.3, 1, 3]))
    hop.cable.change(rate="5Mbit", loss=0)
    hop.stream.rate, hop.stalls = 6 * M, 0
    net.until(lambda: use(hop.run(2), 5 * M) > 0.9 and not hop.link.degraded, within=90)


def test_outages_take_no_link_down_and_cost_little_more_than_their_time(net):
    hop = Hop(net, 4 * M, stall="250ms", stall_every="1s")
    hop.run(3)
    assert use(hop.run(5), 3 * M) == approx(0.95, abs=0.03)
    link = net["a"].link("b")
    assert (link["downs"], link["discovered_bps"]) == (0, approx(4 * M, rel=0.02))
