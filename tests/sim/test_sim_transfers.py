"""Flows with a size, and workloads."""

from itertools import accumulate
from statistics import fmean, quantiles

import numpy as np
import pytest
from processor_sharing import completion_times
from sim_scenarios import parallel, run, scenario
from studies import SHORT

import mpathd
from mpathd.experiment.arrivals import arrivals


def workload(seconds=10, seed=1, links=({},), **keys):
    return mpathd.build_scenario(
        name="w",
        duration=f"{seconds}s",
        seed=seed,
        link=[{"ends": ["a", "b"], "delay": "1ms"} | link for link in links],
        workload=[{"name": "web", "from": "a", "to": "b"} | keys],
    )


def drawn(setup):
    return [transfer for each in arrivals(setup).transfers.values() for transfer in each]


def times(result):
    return [x["completion_s"] for x in result["transfers"].values()]


# As Linux's CUBIC took in the lab, at 20 Mbit/s.
@pytest.mark.parametrize(
    ("keys", "delay", "live"),
    [
        ({"size": "3kB"}, "10ms", 0.033),
        ({"size": "20kB"}, "10ms", 0.054),
        ({"size": "400kB"}, "10ms", 0.232),
        ({"size": "13kB"}, "40ms", 0.126),
        ({"size": "60kB"}, "40ms", 0.287),
        ({"size": "150kB"}, "40ms", 0.384),
        ({"size": "2MB"}, "40ms", 1.277),
        ({"size": "13kB", "rate": "200kbit"}, "10ms", 0.040),
        ({"size": "30kB", "rate": "200kbit"}, "10ms", 0.689),
    ],
)
def test_a_lone_transfer_takes_as_long_as_real_tcp(keys, delay, live):
    result = run(parallel([20], [keys | {"start": "513ms"}], 2, delay=delay), overhead=True)
    [transfer] = result["transfers"].values()
    assert (transfer["start_s"], len(result["phases"])) == (0.513, 1)
    assert transfer["completion_s"] == pytest.approx(live, rel=0.08)
    assert transfer["slowdown"] >= 1


def test_the_ideal_time_has_the_handshake_but_no_slow_start():
    link = {"capacity": "1Gbit", "delay": "30ms", "reverse": {"delay": "10ms"}}
    flows = [{"name": x, "from": "a", "to": "b", "size": x} for x in ("1kB", "20kB")]
    setup = scenario(duration="1s", link=[{"ends": ["a", "b"]} | link], flow=flows)
    slowdowns = [x["slowdown"] for x in run(setup)["transfers"].values()]
    assert slowdowns == pytest.approx([1, 110 / 70], rel=0.01)


def test_transfers_that_queue_leave_slow_start_as_real_tcp_does():
    """The lab's mean was 0.27 s, and its 95th percentile 0.75. Slow start alone gives 0.62."""
    sizes = {"name": "w", "size": "50kB", "distribution": "lognormal", "shape": 1.5}
    link = {"capacity": "20Mbit", "delay": "40ms"}
    setup = workload(8, links=[link], rate="16Mbit", stop="6s", **sizes)
    found = times(run(setup, overhead=True))
    assert (fmean(found), quantiles(found, n=20)[-1]) == pytest.approx((0.274, 0.745), rel=0.08)


def test_transfers_slow_down_when_their_bursts_overflow_a_link():
    """The lab's mean was 0.28 s. Senders that ignore losses give 0.22."""
    links, web = SHORT["a ring"]
    ring = [
        {"ends": list(ends), "capacity": f"{mbit}Mbit", "delay": f"{40 * part}ms"}
        for ends, mbit, part in links
    ]
    setup = scenario(
        duration="12s", seed=2, link=ring, workload=[web | {"name": "w", "stop": "8s"}]
    )
    assert fmean(times(run(setup, overhead=True))) == pytest.approx(0.278, rel=0.1)


@pytest.mark.parametrize("law", ["pool", "ospf"])
def test_a_transfer_that_meets_a_stall_ends_soon_after_it(law):
    underlay = {"rate": "20Mbit", "delay": "10ms", "stall": "300ms", "stall_every": "1s"}
    link = {"ends": ["a", "b"], "underlay": underlay}
    web = {"name": "w", "from": "a", "to": "b", "arrivals": 20, "size": "30kB", "stop": "2s"}
    found = times(run(scenario(duration="3s", link=[link], workload=[web]), law))
    assert None not in found and max(found) == pytest.approx(0.3 + min(found), rel=0.09)


@pytest.mark.parametrize("law", mpathd.controller_names())
def test_every_law_carries_a_transfer_as_it_does_a_greedy_flow_and_then_falls_silent(law):
    sized, greedy = (run(parallel([10], [x], 2, delay="2ms"), law) for x in ({"size": "500kB"}, {}))
    sent = accumulate([0.1 * x for x in greedy["series"]["flows"]["f0"]["rate_bps"]], initial=0)
    took = np.interp(4e6, list(sent), np.arange(21) / 10)
    assert times(sized) == pytest.approx([took], rel=0.09 if law == "trump" else 0.03)
    assert sum(sized["series"]["transfers_bps"]) * 0.1 == pytest.approx(4e6, rel=0.02)


