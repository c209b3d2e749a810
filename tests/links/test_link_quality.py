"""Capacity discovery, lossy links and damping, against a modelled underlay."""

from statistics import mean, median

import pytest
from underlay import BEAT, Reno, Underlay

from mpathd.links.control import FASTEST
from mpathd.links.echoes import Counts
from mpathd.links.health import FORGIVEN_AFTER, LONGEST_HOLD, Health
from mpathd.links.quality import Quality

M = 1e6


def use(link, moments):
    return sum(m.delivered for m in moments) / sum(m.real for m in moments)


def queue(moments, part=0.99):
    return sorted(moment.queue for moment in moments)[int(part * len(moments))]


@pytest.mark.parametrize("real", [5 * M, 50 * M, 900 * M])
@pytest.mark.parametrize("overstated", [None, 1.2, 10])
def test_the_rate_is_found_at_once_and_used_with_a_short_queue(real, overstated):
    link = Underlay(real, overstated and overstated * real)
    link.run(0.5)
    assert link.quality.discovered == pytest.approx(real, rel=0.1)
    link.run(3)
    moments = link.run(10)
    assert link.quality.discovered == pytest.approx(real, rel=0.03)
    assert use(link, moments) > 0.98
    assert queue(moments) < (0.015 if real > 5 * M else 0.02)
    assert len({moment.announced for moment in moments}) == 1
    assert not any(moment.degraded for moment in moments)


@pytest.mark.parametrize("delay", [0.001, 0.02, 0.1])
@pytest.mark.parametrize("configured", [None, 100 * M])
def test_it_follows_a_halving_and_the_way_back(configured, delay):
    link = Underlay(100 * M, configured)
    link.delay = delay
    link.quality.new_session()
    link.offered = 0
    link.run(1)
    link.offered = 300 * M
    link.run(4)
    link.real = 50 * M
    link.run(3 + 20 * delay)
    moments = link.run(6)
    assert all(42 * M < moment.rate < 55 * M for moment in moments)
    assert use(link, moments) > 0.97
    link.real = 100 * M
    moments = link.run(10)
    assert use(link, moments[-1000:]) > 0.95
    assert not configured or max(moment.rate for moment in moments) == configured


@pytest.mark.parametrize("period", [0.092, 0.11, 0.13])
@pytest.mark.parametrize("configured", [None, 1000 * M])
def test_it_is_found_from_bursts_between_which_the_queue_empties(configured, period):
    link = Underlay(50 * M, configured)
    while link.now < 2:
        link.offered = 2 * link.real
        link.run(0.35 * period)
        link.offered = 0
        link.run(0.65 * period)
        if link.quality.discovered:
            break
    assert link.quality.discovered == pytest.approx(link.real, rel=0.05)


@pytest.mark.parametrize("when", [3.0, 3.3, 3.7])
def test_a_collapse_is_not_taken_for_random_loss(when):
    link = Underlay(100 * M)
    link.run(when)
    link.real = 5 * M
    link.run(3)
    moments = link.run(5)
    assert median(moment.rate for moment in moments) == pytest.approx(5 * M, rel=0.05)
    assert use(link, moments) > 0.97


def test_a_longer_and_lossy_route_is_not_taken_for_a_full_queue():
    link = Underlay(1000 * M, 100 * M)
    link.run(1)
    link.delay, link.loss = link.delay + 0.03, 0.2
    link.run(2)
    assert mean(moment.rate for moment in link.run(10)) > 97 * M


@pytest.mark.parametrize("loss", [0.01, 0.05])
def test_random_loss_is_not_congestion(loss):
    link = Underlay(1000 * M, 100 * M)
    link.loss = loss
    moments = link.run(20)
    assert mean(moment.rate for moment in moments) > 99 * M
    assert link.quality.rate == 100 * M
    assert not any(moment.degraded for moment in moments)


@pytest.mark.parametrize("configured", [None, 100 * M])
def test_a_cut_for_loss_is_undone_if_a_pause_keeps_it_from_being_judged(configured):
    link = Underlay(1000 * M, configured)
    link.offered, link.loss = 50 * M, 0.2
    while link.quality.rate == configured:
        assert link.run(0.002)[0].time < 2
    link.offered = link.loss = 0
    link.now += 3
    link.run(2)
    assert (link.quality.rate, link.quality.discovered) == (configured, None)


def test_a_bottleneck_is_found_through_random_loss():
    link = Underlay(50 * M)
    link.loss = 0.03
    link.run(5)
    assert use(link, link.run(10)) > 0.96


