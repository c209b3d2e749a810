"""Which flows are stepped less often."""

import pytest

from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec
from mpathd.controllers.backoff import INTERVAL, Backoff
from mpathd.controllers.interface import TICK, Hop
from mpathd.controllers.laws.pool.law import Pool


def run(offered, price, seconds, agent=None, backoff=None):
    if agent is None:
        agent, backoff = FlowAgent(Pool, Pool.Params(), FlowSpec("x")), Backoff()
        agent.set_paths([PathSpec("p", ("a", "b"), 1e-8, 100e6)])
    seen = [Feedback(offered, 0.01, 0.0, 0, [Hop(100e6, 0.5, 0.0, 0.0, price, 0.0, False)])]
    now = 0.0
    while now < seconds:
        dt = INTERVAL if backoff else TICK
        now += dt
        agent.step(now, dt, offered, 0.0, seen, backed_off=bool(backoff))
        backoff.step(agent, dt)
    return agent, backoff


@pytest.mark.parametrize(
    ("offered", "price", "seconds", "backs_off"),
    [(5e6, 0, 2, True), (5e6, 0, 0.3, False), (60e6, 0, 2, False), (5e6, 5e-8, 2, False)],
)
def test_only_a_flow_that_has_long_been_app_limited_backs_off(offered, price, seconds, backs_off):
    assert bool(run(offered, price, seconds)[1]) == backs_off


@pytest.mark.parametrize(("offered", "price"), [(200e6, 0), (5e6, 5e-8)])
def test_one_step_of_demand_or_price_wakes_it_with_a_short_lag(offered, price):
    agent, backoff = run(offered, price, INTERVAL, *run(5e6, 0, 3))
    assert not backoff
    assert agent.lag == pytest.approx(0.01 + TICK)
