"""`pool` against the optimum, on the small fluid rig."""

import pytest
from fluid_rig import Rig, abilene, abilene_phases, graph, random_rig

from mpathd.controllers.agents import FlowSpec

M = 1e6


def parallel(*capacities):
    return graph(("a", "b", capacity) for capacity in capacities).best_paths("a", "b", 8)


def tcp(flow):
    """One stream: it doubles each tick at most, and keeps only a small backlog once paced."""
    allowed, wanted = sum(flow.agent.rates), max(2 * flow.sent, 0.1 * M)
    return min(wanted, allowed), 0.003 * allowed if wanted > allowed else 0.0


@pytest.mark.parametrize(
    ("capacity", "options", "settle"),
    [
        (1 * M, {}, 6),
        (1 * M, {"every": None}, 8),
        (100 * M, {}, 2),
        (100 * M, {"stale": 2}, 2),
        (10_000 * M, {}, 2),
        (100 * M, {"every": 5}, 5),
        (100 * M, {"delay": 0.0375}, 12),
    ],
)
def test_abilene_settles_at_the_optimum(capacity, options, settle):
    rig = abilene(capacity, noise=True, **options)
    for _ in abilene_phases(rig):
        best = rig.optimum()
        rig.run(settle)
        got = rig.run(settle)
        assert got.throughput >= 0.975 * best.throughput
        assert got.usage == pytest.approx(best.usage, rel=0.03)
        assert got.rates == pytest.approx(best.rates, rel=0.08)
        assert got.queue < 0.002 + 12e3 / capacity


def test_a_random_network_is_shared_fairly():
    rig = random_rig(3, noise=True)
    best = rig.optimum()
    rig.run(8)
    got = rig.run(1)
    assert got.throughput >= 0.95 * best.throughput
    assert got.usage == pytest.approx(best.usage, rel=0.1)
    assert min(got.rates[name] / rate for name, rate in best.rates.items()) >= 0.85
    assert got.loss < 0.001


@pytest.mark.parametrize("capacities", [(100,), (100, 100), (1000, 10)])
@pytest.mark.parametrize(("delay", "stale", "settle"), [(0.15, 2, 20), (0.001, 2, 4)])
def test_late_feedback_does_not_make_it_swing(capacities, delay, stale, settle):
    rig = Rig(delay=delay, stale=stale)
    for name in "xyz":
        rig.add(FlowSpec(name), parallel(*(c * M for c in capacities)))
    rig.run(settle)
    for _ in range(20):
        got = rig.run(0.1)
        assert got.throughput == pytest.approx(0.99 * sum(capacities) * M, rel=0.01)
        assert got.queue < 0.003


@pytest.mark.parametrize(
    ("specs", "shares"),
    [
        ([{"weight": 3}, {}], [75, 25]),
        ([{"weight": 3e5}, {"weight": 1e5}], [75, 25]),
        ([{"weight": 3e-6}, {"weight": 1e-6}], [75, 25]),
        ([{"min_rate": 70 * M}, {}, {}], [70, 14.5, 14.5]),
        ([{"max_rate": 10 * M}, {}, {}], [10, 44.5, 44.5]),
        ([{"min_rate": 5 * M, "max_rate": 5 * M}, {}], [5, 94]),
        ([{}] * 100, [1] * 100),
    ],
)
def test_weights_and_limits_set_the_shares(specs, shares):
    rig = Rig()
    for number, spec in enumerate(specs):
        rig.add(FlowSpec(str(number), **spec), parallel(60 * M, 40 * M))
    rig.run(6)
    assert list(rig.run(1).rates.values()) == pytest.approx([s * M for s in shares], rel=0.03)


def test_feedback_twice_as_late_as_planned_for_costs_little():
    rig = Rig(stale=4)
    for name in "xyz":
        rig.add(FlowSpec(name), parallel(100 * M, 50 * M))
    rig.run(4)
    assert rig.run(2).throughput >= 0.94 * 150 * M


def test_headroom_is_left_unused():
    rig = Rig(headroom=0.1)
    for name in "xy":
        rig.add(FlowSpec(name), parallel(100 * M))
    rig.run(3)
    assert rig.run(1).throughput == pytest.approx(90 * M, rel=0.005)


@pytest.mark.parametrize("capacities", [(100, 50), (100, 20), (100, 100, 100)])
def test_one_tcp_stream_fills_every_path(capacities):
    rig = Rig(noise=True)
    rig.add(FlowSpec("x"), parallel(*(c * M for c in capacities)), tcp)
    rig.run(2)
    assert rig.run(1).throughput >= 0.97 * sum(capacities) * M


@pytest.mark.parametrize(("capacity", "offer"), [(100 * M, 30 * M), (100e9, 3e9), (100 * M, 0)])
def test_a_modest_flow_keeps_to_its_best_path_with_room_to_grow(capacity, offer):
    rig = Rig(noise=True)
    network = graph([("a", "b", capacity), ("a", "c", capacity), ("c", "b", capacity)])
    flow = rig.add(FlowSpec("x"), network.best_paths("a", "b", 2), offer)
    for _ in range(100):
        rig.run(0.02)
        assert flow.agent.rates[0] >= 0.5 * capacity and flow.agent.rates[1] == 0


def test_a_flow_that_calms_down_returns_to_its_best_path():
    rig = Rig(noise=True)
    network = graph([("a", "b", 100 * M), ("a", "c", 100 * M), ("c", "b", 100 * M)])
    flow = rig.add(FlowSpec("x"), network.best_paths("a", "b", 2))
    rig.run(2)
    flow.offer = 30 * M
    rig.run(2)
    assert rig.run(1).usage == pytest.approx(30 * M, rel=0.01)


def test_a_flow_takes_over_what_others_leave():
    rig = Rig(noise=True)
    flows = [rig.add(FlowSpec(str(n)), parallel(100 * M)) for n in range(10)]
    rig.run(3)
    for flow in flows[1:]:
        flow.offer = 0
    rig.run(2)
    assert rig.run(1).throughput >= 97.5 * M