@pytest.mark.parametrize("configured", [None, 100 * M])
def test_a_policer_is_found(configured):
    link = Underlay(50 * M, configured, latency=0, burst=0.02)
    assert not any(moment.degraded for moment in link.run(1))
    moments = link.run(20)
    assert use(link, moments) > 0.97
    assert mean(moment.rate for moment in moments) < 1.03 * link.real
    assert not any(moment.degraded for moment in moments)


@pytest.mark.parametrize("offered", [30 * M, 200 * M])
@pytest.mark.parametrize("real", [99 * M, 1000 * M])
def test_stalls_do_not_lower_a_truthful_capacity(real, offered):
    link = Underlay(real, 100 * M)
    link.offered, link.stalls = offered, 15
    moments = link.run(20)
    assert {moment.announced for moment in moments} == {100 * M}
    assert mean(moment.rate for moment in moments) > 98 * M


def test_stalls_cost_a_discovered_link_little():
    link = Underlay(100 * M)
    link.stalls = 10
    link.run(1)
    assert use(link, link.run(20)) > 0.97


def test_a_deep_bucket_is_not_taken_for_the_rate():
    link = Underlay(50 * M, burst=2.0)
    link.run(2)
    assert link.quality.discovered == pytest.approx(50 * M, rel=0.03)
    assert {moment.announced for moment in link.run(10)} == {link.quality.announced}


@pytest.mark.parametrize("configured", [None, 100 * M])
def test_a_longer_route_and_drifting_clocks_are_not_a_queue(configured):
    link = Underlay(1000 * M, configured)
    link.offered, link.drift = 40 * M, 1e-4
    link.run(1)
    link.delay += 0.03
    assert mean(moment.delivered for moment in link.run(2)) > 0.85 * link.offered
    assert {moment.rate for moment in link.run(40)} == {configured}


def steps(mbits, seconds):
    return lambda now: mbits[int(now / seconds) % len(mbits)] * M


@pytest.mark.parametrize("kind", ["jitter", "wander"])
@pytest.mark.parametrize("seed", [1, 2])
def test_jitter_is_not_a_queue(kind, seed):
    link = Underlay(20 * M, latency=0.16, seed=seed, delay=0.015, **{kind: 0.03})
    link.run(2)
    moments = link.run(15)
    assert use(link, moments) > 0.97
    assert queue(moments, 0.95) < 0.09


def test_a_swinging_rate_is_followed():
    link = Underlay(steps([28, 9, 21, 7, 33, 14], 1.7), burst=0, buffer=4e6, delay=0.02)
    link.run(2)
    moments = link.run(20)
    assert use(link, moments) > 0.96
    assert queue(moments, 0.5) < 0.04


@pytest.mark.parametrize("delay", [0.002, 0.025, 0.1])
def test_a_tripled_rate_is_filled_within_a_few_round_trips(delay):
    link = Underlay(10 * M, latency=0.2, delay=delay)
    link.offered = 100 * M
    link.run(5)
    link.real = 30 * M
    link.run(5 * (2 * delay + 0.06))
    assert use(link, link.run(1)) > 0.95


def test_the_window_bounds_what_a_stall_swallows():
    link = Underlay(20 * M, burst=0, buffer=1e8, delay=0.01)
    link.run(3)
    link.real = 1.0
    assert link.run(0.5)[-1].queue < 20 * M * 0.06  # in bits, at this rate
    link.real = 20 * M
    assert use(link, link.run(1)) > 0.93


@pytest.mark.parametrize("offered", [steps([3], 1), steps([60, 0, 0, 2], 0.25)])
@pytest.mark.parametrize("noise", [{"stalls": 10}, {"wander": 0.03}])
def test_a_sender_that_does_not_fill_the_link_does_not_lower_its_estimate(offered, noise):
    link = Underlay(20 * M, latency=0.15, delay=0.015, **noise)
    link.run(3)
    link.offered = offered
    assert min(moment.announced for moment in link.run(15)) > 16 * M


@pytest.mark.parametrize("noise", [{"stalls": 15}, {"jitter": 0.03}, {"wander": 0.03}])
def test_a_link_that_was_never_filled_is_not_limited(noise):
    link = Underlay(100 * M, **noise)
    link.offered = steps([5, 20, 0], 0.7)
    assert {moment.rate for moment in link.run(20)} == {None}


