"""`pool` under what the simulator leaves out: noise, late steps and TCP's slow start."""

import pytest
from noisy_rig import Rig, abilene, abilene_phases, graph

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
        (1 * M, {"every": None}, 8),
        (100 * M, {"stale": 2}, 2),
        (100 * M, {"every": 5}, 5),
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


def test_feedback_twice_as_late_as_planned_for_costs_little():
    rig = Rig(stale=4)
    for name in "xyz":
        rig.add(FlowSpec(name), parallel(100 * M, 50 * M))
    rig.run(4)
    # The rates swing with a period of a second, so a short mean would depend on where it ends.
    assert rig.run(20).throughput >= 0.92 * 150 * M


@pytest.mark.parametrize("capacities", [(100, 50), (100, 20), (100, 100, 100)])
def test_one_tcp_stream_fills_every_path(capacities):
    rig = Rig(noise=True)
    rig.add(FlowSpec("x"), parallel(*(c * M for c in capacities)), tcp)
    rig.run(2)
    assert rig.run(1).throughput >= 0.97 * sum(capacities) * M


@pytest.mark.parametrize(("capacity", "offer"), [(100 * M, 30 * M), (100e9, 3e9), (100 * M, 0)])
def test_an_app_limited_flow_keeps_to_its_best_path_with_room_to_grow(capacity, offer):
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
