"""`pool`, with its default parameters, against the optimum."""

import pytest
from sim_scenarios import M, abilene, parallel, random_network, rates, run

LONG = pytest.mark.long


def assert_near_optimum(phase, total, usage, flow):
    """Rates leave 1% of headroom."""
    best = phase["optimum"]
    assert phase["throughput_bps"] == pytest.approx(0.99 * best["throughput_bps"], rel=total)
    assert phase["usage_bps"] == pytest.approx(best["usage_bps"], rel=usage)
    for each in phase["flows"].values():
        assert each["rate_bps"] == pytest.approx(0.99 * each["optimum_bps"], rel=flow)


@pytest.mark.parametrize("capacity", [1 * M, 100 * M, 10_000 * M])
def test_abilene_settles_at_the_optimum_within_two_seconds(capacity):
    for phase in run(abilene(capacity))["phases"]:
        assert_near_optimum(phase, 0.01, 0.03, 0.05)
        assert phase["settle_s"] <= 2


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=LONG) for n in range(1, 20))])
def test_random_networks_are_filled_and_shared_fairly(seed):
    (phase,) = run(random_network(seed, 12 if seed else 8))["phases"]
    assert_near_optimum(phase, 0.02, 0.05, 0.19)


@LONG
def test_abilene_is_stable_with_round_trips_of_300_ms():
    for phase in run(abilene(delay=0.0375, phase=20))["phases"]:
        assert_near_optimum(phase, 0.02, 0.03, 0.09)
        assert phase["settle_s"] <= 10
        assert max(link["queue_delay_range_s"] for link in phase["links"]) < 0.003


@pytest.mark.parametrize("capacities", [(100,), (100, 100), (1000, 10)])
def test_a_bottleneck_does_not_swing_at_300_ms(capacities):
    series = run(parallel(capacities, [{}] * 3, 20, delay="150ms"))["series"]
    totals = map(sum, zip(*(f["rate_bps"][-30:] for f in series["flows"].values()), strict=True))
    assert list(totals) == pytest.approx([0.99 * sum(capacities) * M] * 30, rel=0.01)
    assert max(max(link["queue_delay_s"][-30:]) for link in series["links"]) < 0.003


@pytest.mark.parametrize(
    ("flows", "shares"),
    [
        ([{"weight": 3}, {}], [75, 25]),
        ([{"weight": 3, "traffic": "tcp"}, {}], [75, 25]),
        ([{"weight": 3e5}, {"weight": 1e5}], [75, 25]),
        ([{"weight": 3e-6}, {"weight": 1e-6}], [75, 25]),
        ([{"min_rate": "70Mbit"}, {}, {}], [70, 14.5, 14.5]),
        ([{"max_rate": "10Mbit"}, {}, {}], [10, 44.5, 44.5]),
        ([{"min_rate": "5Mbit", "max_rate": "5Mbit"}, {}], [5, 94]),
    ],
)
def test_weights_and_limits_set_the_shares(flows, shares):
    result = run(parallel([60, 40], flows, 6, delay="1ms"))
    assert rates(result["phases"][0]) == pytest.approx(shares, rel=0.03)
    assert result["warnings"] == []


def test_headroom_is_left_unused():
    settings = {"controllers": {"pool": {"headroom": 0.1}}}
    (phase,) = run(parallel([100], [{}, {}], 5, settings=settings))["phases"]
    assert phase["throughput_bps"] == pytest.approx(90 * M, rel=0.005)


@pytest.mark.parametrize("factor", [3, 30, 99])
def test_flows_that_start_at_once_get_their_shares_within_three_seconds(factor):
    """Each starts at most of the link's capacity."""
    flows = [{"weight": 1 + n % 3} for n in range(factor)]
    (phase,) = run(parallel([1000], flows, 6, delay="2ms"))["phases"]
    assert rates(phase) == pytest.approx([495 / factor * f["weight"] for f in flows], rel=0.005)
    assert phase["links"][0]["queue_delay_s"] < 0.005


@pytest.mark.parametrize("mbit", [100, 10])
def test_the_shares_return_within_three_seconds_when_a_link_narrows(mbit):
    flows = [{"weight": 1 + n % 3} for n in range(12)]
    event = {"at": "2s", "link": ["a", "b"], "capacity": f"{mbit}Mbit"}
    phase = run(parallel([10_000], flows, 8, [event], delay="2ms"))["phases"][-1]
    assert rates(phase) == pytest.approx([0.99 * mbit / 24 * f["weight"] for f in flows], rel=0.005)
    assert phase["links"][0]["queue_delay_s"] < 0.01
