"""The hosts' agent, with a namespace in place of each host."""

import json
import subprocess
import sys

import pytest
from rig import Rig

from mpathd.config.scenario import load_scenario
from mpathd.experiment.nodefiles import LINK_PREFIX, Layout

AGENT = sys.executable, "-m", "mpathd.lab.agent"
PAIR = """
name = "pair"
duration = "4s"
link = [{ends = ["a", "b"], capacity = "8Mbit"}]
flow = [
    {name = "steady", from = "a", to = "b", rate = "1Mbit"},
    {name = "bulk", from = "b", to = "a", traffic = "tcp"},
    {name = "file", from = "a", to = "b", size = "100kB", start = "0.2s"},
]
event = [{at = "2s", link = ["a", "b"], capacity = "3Mbit"}]
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("agents")
    scenario, result = tmp_path / "pair.toml", tmp_path / "result.json"
    scenario.write_text(PAIR)
    layout = Layout(load_scenario(scenario))
    records = [tmp_path / f"{name}.gz" for name in "ab"]
    with Rig() as rig:
        a, b = nodes = rig.node("a"), rig.node("b")
        near, far = (f"{layout.link_address(0, name)}/{LINK_PREFIX}" for name in "ab")
        rig.connect(a, near, b, far)
        for node in nodes:
            settings = layout.node_settings(node.name, layout.scenario.controller)
            node.start_daemon(**settings | {"socket": node.socket.name})
        for node in nodes:
            node.run(*AGENT, "ready", node.config, "--patience", 50)
        agents = [
            node.start(*AGENT, "play", scenario, node.config, record, "--patience", 50)
            for node, record in zip(nodes, records, strict=True)
        ]
        for agent in agents:
            _, errors = agent.communicate(timeout=60)
            assert agent.returncode == 0, errors
        for node in nodes:  # the event is undone
            assert [link["capacity_bps"] for link in node.call("links")["links"]] == [8e6]

    subprocess.run([*AGENT, "merge", scenario, result, *records], check=True)
    (run,) = json.loads(result.read_text())["runs"]
    return run


def test_two_agents_play_a_scenario_and_their_records_make_a_result(run):
    assert (run["source"], run["failures"], list(run["clocks"])) == ("live", [], ["a", "b"])
    assert run["transfers"]["file"]["completion_s"] > 0.09
    assert all(any(run["series"]["flows"][name]["rate_bps"]) for name in ("steady", "bulk"))


@pytest.mark.long
def test_the_flows_keep_to_their_rates_and_meet_the_event(run):
    assert run["transfers"]["file"]["completion_s"] < 1.5
    before, after = (phase["flows"] for phase in run["phases"])
    for flows in before, after:
        assert flows["steady"]["rate_bps"] == pytest.approx(1e6, rel=0.25)
    assert 0 < after["bulk"]["rate_bps"] < 3.3e6 < before["bulk"]["rate_bps"]
