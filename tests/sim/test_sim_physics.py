"""Queues and paths against closed forms."""

import math

import numpy as np
import pytest

from mpathd.config.link import Link
from mpathd.controllers.interface import TICK
from mpathd.sim.fluid import Fluid
from mpathd.sim.queues import Queues


def one_link(entries, fair=False, buffer=5.0, step=0.01, burst=0.0):
    """Its capacity is 100."""
    queues = Queues(np.zeros(entries, dtype=np.intp), np.array([fair]), step, burst)
    queues.configure(np.array([100.0]), np.array([buffer]))
    return queues


def feed(queues, arrivals, steps):
    return [queues.advance(np.array(arrivals, dtype=float)) for _ in range(steps)][-1]


def network(lanes, *links):
    return Fluid([Link.model_validate({"ends": ["a", "b"]} | link) for link in links], lanes)


def send(fluid, rates, seconds):
    """The mean delivered rates."""
    before = fluid.delivered.copy()
    for _ in range(round(seconds / TICK)):
        fluid.tick(np.array(rates))
    return (fluid.delivered - before) / seconds


@pytest.mark.parametrize(("burst", "backlog"), [(0, 2.0), (0.008, 1.2)])
def test_a_queue_grows_and_drains_linearly(burst, backlog):
    queues = one_link(1, burst=burst)
    feed(queues, [110], 20)
    assert queues.waits() == pytest.approx([backlog / 100])
    feed(queues, [90], 5)
    assert queues.backlog == pytest.approx([backlog - 0.5])
    feed(queues, [90], 40)
    assert queues.backlog[0] == 0


def test_fifo_shares_service_and_loss_in_proportion():
    queues = one_link(3)
    departures, drops = feed(queues, [10, 60, 130], 200)
    assert departures == pytest.approx([5, 30, 65])
    assert drops == pytest.approx([5, 30, 65])
    assert queues.waits() == pytest.approx([0.05] * 3)


def test_fair_queuing_is_max_min_and_drops_from_the_longest():
    queues = one_link(4, fair=True)
    departures, drops = feed(queues, [10, 25, 60, 130], 200)
    assert departures == pytest.approx([10, 25, 32.5, 32.5])
    assert drops == pytest.approx([0, 0, 27.5, 97.5])
    assert queues.waits() == pytest.approx([0, 0, 2.5 / 32.5, 2.5 / 32.5])


def test_a_fifo_backlog_is_replaced_exponentially():
    queues = one_link(2, buffer=1000.0, step=0.001)
    queues.backlog[:] = [50, 0]
    feed(queues, [0, 100], 500)
    assert queues.backlog == pytest.approx([50 / math.e, 50 - 50 / math.e], rel=0.002)


@pytest.mark.parametrize("delay", ["0s", "3ms", "25ms"])
def test_losses_thin_the_rate_downstream(delay):
    first = {"capacity": "50Mbit", "loss": 0.2, "delay": delay}
    fluid = network([[0, 1], [1]], first, {"capacity": "100Mbit", "delay": delay})
    send(fluid, [200e6, 160e6], 2)
    assert send(fluid, [200e6, 160e6], 1) == pytest.approx([20e6, 80e6], rel=1e-3)
    assert fluid.load == pytest.approx([200e6, 200e6], rel=1e-3)
    assert fluid.lost / fluid.sent == pytest.approx([0.9, 0.5], abs=0.02)


def test_fluid_arrives_after_the_delay():
    fluid = network([[0, 1]], {"delay": "103ms"}, {"delay": "44ms"})
    assert send(fluid, [1e6], 0.14) == [0]
    send(fluid, [1e6], 0.86)
    assert fluid.delivered == pytest.approx([1e6 * (1 - 0.147)])


@pytest.mark.parametrize("queue", ["fifo", "fq"])
def test_no_fluid_is_made_or_mislaid(queue):
    links = [{"queue": queue, "delay": delay} for delay in ("0s", "2ms", "31ms")]
    fluid, dropped = network([[0, 1, 2], [1, 2], [2, 0]], *links), 0.0
    bursts = np.random.default_rng(1).uniform(0, 120e6, (100, 3))
    for rates in [*bursts, *np.zeros((50, 3))]:
        fluid.tick(rates)
        dropped += fluid.dropped.sum() * TICK
    assert dropped > 0
    assert fluid.delivered.sum() + dropped == pytest.approx(fluid.sent.sum(), rel=1e-4)
