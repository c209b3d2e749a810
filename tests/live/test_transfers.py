"""Transfers over real TCP, laws that compete, and a link with two rates."""

from pathlib import Path

import pytest

import mpathd

FIXED = """
from mpathd.controllers.interface import Controller, LinkLaw

class Quarter(LinkLaw):
    def update(self, link):
        return link.capacity / 4

class Fixed(Controller):
    Link = Quarter

    def update(self, flow):
        return [path.hops[-1].price if path.hops else 1e5 for path in flow.paths]
"""


def test_transfers_finish_no_sooner_than_the_link_allows_and_make_no_phases():
    scenario = mpathd.build_scenario(
        name="transfers",
        duration="3s",
        link=[{"ends": ["a", "b"], "capacity": "8Mbit", "delay": "5ms"}],
        flow=[
            {"name": "file", "from": "b", "to": "a", "size": "500kB", "start": "0.2s"},
            {"name": "byte", "from": "b", "to": "a", "size": "1B"},
            {"name": "endless", "from": "b", "to": "a", "size": "1GB", "start": "2.5s"},
        ],
        workload=[
            {"name": "w", "from": "a", "to": "b", "arrivals": 15, "size": "20kB", "stop": "1s"}
        ],
    )
    simulated = mpathd.simulate(scenario)["runs"][0]["transfers"]
    for run in mpathd.run_lab(scenario, ["pool", "mptcp"])["runs"]:
        assert (run["failures"], len(run["phases"])) == ([], 1)
        transfers = run["transfers"]
        assert list(transfers) == list(simulated) and len(transfers) > 8
        assert transfers.pop("endless")["completion_s"] is None
        assert all(each["slowdown"] >= 1 for each in transfers.values())
        assert 0.5 < transfers["file"]["completion_s"] < 1.5


def test_a_flows_own_law_is_priced_on_other_nodes_and_each_direction_has_its_rate(tmp_path: Path):
    (tmp_path / "fixed.py").write_text(FIXED)
    scenario = mpathd.build_scenario(
        name="rivals",
        duration="4s",
        defaults={"capacity": "8Mbit", "delay": "2ms"},
        link=[{"ends": ["a", "b"]}, {"ends": ["b", "c"], "reverse": {"capacity": "2Mbit"}}],
        flow=[
            {"name": "own", "from": "a", "to": "c", "controller": tmp_path / "fixed.py"},
            {"name": "rest", "from": "a", "to": "c"},
            {"name": "back", "from": "c", "to": "a"},
        ],
    )
    [run] = mpathd.run_lab(scenario)["runs"]
    assert run["failures"] == []
    rates = [flow["rate_bps"] / 1e6 for flow in run["phases"][0]["flows"].values()]
    assert rates == pytest.approx([1.9, 5.5, 1.7], rel=0.2)
