"""The kernel's MPTCP gets a fair trial in the lab."""

import subprocess
import sys

import pytest

import mpathd

TWO_LINKS = [{"ends": ["a", "b"], "capacity": "6Mbit", "delay": f"{ms}ms"} for ms in (4, 7)]
ENDS = {"from": "a", "to": "b"}
PLAIN_RECEIVER = """
import socket, mpathd
from mpathd.lab.kernel_experiment import run_contender
from mpathd.lab.kernel_network import KernelNetwork
from mpathd.config.files import validate
from mpathd.config.scenario import Scenario

class Network(KernelNetwork):
    def _open_socket(self, host, kind):
        if host != self.hosts[0].receiver:
            return super()._open_socket(host, kind)
        with self.wiring.namespaces[host].entered():
            return socket.socket()

flows = [{"name": x, "from": "a", "to": "b", "traffic": "tcp", "streams": 3} for x in ("f", "g")]
links = [{"ends": ["a", "b"], "capacity": "6Mbit"}]
scenario = validate(Scenario, {"name": "s", "duration": "3s", "link": links, "flow": flows}, "s")
with Network(scenario, "mptcp") as network:
    print(run_contender(network, lambda now: None).warnings)
"""


def outage(start, end):
    return [
        {"at": f"{at}s", "link": ["a", "b"], "state": x} for at, x in ((start, "down"), (end, "up"))
    ]


def runs(controllers, **keys):
    return mpathd.run_lab(mpathd.build_scenario(name="s", **keys), controllers)["runs"]


@pytest.mark.long
def test_it_returns_to_both_paths_after_they_fail_together():
    flows = [{"name": "f", "traffic": "tcp", **ENDS}]
    [run] = runs("mptcp", duration="7s", link=TWO_LINKS, flow=flows, event=outage(1, 1.5))
    assert run["phases"][-1]["throughput_bps"] == pytest.approx(12e6, rel=0.08)


@pytest.mark.long
def test_a_transfer_that_starts_in_an_outage_goes_round_it_as_plain_tcp_does():
    links = [{"ends": list(x), "capacity": "6Mbit", "delay": "2ms"} for x in ("ab", "ac", "cb")]
    flows = [
        {"name": "steady", "traffic": "tcp", "rate": "1Mbit", **ENDS},
        {"name": "file", "size": "500kB", "start": "0.2s", **ENDS},
    ]
    workloads = [{"name": "w", "size": "10kB", "arrivals": 6, "stop": "2s", **ENDS}]
    keys = {"link": links, "flow": flows, "workload": workloads, "event": outage(0.5, 4.5)}
    for run in runs(["mptcp", "plain"], duration="4.6s", **keys):
        assert run["warnings"] == []  # so every transfer finished
        assert max(x["start_s"] + x["completion_s"] for x in run["transfers"].values()) < 4.5
        steady = run["phases"][1]["flows"]["steady"]
        [path] = [x for x in steady["paths"] if x["rate_bps"]]
        assert path["nodes"] == ["a", "c", "b"]
        assert path["rate_bps"] == pytest.approx(1e6, rel=0.09)


def test_lost_syns_do_not_make_it_plain_tcp():
    """Nothing tells the routers of this outage, so the SYNs of four seconds vanish."""
    silent = {"rate": "6Mbit", "delay": "2ms", "loss": 1.0}
    links = [{"ends": ["a", "b"], "underlay": silent}]
    [run] = runs(
        "mptcp", duration="4.5s", link=links, flow=[{"name": "f", "traffic": "tcp", **ENDS}]
    )
    assert not [text for text in run["warnings"] if "fell back" in text]


def test_fallbacks_are_reported_for_each_flow():
    done = subprocess.run([sys.executable, "-c", PLAIN_RECEIVER], capture_output=True, text=True)
    assert done.stdout == "['3 connection(s) of f fell back from MPTCP to plain TCP']\n", (
        done.stderr
    )


@pytest.mark.long
def test_a_transfer_keeps_to_its_rate_under_everyone():
    flows = [
        {"name": "fast", "size": "750kB", "rate": "3Mbit", **ENDS},
        {"name": "slow", "size": "10kB", "rate": "40kbit", **ENDS},
    ]
    for run in runs(["mptcp", "plain", "pool"], duration="2.5s", link=TWO_LINKS, flow=flows):
        times = [transfer["completion_s"] for transfer in run["transfers"].values()]
        assert times == pytest.approx([2, 2], rel=0.09), run["controller"]
