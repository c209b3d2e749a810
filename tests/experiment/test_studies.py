"""Repeats, sweeps of a scenario's keys, laws that compete, and control from Python."""

import runpy
from pathlib import Path

import pytest
from sim_scenarios import parallel, rates

import mpathd
from mpathd.controllers.interface import Controller, LinkLaw

ROOT = Path(__file__).resolve().parents[2]


def throughputs(result):
    return {row["label"]: round(row["throughput_bps"] / 1e6) for row in mpathd.rows(result)}


def pair(**keys):
    return mpathd.build_scenario(
        name="pair",
        duration="0.5s",
        defaults={"capacity": "10Mbit"},
        link=[{"ends": ["a", "b"]}, {"ends": ["a", "c"], "capacity": "10Mbit"}],
        flow=[{"name": f"to.{node}", "from": "a", "to": node} for node in "bc"],
        **keys,
    )


@pytest.mark.parametrize(
    ("key", "values", "totals"),
    [
        ("defaults.capacity", ["5Mbit", "30Mbit"], [15, 40]),
        ("link.*.capacity", ["5Mbit", "30Mbit"], [10, 60]),
        ("link.2.capacity", ["5Mbit"], [15]),
        ("flow.to.b.rate", ["1Mbit", "greedy"], [11, 20]),
    ],
)
def test_a_swept_key_changes_the_network_and_its_optimum(key, values, totals):
    result = mpathd.simulate(pair(), "shortest", sweep={key: values})
    assert throughputs(result) == {
        f"shortest {key}={v}": t for v, t in zip(values, totals, strict=True)
    }
    assert [round(row["optimum_bps"] / 1e6) for row in mpathd.rows(result)] == totals
    assert [row[f"set_{key}"] for row in mpathd.rows(result)] == values


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"defaults.capacty": "1Mbit"}, "did you mean 'capacity'"),
        ({"flow.nobody.rate": "1Mbit"}, "no flow 'nobody'"),
        ({"link.3.delay": "1ms"}, "no link '3'"),
        ({"link.delay": "1ms"}, "needs an entry and its key"),
        ({"duration": ["1s", "1000ms"]}, "repeats an earlier run"),
        ({"durration": "1s"}, "did you mean 'duration'"),
        ({"max_paths": 0}, "max_paths: must be"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, message):
    with pytest.raises(mpathd.UserError, match=message):
        mpathd.simulate(pair(), sweep=sweep)


def test_all_laws_meet_the_same_traffic_in_a_repeat_and_other_traffic_in_the_next():
    setup = pair(seed=7, workload=[{"name": "w", "arrivals": 20, "size": "10kB"}])
    runs = mpathd.simulate(setup, ["ecmp", "pool"], repeat=2)["runs"]
    assert [(run["label"], run["seed"]) for run in runs] == [
        (x, n) for x in ("ecmp", "pool") for n in (7, 8)
    ]
    starts = [[each["start_s"] for each in run["transfers"].values()] for run in runs]
    assert starts[0] == starts[2] != starts[1] == starts[3]


def test_what_cannot_finish_is_refused_with_its_limit():
    with pytest.raises(mpathd.UserError, match="the limit is 2,000,000,000"):
        mpathd.simulate(parallel([10], [{}] * 500, 86400))
    with pytest.raises(mpathd.UserError, match="over the limit of 500,000"):
        mpathd.simulate(parallel([10], [{"start": f"{n}s"} for n in range(800)], 1000))
    with pytest.raises(mpathd.UserError, match="the limit is 4,096"):
        mpathd.simulate(pair(), repeat=10**9)


class _Five(LinkLaw):
    def update(self, link):
        return 5e6 / max(link.mass, 1)


class Priced(Controller):
    """Its links share 5 Mbit/s among its own flows."""

    Link = _Five

    def update(self, flow):
        return [path.price for path in flow.paths]


def test_each_law_gets_its_own_prices_and_counts_its_own_flows():
    link = [{"ends": ["a", "b"], "capacity": "20Mbit", "delay": "2ms"}]
    flows = [{"name": name, "from": "a", "to": "b"} for name in "xyz"]
    flows[0]["controller"] = flows[1]["controller"] = Priced
    [run] = mpathd.simulate(mpathd.build_scenario(name="n", duration="4s", link=link, flow=flows))[
        "runs"
    ]
    assert rates(run["phases"][0]) == pytest.approx([2.5, 2.5, 14.8], rel=0.03)


def test_a_rivals_parameter_can_be_swept():
    setup = parallel([100], [{"controller": "trump"}], 4)
    # A lone flow takes the part x of a link that solves w x exp(x) = 1.
    assert throughputs(mpathd.simulate(setup, sweep={"trump.w": [1, 3]})) == {
        "pool controllers.trump.w=1": 57,
        "pool controllers.trump.w=3": 26,
    }


def test_a_law_that_routes_hop_by_hop_takes_no_rival():
    with pytest.raises(mpathd.UserError, match="cannot run beside another law"):
        mpathd.simulate(parallel([10], [{"controller": "node-primal"}], 1))


def test_a_class_is_a_controller_and_sees_its_flows_name():
    class ByName(Controller):
        def update(self, flow):
            return [{"to.b": 1e6, "to.c": 3e6}[flow.name]]

    assert throughputs(mpathd.simulate(pair(), [ByName, "ecmp"])) == {"ByName": 4, "ecmp": 20}
    with pytest.raises(mpathd.UserError, match="put ByName in a .py file"):
        mpathd.run_lab(pair(), ByName)


def test_rates_set_from_outside_act_at_once_and_stay():
    simulation = mpathd.start_simulation(parallel([10, 20], [{}], 1))
    assert [path.capacity for path in simulation.flows["f0"].paths] == [20e6, 10e6]
    simulation.step({"f0": [3e6, 4e6]})
    assert [link.load for link in simulation.links] == pytest.approx([4e6, 3e6, 0, 0])
    for bad, message in ({"f0": [1]}, "1 rate.s. for 2"), ({"g": []}, "no flow 'g'"):
        with pytest.raises(mpathd.UserError, match=message):
            simulation.step({"f0": [1, 1]} | bad)
    assert simulation.now == 0.02
    assert throughputs(simulation.result()) == {"External": 7}
    assert simulation.done


def test_the_central_controller_of_the_example_reaches_the_least_peak(capsys):
    example = runpy.run_path(str(ROOT / "examples/central.py"))
    [phase] = example["result"]["runs"][0]["phases"]
    assert phase["max_utilisation"] == pytest.approx(phase["optimum"]["max_utilisation"], rel=0.02)
    assert phase["throughput_bps"] == pytest.approx(phase["optimum"]["throughput_bps"], rel=0.01)
    assert "peak" in capsys.readouterr().out
