"""Capacity discovery and health, under any order of echoes, faults and changes of setting."""

import math
from statistics import mean

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from underlay import Underlay

from mpathd.links.control import FASTEST, SLOWEST
from mpathd.links.echoes import Counts
from mpathd.links.health import LONGEST_HOLD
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


class TroubledUnderlay(RuleBasedStateMachine):
    """Whatever it went through, a link ends up healthy and filling its underlay."""

    link = None

    @initialize(configured=CAPACITIES, real=RATES, latency=st.sampled_from([0, 0.05, 0.5]))
    def start(self, configured, real, latency):
        self.configured = configured
        self.link = Underlay(real, configured, latency=latency, burst=0.02)

    @rule(seconds=st.sampled_from([0.05, 0.3, 1]), load=st.sampled_from([0, 0.5, 3]), loss=LOSSES)
    def run(self, seconds, load, loss):
        self.link.offered, self.link.loss = load * self.link.real, loss
        self.link.run(seconds)

    @rule(real=RATES, delay=st.sampled_from([0.001, 0.03, 0.1]), stalls=st.sampled_from([0, 15]))
    def reroute(self, real, delay, stalls):
        self.link.real, self.link.delay, self.link.stalls = real, delay, stalls

    @rule(seconds=PAUSES)
    def pause(self, seconds):
        self.link.now += seconds

    @rule(sent=JUMPS, received=JUMPS)
    def counters_jump(self, sent, received):
        self.link.miscount(8 * sent, 8 * received)

    @rule(step=STEPS)
    def clock_steps(self, step):
        self.link.clock += step

    @rule(seconds=PAUSES)
    def outage(self, seconds):
        self.link.quality.set_up(False, self.link.now)
        self.link.now += seconds
        self.link.quality.set_up(True, self.link.now)

    @rule()
    def peer_restarts(self):
        self.link.quality.new_session()

    @rule(configured=CAPACITIES)
    def configure(self, configured):
        self.configured = configured
        self.link.quality.configure(configured, True)

    @invariant()
    def within_bounds(self):
        check_bounds(self.link.quality, self.configured, self.link.now)

    def teardown(self):
        if (link := self.link) is None:
            return
        link.real, link.offered, link.loss, link.stalls = 20e6, 60e6, 0, 0
        right = min(link.real, self.configured or math.inf)
        for _ in range(45):
            moments = link.run(2)
            self.within_bounds()
            rate = mean(min(moment.rate or math.inf, link.offered) for moment in moments)
            if 0.9 * right < rate < 1.1 * right and not moments[-1].degraded:
                return
        raise AssertionError(f"the link sends {rate:g} bit/s, not {right:g}: {moments[-1]}")


TestAnyEchoes = AnyEchoes.TestCase
TestTroubledUnderlay = TroubledUnderlay.TestCase
