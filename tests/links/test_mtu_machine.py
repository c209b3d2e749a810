"""The MTU search, with answers that are lost, late and repeated, on a link that changes."""

import math

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from mpathd.links.mtu import RECHECK, UPWARD_RECHECK, MtuSearch
from mpathd.wire.constants import ETHERNET_MTU

MTUS = st.sampled_from([1280, 1281, 1420, 1499, 1500, 9000]) | st.integers(1280, 1500)
TICK = 0.02


class Search(RuleBasedStateMachine):
    search = None

    @initialize(least=st.sampled_from([1200, 1280]), mtu=MTUS)
    def start(self, least, mtu):
        self.search, self.mtu = MtuSearch(least), mtu
        self.now, self.capacity, self.late = 1.0, 100e6, []

    def tick(self):
        """Returns the answers to the probes that this tick sends."""
        self.now += TICK
        self.search.check(self.now)
        probes = self.search.poll(self.now, self.capacity)
        assert self.search.deadline > self.now
        assert all(self.search.least <= size <= ETHERNET_MTU for _, size in probes)
        return [(stage, size) for stage, size in probes if size <= self.mtu]

    @rule(
        ticks=st.sampled_from([1, 5, 40]),
        fates=st.lists(
            st.sampled_from(["prompt", "prompt", "lost", "late"]), min_size=1, max_size=5
        ),
    )
    def run(self, ticks, fates):
        for _ in range(ticks):
            for answer in self.tick():
                fates = fates[1:] + fates[:1]
                if fates[0] == "prompt":
                    self.search.answered(*answer, self.now)
                elif fates[0] == "late":
                    self.late.append(answer)

    @precondition(lambda self: self.late)
    @rule(picks=st.lists(st.integers(0, 50), max_size=20))
    def deliver_late_answers(self, picks):
        for pick in picks:
            self.search.answered(*self.late[-1 - pick % len(self.late)], self.now)

    @rule(stage=st.integers(0, 10), size=st.integers(0, 2000))
    def stray_answer(self, stage, size):
        self.search.answered(stage, size, self.now)

    @rule(seconds=st.sampled_from([0.5, RECHECK, UPWARD_RECHECK]))
    def pause(self, seconds):
        self.now += seconds

    @rule(mtu=MTUS)
    def reroute(self, mtu):
        self.mtu = mtu

    @rule(capacity=st.sampled_from([1e3, 64e3, 5e6, 100e9]))
    def reshape(self, capacity):
        self.capacity = capacity

    @rule()
    def go_down(self):
        self.search.forget()
        assert self.search.deadline == math.inf

    @invariant()
    def within_bounds(self):
        assert self.search.least <= self.search.mtu <= ETHERNET_MTU

    def run_clean(self, seconds):
        for _ in range(round(seconds / TICK)):
            for answer in self.tick():
                self.search.answered(*answer, self.now)

    def teardown(self):
        if self.search is None:
            return
        self.capacity = 100e6
        # The search under way ends, and the next starts afresh.
        self.run_clean(1 + RECHECK + 1)
        assert self.search.mtu <= self.mtu
        self.run_clean(UPWARD_RECHECK)
        assert self.search.mtu == min(self.mtu, ETHERNET_MTU)


TestSearch = Search.TestCase
