"""Routing vectors travel between real daemons, and are withdrawn when their flow ends."""

from mpathd import run_lab
from mpathd.config.scenario import load_scenario

# Nothing but `host` could use the route through `spare`, so congestion never keeps it off. Only
# the news that `guest` is on its primary path does, and that news starts at another daemon.
# The primary path of `guest` is narrow, so that its fading detour is a clear part of its rate.
CHAIN = """
name = "chain"
duration = "4.5s"
controller = "aimd-ppf"
controllers.aimd-ppf = {k_a = "50kbit", k = "1Mbit"}
defaults = {capacity = "20Mbit"}
link = [
    {ends = ["a", "d"], capacity = "5Mbit"},
    {ends = ["b", "d"], capacity = "2Mbit"},
    {ends = ["spare", "d"], capacity = "5Mbit"},
    {ends = ["a", "spare"]},
    {ends = ["b", "a"]},
]

[[flow]]
name = "host"
from = "a"
to = "d"
paths = [["a", "d"], ["a", "spare", "d"]]

[[flow]]
name = "guest"
from = "b"
to = "d"
paths = [["b", "d"], ["b", "a", "d"]]
stop = "1.5s"
"""


def detour_share(phase, name):
    flow = phase["flows"][name]
    return flow["paths"][1]["rate_bps"] / flow["rate_bps"]


def test_a_flow_keeps_to_its_primary_path_while_another_daemon_reports_using_it(tmp_path):
    file = tmp_path / "chain.toml"
    file.write_text(CHAIN)
    (run,) = run_lab(load_scenario(file))["runs"]
    together, alone = run["phases"]
    assert run["failures"] == []
    assert detour_share(together, "guest") > 0.05
    assert detour_share(together, "host") < 0.02
    assert detour_share(alone, "host") > 0.2