@pytest.mark.parametrize(("delay", "latency"), [(0.002, 0.05), (0.015, 0.04), (0.025, 0.12)])
def test_a_bottleneck_is_shared_with_other_peoples_tcp_and_then_taken_back(delay, latency):
    link = Underlay(40 * M, latency=latency, delay=delay)
    link.run(2)
    link.rival = Reno(2 * delay)
    link.run(4)
    assert 0.35 < use(link, link.run(25)) < 0.65
    link.rival = None
    link.run(4)
    moments = link.run(3)
    assert not link.quality.control.competing
    assert use(link, moments) > 0.97
    assert queue(moments, 0.9) < 0.035


def test_a_standing_queue_does_not_grow_with_time():
    link = Underlay(20 * M, latency=0.5, delay=0.01, drift=-1e-4)
    link.run(60)
    assert queue(link.run(20), 0.9) < 0.025


def test_a_route_that_grew_longer_during_a_dip_does_not_hold_the_rate_down():
    link = Underlay(1 * M)
    link.run(5)
    link.real, link.offered, link.delay = 20 * M, 60 * M, link.delay + 0.015
    link.run(15)
    assert use(link, link.run(5)) > 0.95


def test_a_slow_link_full_of_small_packets_does_not_take_its_queue_for_the_base_delay():
    link = Underlay(600e3, latency=2, burst=0)
    link.quality.idle_beat = 0.012  # under a full packet's time
    link.run(5)
    moments = link.run(30)
    assert queue(moments) < 0.08
    assert use(link, moments) == pytest.approx(1 - BEAT / 0.012 / 600e3, abs=0.01)


def test_a_link_slower_than_any_estimate_is_never_shaped_above_its_capacity():
    link = Underlay(10e3, 30e3, latency=2)
    link.offered = 100e3
    assert max(moment.rate for moment in link.run(20)) == 30e3


@pytest.mark.parametrize("configured", [None, 100 * M])
@pytest.mark.parametrize("when", [0.25, 0.3, 2.5, 2.6])
def test_counters_that_jump_do_not_inflate_the_estimate(configured, when):
    link = Underlay(20 * M, configured)
    link.run(when)
    for _ in range(20):
        link.miscount(2**34, 2**34)
        link.run(0.02)
        assert (link.quality.discovered or 0) <= (configured or FASTEST)


def test_old_echoes_are_ignored_after_an_outage_too():
    quality = Quality(None, True)
    for _ in range(2):
        quality.set_up(True, 0.0)
        for n in range(30):  # a span too few to call the link lossy
            quality.observe(0.0, [Counts(0.04 * n, 80e3 * n, 40e3 * n, 0.0, 0.001)], 10 * n)
        quality.set_up(False, 0.0)
    assert quality.health.loss == 0.5
    assert not quality.health.lossy


def test_a_multi_gigabit_hop_is_left_unshaped():
    link = Underlay(3000 * M, latency=0.01)
    assert {moment.rate for moment in link.run(3)} == {None}


def test_discovery_can_be_turned_off_and_congestion_does_not_degrade():
    link = Underlay(50 * M, 100 * M, discover=False)
    assert {(moment.rate, moment.degraded) for moment in link.run(5)} == {(100 * M, False)}


@pytest.mark.parametrize("offered", [0, 20 * M])
def test_heavy_loss_degrades_a_link_until_it_heals(offered):
    link = Underlay(100 * M)
    link.offered, link.loss = offered, 0.5
    link.run(4)
    link.offered = 0
    assert all(moment.degraded for moment in link.run(10))
    link.loss = 0.0
    link.run(3)
    assert not any(moment.degraded for moment in link.run(3))
    assert link.quality.rate is None
    assert not link.quality.wants_quick_beats(link.now)


def test_light_loss_does_not_degrade_an_idle_link():
    link = Underlay(100 * M)
    link.offered, link.loss = 0, 0.01
    assert not any(moment.degraded for moment in link.run(120))


def test_returns_are_held_for_a_growing_bounded_time_and_then_forgiven():
    health, now, holds = Health(), 0.0, []
    health.came_up(now)
    for steady in [1.0] * 8 + [FORGIVEN_AFTER + 1]:
        health.went_down(now := now + steady)
        health.came_up(now := now + 1)
        holds.append(health.hold(now))
        assert health.degraded(now) == (holds[-1] > 0)
        assert not health.degraded(now + holds[-1])
    assert holds == [0, 1, 2, 4, 8, LONGEST_HOLD, LONGEST_HOLD, LONGEST_HOLD, 0]