def test_what_is_lost_is_sent_again():
    """Each ingress sends at the link's rate, so half of what they send is dropped."""
    found = times(run(parallel([10], [{"size": "1MB"}] * 2, 3), "shortest"))
    assert found == pytest.approx([1.6, 1.6], rel=0.01)


def test_a_transfer_outlasts_a_link_that_fails():
    events = [
        {"at": at, "link": ["a", "b"], "state": x} for at, x in (("0.5s", "down"), ("1.5s", "up"))
    ]
    [transfer] = run(parallel([10], [{"size": "1MB"}], 4, events), "shortest")["transfers"].values()
    # 0.8 s of data and the second without a link, 0.2 s to notice its return, and one timeout.
    assert transfer["completion_s"] == pytest.approx(0.8 + 1 + 0.2 + 0.2, rel=0.01)


def test_a_rate_paces_a_transfer_and_a_stop_abandons_it():
    flows = [{"size": "250kB", "rate": "2Mbit"}, {"size": "1GB", "start": "1.5s", "stop": "2s"}]
    result = run(parallel([10], flows, 3), "shortest")
    # All but the initial window.
    assert times(result) == [pytest.approx(0.956, abs=0.01), None]
    assert "1 of 2 transfers did not finish" in result["warnings"][0]
    assert result["series"]["transfers_bps"][-5:] == [0] * 5


@pytest.mark.parametrize("load", [30, 70])
def test_a_workload_on_one_link_is_processor_sharing(load):
    setup = workload(50, rate=f"{load}Mbit", size="5MB", distribution="exponential", stop="40s")
    found = times(run(setup))
    ideal = completion_times([(x.start, 8 * x.size) for x in drawn(setup)], 100e6)
    assert fmean(found) == pytest.approx(fmean(ideal), rel=0.05)


@pytest.mark.parametrize(
    ("sizes", "mean", "median"),
    [
        ({"size": "10kB"}, 10e3, 10e3),
        ({"size": "10kB", "distribution": "exponential"}, 10e3, 6931),
        ({"size": "10kB", "distribution": "pareto", "shape": 3}, 10e3, 8399),
        ({"size": "10kB", "distribution": "lognormal"}, 10e3, 6065),
        ({"cdf": [["1kB", 0.2], ["3kB", 0.8], ["103kB", 1]]}, 12e3, 2000),
    ],
)
def test_sizes_and_arrivals_have_their_distributions(sizes, mean, median):
    transfers = drawn(workload(20, rate="80Mbit", **sizes))
    assert len(transfers) == pytest.approx(20 * 10e6 / mean, rel=0.03)
    ordered = sorted(x.size for x in transfers)
    assert (fmean(ordered), ordered[len(ordered) // 2]) == pytest.approx((mean, median), rel=0.02)
    gaps = [b.start - a.start for a, b in zip(transfers, transfers[1:], strict=False)]
    assert fmean(gap > mean / 10e6 for gap in gaps) == pytest.approx(0.368, abs=0.02)


def test_the_seed_alone_decides_arrivals_and_the_load_keeps_the_sizes():
    keys = {"size": "1MB", "distribution": "pareto"}
    first, again, other = (drawn(workload(seed=n, arrivals=5, **keys)) for n in (1, 1, 2))
    assert first == again != other
    assert [x.size for x in drawn(workload(arrivals=10, **keys))][: len(first)] == [
        x.size for x in first
    ]


@pytest.mark.parametrize(
    "link", [{"loss": 0.05}, {"underlay": {"rate": "10Mbit", "jitter": "20ms"}}]
)
def test_the_seed_drives_loss_and_jitter(link):
    def series(seed):
        flow = {"name": "y", "from": "a", "to": "b"}
        keys = {"link": [{"ends": ["a", "b"]} | link], "flow": [flow]}
        return run(mpathd.build_scenario(name="n", duration="1s", seed=seed, **keys))["series"]

    assert series(1) == series(1) != series(2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": "1MB"}, "needs either `rate` or `arrivals`"),
        ({"arrivals": 1}, "needs either `size` or `cdf`"),
        ({"arrivals": 1e9, "size": "1kB"}, "the limit is 100,000"),
        ({"arrivals": 1, "size": "1Mbit"}, "no unit of bytes"),
        ({"arrivals": 1, "size": "1MB", "distribution": "pareto", "shape": 1}, "above 1"),
        ({"arrivals": 1, "size": "1MB", "to": "c"}, r"workload\[1\].to: unknown node 'c'"),
        ({"arrivals": 1, "size": "1MB", "to": "a"}, "are both 'a'"),
        ({"arrivals": 1, "cdf": [["1kB", 0.5]]}, "point 1: the last probability is 0.5"),
        ({"arrivals": 1, "cdf": [[1000, 1]]}, r"cdf\[1\]\[1\]: 1000 has no unit"),
    ],
)
def test_a_bad_workload_is_refused(keys, message):
    with pytest.raises(mpathd.UserError, match=message):
        workload(**keys)
