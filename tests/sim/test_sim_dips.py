"""A link's capacity falls for a while, and returns."""

import math

import pytest
from sim_scenarios import M, bits, parallel, run, scenario

from mpathd.config.link import Link
from mpathd.controllers import registry
from mpathd.experiment.timeline import Direction
from mpathd.sim.links import SimLink

START = 2


def dip(law, capacity, low, lasts, delay="20ms", flows=({},), after=3):
    """The part of the link that is delivered in each 0.1 s after the dip."""
    events = [
        {"at": f"{at}s", "link": ["a", "b"], "capacity": bits(rate * M)}
        for at, rate in [(START, low), (START + lasts, capacity)]
    ]
    result = run(parallel([capacity], flows, START + lasts + after, events, delay=delay), law)
    rates = zip(*(flow["rate_bps"] for flow in result["series"]["flows"].values()), strict=True)
    return [sum(each) / capacity / M for each in rates][-round(10 * after) :]


# The seconds that the slow laws need after a dip, in which they fall to 2% of the link.
CLIMB = {"aimd": 7, "aimd-owned": 7, "aimd-ppf": 7, "sliding": 12, "node-primal": 20}
CLIMB |= {"node-gradient": 8, "node-anticipatory": 8}
# pool leaves 1% of headroom. node-primal's price meets its utility at 8 x^16 = ln(1 + 0.5 / x).
SETTLED = {"pool": 0.99, "node-primal": 0.837}


@pytest.mark.parametrize("law", [law for law in registry.names() if law != "mirto"])
def test_every_law_is_back_at_its_rate_after_a_short_dip(law):
    delivered = dip(law, 10, 0.1, 0.1, after=CLIMB.get(law, 3))
    assert delivered[-5:] == pytest.approx([SETTLED.get(law, 1)] * 5, rel=0.02)


def test_mirto_climbs_from_a_dip_by_alpha_a_second():
    delivered = dip("mirto", 10, 0.1, 0.1)
    assert delivered[-1] - delivered[-11] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("law", ["pool", "trump"])
@pytest.mark.parametrize(
    "case",
    [
        (10, 0.04, 0.3),
        (10, 0.03, 0.3, "20ms", [{"traffic": "tcp"}]),
        (10, 0.001, 0.5),
        (10, 0.04, 3),
        (1000, 0.01, 1, "5ms"),
        (50, 0.2, 0.5, "100ms", [{}] * 2),
        (10, 0.02, 10, "20ms", [{"traffic": "tcp"}] * 3),
        (10, 0.5, 8, "10ms", [{"min_rate": "2Mbit"}] * 3),
    ],
    ids=str,
)
def test_priced_laws_are_back_within_two_seconds(law, case):
    assert dip(law, *case)[20:] == pytest.approx([0.995] * 10, abs=0.0051)


def test_a_window_law_sees_no_queue_once_it_has_gone():
    """So in each loop of 120 ms, its window grows by gamma (0.4) times 24 ms of its rate."""
    delivered = dip("node-gradient", 10, 0.04, 3, after=9)
    assert delivered[50] / delivered[40] == pytest.approx(math.exp(0.4 * 0.024 / 0.12**2), rel=0.03)
    assert delivered[-1] == pytest.approx(1, rel=0.01)


def test_a_probe_waits_for_what_is_ahead_at_the_capacity_of_each_moment():
    law = registry.lookup("pool")
    link = SimLink(
        Direction(0, "a", "b"), Link(ends=("a", "b"), capacity=1e4), [(law, law.Params())]
    )
    link.changes.extend([(1.0, 1e6), (2.0, 1e3)])
    assert link.wait_from(0.5, 0.25) == 0.25
    assert link.wait_from(0.5, 10.5) == pytest.approx(0.6)
    assert link.wait_from(1.5, 60) == pytest.approx(100.5)


def test_probes_may_overtake_each_other_beyond_the_first_link():
    links = [{"ends": list(ends), "capacity": "10Mbit", "delay": "20ms"} for ends in ("ab", "bc")]
    events = [
        {"at": f"{at}s", "link": list(ends), "capacity": rate}
        for at, ends, rate in [(1, "bc", "9kbit"), (1.1, "ab", "50kbit")]
        + [(1.3, ends, "10Mbit") for ends in ("ab", "bc")]
    ]
    flows = [{"name": "f", "from": "a", "to": "c"}]
    phase = run(scenario(duration="5.3s", link=links, flow=flows, event=events))["phases"][-1]
    assert phase["throughput_bps"] == pytest.approx(9.9 * M, rel=0.005)


def test_a_phase_may_be_too_short_to_have_a_middle():
    times = ["1.0000000000000002s", "1.0000000000000004s"]
    events = [{"at": at, "flow": "f0", "rate": "1Mbit"} for at in times]
    phases = run(parallel([10], [{}], 3, events))["phases"]
    assert [phase["throughput_bps"] for phase in phases[1:]] == [0, pytest.approx(M, rel=0.01)]
