"""The framework's accounts and bounds, the two baselines, and the registry."""

import math
from importlib.metadata import EntryPoint

import pytest

from mpathd.config.errors import UserError
from mpathd.controllers import registry
from mpathd.controllers.agents import (
    Feedback,
    FlowAgent,
    FlowSpec,
    LinkAgent,
    PathSpec,
    probe_bits,
    unhonoured,
)
from mpathd.controllers.interface import TICK, Controller, Hop, LinkLaw, LinkReport, Parameters

A = PathSpec("a", ("s", "t"), 1e-8, 100e6)
B = PathSpec("b", ("s", "m", "t"), 3e-8, 50e6)


def agent_of(law, paths=(A, B), **spec):
    law = registry.lookup(law) if isinstance(law, str) else law
    agent = FlowAgent(law, law.Params(), FlowSpec("f", **spec))
    agent.set_paths(paths)
    return agent


def returning(answer):
    class Law(Controller):
        def update(self, flow):
            return answer()

    return Law


def step(agent, dt=TICK, price=0.0):
    hops = [Hop(100e6, 0.5, 0.0, 0.0, price, 0.0, False)] * 2
    agent.step(1.0, dt, 1e9, 1e6, [Feedback(1e6, 0.01, 0.0, 0, hops)] * len(agent.paths))
    return agent.rates


def test_baselines():
    assert agent_of("shortest").rates == step(agent_of("shortest")) == [100e6, 0]
    assert step(agent_of("ecmp")) == [100e6, 0]
    twin = PathSpec("c", ("s", "n", "t"), 3e-8 * (1 + 1e-15), 40e6)
    assert step(agent_of("ecmp", [B, twin, B._replace(key="d", cost=4e-8)])) == [40e6, 40e6, 0]


def test_accounts():
    agent = agent_of("shortest")
    for _ in range(40):
        step(agent, dt=0.1, price=2.0)
    assert agent.demand == 1e9 + 1e7
    assert agent.lag == pytest.approx(0.11, rel=0.01)
    assert (agent.paths[0].price, agent.paths[0].sent, agent.paths[0].rate) == (4.0, 1e6, 100e6)


def test_probes_slow_down_on_narrow_paths():
    assert agent_of("pool").interval == TICK
    narrow = agent_of("pool", [A, B._replace(capacity=1e6)])
    assert probe_bits(2) / narrow.interval == pytest.approx(0.015 * 1e6)


@pytest.mark.parametrize(
    ("wanted", "spec", "rates"),
    [
        ([1e30, -5], {}, [200e6, 0]),
        ([0, 0], {}, [12e3, 0]),
        ([0, 0], {"max_rate": 1e3}, [1e3, 0]),
        ([30e6, 10e6], {"max_rate": 4e6}, [3e6, 1e6]),
    ],
)
def test_rates_are_bounded(wanted, spec, rates):
    agent = agent_of(returning(lambda: wanted), **spec)
    assert step(agent) == pytest.approx(rates) and agent.failure is None


@pytest.mark.parametrize(
    "answer", [lambda: 1 / 0, lambda: [math.nan, 1], lambda: [1], lambda: None, lambda: "ab"]
)
def test_a_broken_law_falls_back_to_the_best_path(answer):
    agent = agent_of(returning(answer))
    assert step(agent) == step(agent) == [100e6, 0]
    assert "Traceback" in agent.failure


def test_paths_keep_their_state_and_inherit_a_lost_rate():
    agent = agent_of(returning(lambda: [20e6, 10e6]))
    step(agent)
    kept = agent.paths[1]
    agent.set_paths([B])
    assert agent.paths[0] is kept and agent.rates == [30e6]
    agent.set_paths([A, B])
    assert agent.rates == pytest.approx([20e6, 10e6])
    agent.set_paths([])
    assert step(agent) == agent.masses == []
    agent.set_paths([A])
    assert agent.rates == [50e6] and agent.failure is None


def test_pool_wakes_at_what_the_last_price_buys():
    agent = agent_of("pool")
    fresh = agent.rates
    step(agent, price=0.5e-7)
    agent.rest()
    assert agent.rates == pytest.approx([10e6, 0])
    step(agent)
    agent.rest()
    assert agent.rates == fresh


def test_a_link_rests_at_the_price_of_an_empty_link():
    law = registry.lookup("pool")
    link = LinkAgent(law, law.Params(), 1e6)
    for _ in range(5000):
        link.step(LinkReport(TICK, 1e6, 9e6, 8e6, 0.05, 0.0, TICK))
    assert link.prices[0] > 0 and link.failure is None
    link.rest(1e6)
    assert link.prices == (0, 0)


