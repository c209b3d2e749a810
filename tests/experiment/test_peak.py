"""Peak link utilisation beside its optimum, and series of matrices."""

import random

import numpy as np
import pytest
from scipy.optimize import linprog
from sim_scenarios import M, bits, parallel, run, scenario

from mpathd.config.errors import UserError
from mpathd.experiment.optimum import optimum
from mpathd.experiment.timeline import phases


def least_peak(arcs, demands):
    """By a program over arcs, with another solver."""
    nodes = 1 + max(a for a, _, _ in arcs)
    incidence = np.zeros((nodes, len(arcs)))
    for n, (a, b, _) in enumerate(arcs):
        incidence[a, n], incidence[b, n] = 1, -1
    supply = np.zeros((len(demands), nodes))
    for n, (a, b, rate) in enumerate(demands):
        supply[n, a], supply[n, b] = rate, -rate
    conserved = np.kron(np.eye(len(demands)), incidence)
    loads = np.tile(np.eye(len(arcs)), len(demands))
    return linprog(
        [0] * loads.shape[1] + [1],
        np.column_stack([loads, [-capacity for *_, capacity in arcs]]),
        np.zeros(len(arcs)),
        np.column_stack([conserved, np.zeros(len(conserved))]),
        supply.ravel(),
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_the_least_peak_is_that_of_an_independent_program(seed):
    draw = random.Random(seed)
    pairs = [(n, (n + 1) % 10) for n in range(10)] + [draw.sample(range(10), 2) for _ in range(8)]
    rates = [[draw.choice([10, 40, 100]) for _ in range(2)] for _ in pairs]
    demands = [
        (*draw.sample(range(10), 2), 10 ** draw.uniform(-2, 1 + seed / 5)) for _ in range(25)
    ]
    setup = scenario(
        duration="1s",
        link=[
            {
                "ends": [str(a), str(b)],
                "capacity": bits(c * M),
                "reverse": {"capacity": bits(d * M)},
            }
            for (a, b), (c, d) in zip(pairs, rates, strict=True)
        ],
        flow=[
            {"name": f"f{n}", "from": str(a), "to": str(b), "rate": bits(rate * M)}
            for n, (a, b, rate) in enumerate(demands)
        ],
    )
    arcs = [
        arc for (a, b), (c, d) in zip(pairs, rates, strict=True) for arc in ((a, b, c), (b, a, d))
    ]
    found = optimum(setup, phases(setup)[0].state).peak
    assert found == pytest.approx(least_peak(arcs, demands), rel=1e-3)


def test_one_path_is_busier_than_it_need_be():
    [phase] = run(parallel([60, 40], [{"rate": "30Mbit"}], 2), "shortest")["phases"]
    assert (phase["max_utilisation"], phase["optimum"]["max_utilisation"]) == (0.5, 0.3)


@pytest.mark.parametrize("other", [{}, {"size": "1MB"}])
def test_a_greedy_flow_leaves_no_least_peak(other):
    [phase] = run(parallel([10], [{"rate": "1Mbit"}, other], 1), "shortest")["phases"]
    assert phase["optimum"]["max_utilisation"] is None
    assert phase["max_offered_utilisation"] is None


def test_each_matrix_is_a_phase_and_a_rate_of_zero_is_silence():
    flows = [{"rates": ["2Mbit", "0bit", "20Mbit"]}, {"rates": ["300bit", "4Mbit", "0bit"]}]
    found = run(parallel([10], flows, 3), "shortest")["phases"]
    assert [(p["start_s"], p["changes"]) for p in found] == [
        (n, [f"matrix {n + 1}"]) for n in range(3)
    ]
    assert [list(p["flows"]) for p in found] == [["f0", "f1"], ["f1"], ["f0"]]
    assert [p["optimum"]["max_utilisation"] for p in found] == [0.2, 0.4, 2.0]
    assert [p["max_utilisation"] for p in found] == [0.2, 0.4, 1.0]
    assert [p["max_offered_utilisation"] for p in found] == [0.2, 0.4, 2.0]
    assert [p["delivered_share"] for p in found] == pytest.approx([1, 1, 0.5], abs=0.001)


def test_the_offered_peak_counts_what_a_path_was_sent_and_not_what_it_delivered():
    links = [{"ends": list(ends), "capacity": "10Mbit"} for ends in ("sa", "at", "sb", "bt")]
    flows = [{"name": x, "from": x, "to": "t", "rate": "10Mbit"} for x in "sa"]
    [phase] = run(scenario(duration="2s", link=links, flow=flows), "ecmp")["phases"]
    assert (phase["max_offered_utilisation"], phase["optimum"]["max_utilisation"]) == (1.5, 1)
    assert phase["delivered_share"] == pytest.approx(0.75, abs=0.005)


@pytest.mark.parametrize(
    ("law", "peak"),
    [("pool", 2), ("ospf", 2), ("shortest", 4), ("trump", 2.2), ("node-anticipatory", 2.2)],
)
def test_no_law_is_below_the_least_peak_under_overload(law, peak):
    flows = [{"rate": "30Mbit"}, {"rate": "50Mbit", "max_rate": "10Mbit"}]
    [phase] = run(parallel([10, 10], flows, 2), law)["phases"]
    assert phase["optimum"]["max_utilisation"] == pytest.approx(2, abs=0.002)
    assert 2 <= phase["max_offered_utilisation"] == pytest.approx(peak, rel=0.02)
    assert phase["delivered_share"] == pytest.approx(phase["throughput_bps"] / 40e6, abs=0.001)


def test_a_long_run_with_few_samples_keeps_its_phases_apart(monkeypatch):
    monkeypatch.setattr("mpathd.sim.simulation._MOST_SAMPLES", 10)
    found = run(parallel([10], [{"rates": ["1Mbit", "8Mbit"] * 3}], 6), "ospf")["phases"]
    assert [p["throughput_bps"] for p in found] == pytest.approx([M, 8 * M] * 3, rel=0.001)
    assert [p["max_offered_utilisation"] for p in found] == [0.1, 0.8] * 3


def test_lists_of_rates_must_be_as_long():
    with pytest.raises(
        UserError, match=r"flow\[2\].rates: has 1 values, and the first such list 2"
    ):
        parallel([10], [{"rates": ["1Mbit"] * 2}, {"rates": ["1Mbit"]}], 3)


def test_each_direction_has_its_own_capacity_and_delay():
    link = {
        "ends": ["a", "b"],
        "capacity": "10Mbit",
        "reverse": {"capacity": "2Mbit", "delay": "30ms"},
    }
    flows = [{"name": a, "from": a, "to": b} for a, b in ("ab", "ba")]
    [phase] = run(scenario(duration="3s", link=[link], flow=flows))["phases"]
    assert [f["optimum_bps"] for f in phase["flows"].values()] == pytest.approx([10e6, 2e6])
    assert [f["rate_bps"] for f in phase["flows"].values()] == pytest.approx([10e6, 2e6], rel=0.02)
    assert phase["flows"]["a"]["paths"][0]["rtt_s"] == pytest.approx(0.03, abs=0.002)
    with pytest.raises(UserError, match="has two rates"):
        scenario(
            duration="3s",
            link=[link],
            event=[{"at": "1s", "link": ["a", "b"], "capacity": "1Mbit"}],
        )
