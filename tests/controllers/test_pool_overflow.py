"""`pool` with one flow on two free paths: when it opens the second, and when it leaves it."""

import pytest

from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.controllers.laws.pool.law import Pool
from mpathd.controllers.laws.pool.params import PoolParams

M = 1e6


class Sender:
    def __init__(self, *paths, **spec):
        """Each path is a capacity and a round trip."""
        self.paths = paths
        self.agent = FlowAgent(Pool, PoolParams(), FlowSpec("x", **spec))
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
    assert Sender(*UNEQUAL).run(0.5, queue=0.02) == pytest.approx([99 * M, 49.5 * M])


def test_a_queue_shorter_than_the_extra_delay_leaves_the_slow_path_shut():
    assert Sender(*UNEQUAL).run(3, queue=0.01) == [pytest.approx(99 * M), 0]


def test_a_distant_path_opens_only_for_a_transfer_that_lasts():
    sender = Sender((100 * M, 0.01), (50 * M, 0.6))
    assert sender.run(2.5, queue=0.045)[1] == 0
    assert sender.run(1.5, queue=0.045)[1] == pytest.approx(49.5 * M)


@pytest.mark.parametrize(
    ("paths", "first"),
    [
        (((30 * M, 0.6), (20 * M, 0.02)), 1),
        (((100 * M, 0.035), (50 * M, 0.02)), 1),
        (((100 * M, 0.03), (1 * M, 0.02)), 0),  # ten packets take longer than the difference
    ],
)
def test_a_flow_wakes_and_stays_on_the_path_where_little_traffic_arrives_first(paths, first):
    sender = Sender(*paths)
    sender.run(TICK, limit=1e3)
    sender.agent.rest()
    assert sender.agent.rates[1 - first] == 0
    assert sender.run(2, limit=0.1 * M)[1 - first] == 0


def test_sticky_connections_are_offered_every_near_path_from_the_start():
    sender = Sender(*UNEQUAL, (50 * M, 0.6), sticky=True)
    sender.run(TICK, limit=1e3)
    sender.agent.rest()
    assert sender.agent.rates == pytest.approx([80 * M, 40 * M, 0])
    rates = sender.run(1, limit=1 * M)
    assert rates[1] > 24 * M and rates[2] == 0


def test_a_sender_that_fills_a_path_without_a_queue_is_offered_the_next():
    sender = Sender((100 * M, 0.01), (50 * M, 0.01))
    assert sender.run(1, limit=97 * M)[1] > 1 * M


def test_a_full_path_follows_its_capacity_at_once():
    sender = Sender((10 * M, 0.05))
    sender.run(1, queue=0.02)
    sender.agent.paths[0].capacity, sender.paths = 18 * M, [(18 * M, 0.05)]
    assert sender.run(TICK, queue=0.02) == [pytest.approx(0.99 * 18 * M)]


@pytest.mark.parametrize(("absence", "rate"), [(0.1, 49.5 * M), (1, 0)])
def test_a_path_that_is_soon_back_has_its_rate_again(absence, rate):
    sender = Sender(*UNEQUAL)
    sender.run(2, queue=0.02)
    specs = [PathSpec(n, ("a", "b"), 1 / c, c) for n, (c, _) in enumerate(UNEQUAL)]
    sender.agent.set_paths(specs[:1])
    sender.agent.step(absence, absence, 99 * M, 0.0, [])
    sender.agent.set_paths(specs)
    assert sender.agent.rates[1] == pytest.approx(rate)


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