def test_a_broken_link_law_publishes_zeros():
    class Link(LinkLaw):
        def update(self, link):
            return (1.0, 2.0) if link.load == 0 else math.nan

    link = LinkAgent(type("Law", (returning(list),), {"Link": Link}), Parameters(), 1e6)
    assert link.prices == (1, 2)
    link.step(LinkReport(TICK, 1e6, 1e6, 0.0, 0.0, 1.0, TICK))
    assert link.prices == (0, 0) and "nan" in link.failure


def test_unhonoured_settings_are_named():
    spec = FlowSpec("f", 2.0, 1e6, 2e6)
    assert unhonoured(registry.lookup("ecmp"), spec) == ["weight", "min_rate"]
    assert unhonoured(registry.lookup("pool"), spec) == []
    assert unhonoured(registry.lookup("ecmp"), FlowSpec("f")) == []


@pytest.mark.parametrize("name", registry.names())
def test_every_parameter_has_a_default_and_a_description(name):
    fields = type(registry.parameters(name, {}, "f")).model_fields
    assert all(field.description for field in fields.values())


@pytest.mark.parametrize("value", [0.02, "0.02"])
def test_parameters_take_numbers_and_their_text(value):
    assert registry.parameters("pool", {"pool": {"headroom": value}}, "f").headroom == 0.02


@pytest.mark.parametrize(
    ("controller", "tables", "message"),
    [
        ("pol", {}, "f: unknown controller 'pol'; choose from .*pool"),
        ("pool", {"pol": {}}, "did you mean 'pool'"),
        ("ecmp", {"pool": {"headrom": 0}}, "controllers.pool: .*did you mean 'headroom'"),
        *(("pool", {"pool": {"headroom": v}}, "headroom: must") for v in (2, False, "x", "nan")),
    ],
)
def test_bad_settings_are_refused(controller, tables, message):
    with pytest.raises(UserError, match=message):
        registry.check(controller, tables, "f")


@pytest.mark.parametrize(
    ("law", "key", "values"),
    [
        ("aimd", "k_a", ["0bit", 0.1]),
        ("aimd", "k_r", [0, 1.5, "nan", True]),
        ("aimd-owned", "interval", ["0s"]),
        ("aimd-owned", "gain", [1]),
        ("aimd-ppf", "k", ["-1Mbit"]),
        ("mirto", "alpha", [0, "fast"]),
        ("mirto", "epsilon", [1]),
        ("mirto", "window", ["1ms", 1]),
        ("sliding", "alpha", [0]),
        ("sliding", "decay", ["1.5"]),
        ("sliding", "unit", [5]),
        ("sliding", "period", ["0s"]),
        ("sliding", "loop", [0]),
        ("texcp", "alpha", [math.nan]),
        ("texcp", "decision_periods", [0.5]),
        ("texcp", "gamma", [3]),
        ("texcp-sp", "gamma", [50]),
        ("trump", "w", [0]),
        ("trump", "beta", [-1]),
        ("trump", "gamma", [True]),
    ],
)
def test_a_bad_parameter_is_refused_by_name(law, key, values):
    for value in values:
        with pytest.raises(UserError, match=rf"controllers\.{law}.*\b{key}\b"):
            registry.parameters(law, {law: {key: value}}, "test")


def test_installed_laws(monkeypatch):
    ecmp = "mpathd.controllers.laws.ecmp:Ecmp"
    added = {"mine": ecmp, "pool": ecmp, "gone": "mpathd.nothing:Law", "odd": "math:pi"}
    points = [EntryPoint(name, value, registry.GROUP) for name, value in added.items()]
    monkeypatch.setattr(registry, "entry_points", lambda group: points)
    monkeypatch.setattr(registry, "_providers", registry._providers.__wrapped__)
    assert registry.lookup("mine") is registry.lookup("ecmp")
    for name, message in {"pool": "more than once", "gone": "loaded", "odd": "subclass"}.items():
        with pytest.raises(UserError, match=message):
            registry.lookup(name)


def test_the_floor_does_not_overload_a_narrow_path():
    narrow = B._replace(capacity=1e3)
    agent = agent_of(returning(lambda: [0.0, 1.0]), (A, narrow))
    agent.step(TICK, TICK, 0.0, 0.0, [])
    assert agent.rates == pytest.approx([10e3, 2e3])
