"""Every shipped law, under arbitrary orders of feedback, pauses, paths and settings."""

import math

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from pydantic import ValidationError

from mpathd.controllers import registry
from mpathd.controllers.agents import (
    MAX_OVERLOAD,
    Feedback,
    FlowAgent,
    FlowSpec,
    LinkAgent,
    PathSpec,
)
from mpathd.controllers.interface import TICK, Hop, LinkReport


def spread(low, high):
    """Evenly over the orders of magnitude."""
    return st.floats(math.log10(low), math.log10(high)).map(lambda power: 10**power)


def or_zero(values):
    return st.just(0.0) | values


CAPACITIES = st.just(1e7) | spread(1e3, 1e14)
PAUSES = st.just(TICK) | spread(1e-4, 1e4)
DELAYS = or_zero(spread(1e-6, 60))
LOADS = or_zero(spread(1e-6, 1e6))  # in capacities
LOSSES = st.sampled_from([0.0, 0.01, 0.5, 1.0])
REPEATS = st.sampled_from([1, 3, 40])
ROUTES = [("s", "t"), ("s", "a", "t"), ("s", "b", "t"), ("s", "a", "b", "t")]
# No reply yet, or: round trip, loss, utilisation, queue delay, price times capacity, extra.
REPLIES = st.none() | st.tuples(spread(1e-9, 60), LOSSES, LOADS, DELAYS, LOADS, LOADS)
NOTES = st.dictionaries(st.sampled_from("xy"), spread(1e-3, 1e20) | st.just([["s", "t"]]))
VALUES = st.sampled_from([0, 0.001, 0.01, 0.5, 1, 4, 64, 1e3, 1e6, "1ms", "10s", "1kbit", "1Gbit"])


def changed(params, data):
    """The parameters with one of them set anew, if the law takes that value."""
    fields = sorted(type(params).model_fields)
    if not fields:
        return params
    given = {key: getattr(params, key) for key in params.model_fields_set}
    try:
        return type(params)(**given | {data.draw(st.sampled_from(fields)): data.draw(VALUES)})
    except ValidationError:
        return params


def feedback(path, reply):
    if reply is None:
        return Feedback(path.rate, 0.0, 0.0, 0, [])
    rtt, loss, load, wait, price, extra = reply
    hop = Hop(path.capacity, load, wait, loss, price / path.capacity, extra, wait > 0.002)
    hops = [hop] * (len(path.nodes) - 1)
    return Feedback(path.rate, rtt, loss, hop.congested * len(hops), hops)


class FlowMachine(RuleBasedStateMachine):
    def __init__(self, law):
        super().__init__()
        self.law, self.params, self.now = law, law.Params(), 0.0

    @initialize(
        weight=st.just(1.0) | spread(1e-6, 1e6),
        limits=st.tuples(CAPACITIES, CAPACITIES).map(sorted),
        floor=st.booleans(),
        ceiling=st.booleans(),
    )
    def open(self, weight, limits, floor, ceiling):
        spec = FlowSpec("f", weight, limits[0] if floor else None, limits[1] if ceiling else None)
        self.agent = FlowAgent(self.law, self.params, spec)
        self.set_paths([(ROUTES[0], 1e7), (ROUTES[1], 1e7)])

    @rule(paths=st.lists(st.tuples(st.sampled_from(ROUTES), CAPACITIES), unique_by=lambda p: p[0]))
    def set_paths(self, paths):
        if self.law.mode != "paths":
            paths = [(ROUTES[0], capacity) for _, capacity in paths[:1]]
        self.agent.set_paths([PathSpec(way, way, (len(way) - 1) / c, c) for way, c in paths])

    @rule(
        dt=PAUSES,
        offered=or_zero(CAPACITIES),
        backlog=or_zero(spread(1, 1e8)),
        replies=st.lists(REPLIES, min_size=len(ROUTES), max_size=len(ROUTES)),
        notes=NOTES,
        backed_off=st.booleans(),
        times=REPEATS,
    )
    def step(self, dt, offered, backlog, replies, notes, backed_off, times):
        for _ in range(times):
            self.now += dt
            seen = list(map(feedback, self.agent.paths, replies))
            self.agent.step(self.now, dt, offered, backlog, seen, notes, backed_off)

    @rule()
    def rest(self):
        self.agent.rest()

    @rule(data=st.data())
    def set_params(self, data):
        self.params = changed(self.params, data)
        self.agent.set_params(self.params)

    @invariant()
    def rates_are_usable(self):
        agent = self.agent
        assert agent.failure is None, agent.failure
        for path, rate, mass in zip(agent.paths, agent.rates, agent.masses, strict=True):
            assert 0 <= rate < math.inf and 0 <= mass < math.inf
            assert rate <= MAX_OVERLOAD * path.capacity * (1 + 1e-9)
        assert not agent.paths or 0 < sum(agent.rates) <= (agent.spec.max_rate or math.inf) * 1.001
        assert 0 < agent.interval < 1 and 0 < agent.lag < math.inf


class LinkMachine(RuleBasedStateMachine):
    def __init__(self, law):
        super().__init__()
        self.params, self.capacity = law.Params(), 1e7
        self.agent = LinkAgent(law, self.params, self.capacity)

    @rule(capacity=CAPACITIES)
    def set_capacity(self, capacity):
        self.capacity = capacity

    @rule(
        dt=PAUSES,
        load=LOADS,
        loss=LOSSES,
        wait=DELAYS,
        mass=or_zero(spread(1e-30, 1e30)),
        lag=DELAYS,
        times=REPEATS,
    )
    def step(self, dt, load, loss, wait, mass, lag, times):
        load *= self.capacity
        for _ in range(times):
            self.agent.step(LinkReport(dt, self.capacity, load, load * loss, wait, mass, lag))

    @rule()
    def rest(self):
        self.agent.rest(self.capacity)

    @rule(data=st.data())
    def set_params(self, data):
        self.params = changed(self.params, data)
        self.agent.set_params(self.params)

    @invariant()
    def prices_are_usable(self):
        assert self.agent.failure is None, self.agent.failure
        assert all(0 <= price < math.inf for price in self.agent.prices)


SHORT = settings(stateful_step_count=12)


@pytest.mark.parametrize("name", registry.names())
def test_a_flow_keeps_usable_rates(name):
    run_state_machine_as_test(lambda: FlowMachine(registry.lookup(name)), settings=SHORT)


@pytest.mark.parametrize("name", [name for name in registry.names() if registry.lookup(name).Link])
def test_a_link_keeps_usable_prices(name):
    run_state_machine_as_test(lambda: LinkMachine(registry.lookup(name)), settings=SHORT)
