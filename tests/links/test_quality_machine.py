"""Capacity discovery and health, under any order of echoes, faults and changes of setting."""

import math

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from mpathd.links.control import FASTEST, SLOWEST
from mpathd.links.echoes import Counts
from mpathd.links.health import FORGIVEN_AFTER, LONGEST_HOLD, Health
from mpathd.links.quality import Quality

CAPACITIES = st.sampled_from([None, 1e3, 100e3, 5e6, 100e6, 10e9])
RATES = st.sampled_from([30e3, 2e6, 20e6, 200e6])
LOSSES = st.sampled_from([0, 0, 0.02, 0.2, 0.6, 1])
PAUSES = st.sampled_from([0.3, 1.1, 40])
JUMPS = st.sampled_from([0, 1500, 10**6, 2**32 - 1])
STEPS = st.sampled_from([-2000, -0.05, 0.004, 0.05, 2000])


def check_bounds(quality, configured, now):
    most = configured or FASTEST
    least = min(SLOWEST, most)
    for capacity in quality.discovered, quality.announced:
        assert capacity is None or least <= capacity <= most
    # Draining a queue takes the rate below the estimate.
    assert quality.rate is None or least / 2 <= quality.rate <= (configured or math.inf)
    assert quality.control.window is None or 0 < quality.control.window < math.inf
    assert 0 <= quality.control.pause <= 0.25
    if configured:
        assert None not in (quality.rate, quality.announced)
    assert 0 <= quality.health.loss <= 1
    assert 0 <= quality.health.hold(now) <= LONGEST_HOLD + 1e-6


class AnyEchoes(RuleBasedStateMachine):
    """The echoes need not be those of any underlay."""

    @initialize(configured=CAPACITIES)
    def start(self, configured):
        self.configured, self.quality = configured, Quality(configured, True)
        self.now, self.past = 0.0, []
        self.echo = {"time": 0.0, "sent": 0, "received": 0, "packets": 0, "one_way": 0.0, "rtt": 0}

    @rule(
        count=st.sampled_from([1, 5, 15, 60]),
        interval=st.sampled_from([0, 1e-6, 0.01, 0.04, 0.9]),
        rate=RATES | st.sampled_from([0, 5e9]),
        loss=LOSSES | st.just(-0.5),
        slopes=st.lists(
            st.sampled_from([0, 0, -0.03, -0.002, 0.002, 0.03]), min_size=1, max_size=4
        ),
        rtt=st.sampled_from([1e-6, 0.02, 3]),
    )
    def echoes(self, count, interval, rate, loss, slopes, rtt):
        sent = round(rate * interval / 8) + 75
        for index in range(count):
            self.now += interval
            self.advance(time=interval, sent=sent, received=round(sent * (1 - loss)))
            self.advance(packets=1 + sent // 1500, one_way=slopes[index * len(slopes) // count])
            self.past.append(self.echo | {"rtt": rtt})
            self.observe(**self.past[-1])
            self.within_bounds()

    def observe(self, time, sent, received, packets, one_way, rtt):
        self.quality.observe(
            self.now, [Counts(time, 8 * sent, 8 * received, one_way, rtt)], packets
        )

    def advance(self, **changes):
        for name, change in changes.items():
            self.echo[name] += change

    @precondition(lambda self: self.past)
    @rule(age=st.integers(1, 30), count=st.integers(1, 30))
    def repeat_old_echoes(self, age, count):
        for echo in self.past[-age:][:count]:
            self.observe(**echo)

    @rule(sent=JUMPS, received=JUMPS)
    def counters_jump(self, sent, received):
        self.advance(sent=sent, received=received)

    @rule(step=STEPS)
    def clock_steps(self, step):
        self.advance(time=step, one_way=step)

    @rule(seconds=PAUSES)
    def pause(self, seconds):
        self.now += seconds
        self.advance(time=seconds)

    @rule(up=st.booleans())
    def change_state(self, up):
        self.quality.set_up(up, self.now)

    @rule(configured=CAPACITIES, discover=st.booleans())
    def configure(self, configured, discover):
        self.configured = configured
        self.quality.configure(configured, discover)

    @invariant()
    def within_bounds(self):
        check_bounds(self.quality, self.configured, self.now)


TestAnyEchoes = AnyEchoes.TestCase


def test_old_echoes_are_ignored_after_an_outage_too():
    quality = Quality(None, True)
    for _ in range(2):
        quality.set_up(True, 0.0)
        for n in range(30):  # a span too few to call the link lossy
            quality.observe(0.0, [Counts(0.04 * n, 80e3 * n, 40e3 * n, 0.0, 0.001)], 10 * n)
        quality.set_up(False, 0.0)
    assert quality.health.loss == 0.5
    assert not quality.health.lossy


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
