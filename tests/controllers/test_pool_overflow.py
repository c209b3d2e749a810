"""`pool` with one flow on two free paths: when it opens the second, and when it leaves it."""

import pytest

from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.controllers.laws.pool.law import Pool
from mpathd.controllers.laws.pool.params import PoolParams

M = 1e6


class Sender:
    def __init__(self, *paths, max_rate=None):
        """Each path is a capacity and a round trip."""
        self.paths = paths
        self.agent = FlowAgent(Pool, PoolParams(), FlowSpec("x", max_rate=max_rate))
        self.agent.set_paths([PathSpec(n, ("a", "b"), 1 / c, c) for n, (c, _) in enumerate(paths)])

    def run(self, seconds, limit=float("inf"), queue=0.0):
        """Send what is allowed, up to `limit`, and keep `queue` seconds of it waiting."""
        for _ in range(round(seconds / TICK)):
            allowed = sum(self.agent.rates)
            offered, feedback = min(limit, allowed), []
            for rate, (capacity, rtt) in zip(self.agent.rates, self.paths, strict=True):
                sent = rate * offered / allowed
                hop = Hop(capacity, sent / capacity, 0.0, 0.0, 0.0, 0.0, False)
                feedback.append(Feedback(sent, rtt, 0.0, 0, [hop]))
            self.agent.step(0.0, TICK, offered, queue * offered, feedback)
        assert self.agent.failure is None
        return self.agent.rates


UNEQUAL = (100 * M, 0.01), (50 * M, 0.04)


def test_a_standing_queue_opens_the_second_path_within_half_a_second():
    assert sum(Sender(*UNEQUAL).run(0.5, queue=0.02)) >= 0.95 * 150 * M


def test_a_queue_shorter_than_the_extra_delay_leaves_the_slow_path_shut():
    assert Sender(*UNEQUAL).run(3, queue=0.01) == [pytest.approx(99 * M), 0]


def test_a_distant_path_opens_at_a_queue_that_codel_allows():
    assert Sender((100 * M, 0.01), (50 * M, 0.6)).run(3, queue=0.045)[1] > 25 * M


def test_a_flow_that_fits_the_best_path_leaves_the_slow_one():
    sender = Sender(*UNEQUAL)
    sender.run(1, queue=0.02)
    assert sender.run(0.4, limit=60 * M) == [pytest.approx(99 * M), 0]


@pytest.mark.parametrize("rtts", [(0.01, 0.1), (0.1, 0.01)])
def test_of_two_equal_paths_an_app_limited_flow_takes_the_nearer(rtts):
    rates = Sender(*[(50 * M, rtt) for rtt in rtts]).run(1, limit=10 * M)
    assert rates[rtts.index(0.1)] == 0


def test_overflow_stops_at_max_rate():
    rates = Sender(*UNEQUAL, max_rate=120 * M).run(1, queue=0.02)
    assert rates == pytest.approx([99 * M, 21 * M])


def test_a_queue_in_the_underlay_is_not_taken_for_distance():
    sender = Sender((100 * M, 0.001), (100 * M, 0.001))
    sender.run(0.1, limit=10 * M)
    sender.paths = (100 * M, 0.05), (100 * M, 0.001)
    assert sender.run(1, limit=10 * M)[1] < 1
