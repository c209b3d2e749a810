"""Emulated links in the lab. Nothing here depends on how well a daemon uses them."""

import os
import subprocess

import pytest
from rig import MPATHD

import mpathd
from mpathd.config.files import dump_toml

FLOW = {"name": "up", "from": "a", "to": "b", "traffic": "tcp"}
EVERYONE = pytest.mark.parametrize("name", ["pool", "mptcp", "plain"])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A traced link from a to b, which fails, and a narrower way round by an ordinary link."""
    trace = tmp_path_factory.mktemp("traces") / "lte.csv"
    trace.write_text("0,12\n0.5,0\n0.9,12\n")
    scenario = mpathd.build_scenario(
        name="emulated",
        duration="4.5s",
        link=[
            {"ends": ["a", "b"], "underlay": {"trace": str(trace), "reverse": {"rate": "2Mbit"}}},
            {"ends": ["a", "c"], "underlay": {"rate": "8Mbit", "delay": "2ms", "mtu": 1400}},
            {"ends": ["c", "b"], "capacity": "10Mbit"},
        ],
        flow=[FLOW],
        event=[
            {"at": "1.5s", "link": ["a", "b"], "state": "down"},
            {"at": "1.5s", "link": ["a", "c"], "capacity": "3Mbit"},
        ],
    )
    result = mpathd.run_lab(scenario, ["pool", "mptcp", "plain"])
    return {run["controller"]: run for run in result["runs"]}


def loads(run, link, source="a"):
    """In each tenth of a second."""
    return next(x for x in run["series"]["links"] if (x["link"], x["from"]) == (link, source))


@EVERYONE
def test_everyone_runs_on_the_trace_and_goes_round_its_failure(runs, name):
    run = runs[name]
    assert not run["failures"]
    assert loads(run, 0)["capacity_bps"][4:10] == [12e6, 0, 0, 0, 0, 12e6]
    last = run["phases"][1]
    assert last["optimum"]["throughput_bps"] == pytest.approx(3e6, rel=1e-3)
    assert any(loads(run, 2, "c")["load_bps"])


@pytest.mark.long
@EVERYONE
def test_everyone_meets_the_trace_and_the_events_on_time(runs, name):
    traced = loads(runs[name], 0)["load_bps"]
    assert any(traced[:5]) and min(traced[5:9]) < 3e6
    # Beyond the narrowed link, and not at the receiver, which may release data held for its order.
    beyond = loads(runs[name], 2, "c")["load_bps"][-10:]
    assert sum(beyond) / len(beyond) < 4e6


@pytest.mark.long
def test_mptcp_takes_both_ways_and_plain_routing_one_at_a_time(runs):
    def used(name, phase):
        paths = runs[name]["phases"][phase]["flows"]["up"]["paths"]
        return {"".join(path["nodes"]) for path in paths if path["rate_bps"] > 10e3}

    assert any(loads(runs["mptcp"], 1)["load_bps"][:14])
    assert not any(load > 10e3 for load in loads(runs["plain"], 1)["load_bps"][:14])
    assert used("mptcp", 1) == used("plain", 1) == {"acb"}


def test_the_shell_emulates_and_encrypts_without_privileges(tmp_path):
    links = [{"ends": ["a", "b"], "underlay": {"trace": "swing", "delay": "25ms"}}]
    scenario = {"name": "s", "duration": "1s", "encrypt": True, "link": links}
    (tmp_path / "s.toml").write_text(dump_toml(scenario))
    powerless = "setpriv", "--bounding-set=-sys_admin,-net_admin,-sys_nice"
    done = subprocess.run(
        [*(powerless if os.geteuid() == 0 else ()), *MPATHD, "lab", "shell", tmp_path / "s.toml"],
        input="a ping -c 1 b\nb mpathd links --json\nlink a b 5Mbit\n",
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert float(done.stdout.partition("time=")[2].split()[0]) >= 50, done.stderr
    assert '"encrypted": true' in done.stdout
    assert "line 3: link0 follows a trace" in done.stderr
