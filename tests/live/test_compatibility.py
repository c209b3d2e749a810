"""A daemon runs the node file of commit 65785be, and prints all that its daemon printed."""

import json
import subprocess
from contextlib import suppress

import live_surface
import pytest
from rig import MPATHD, wait_for
from surface import RELEASE, keys, lost, recorded

from mpathd.config.errors import RunError


@pytest.fixture(scope="module")
def nodes():
    with live_surface.pair() as pair:
        yield pair


def lost_replies(part, node):
    """Some series appear only once there is a measurement, so they get time to."""
    missing = recorded(part)

    def all_seen():
        nonlocal missing
        missing = lost(missing, live_surface.replies(node))
        return not missing

    with suppress(RunError):  # what is missing says more than the timeout
        wait_for(all_seen, "every key and metric")
    return missing


def test_the_node_file_means_what_it_did(nodes):
    status, links, flows = (nodes[0].call(name) for name in ("status", "links", "flows"))
    assert (status["interface"], status["mtu"]) == ("overlay0", 1400)
    assert (status["controller"], status["parameters"]["target"]) == ("my_law", 0.9)
    assert [link["capacity_bps"] for link in links["links"]] == [8e6, 4e6]
    (echo,) = (flow for flow in flows["flows"] if flow["name"] == "echo")
    assert echo["weight"] == 2 and echo["sent_bytes"] > 0
    assert "192.0.2.0/24" in [route["prefix"] for route in nodes[1].call("routes")["routes"]]


def test_every_key_and_metric_is_still_there_in_both_modes(nodes):
    a, b = nodes
    assert lost_replies("replies-by-path", a) == {}
    assert lost(recorded("printed"), live_surface.printed(a)) == {}
    try:
        live_surface.route_by_node(a, b)
        assert lost_replies("replies-by-node", a) == {}
    finally:
        for node in nodes:
            node.call("reload")


def test_a_live_result_has_every_key():
    command = [*MPATHD, "lab", "run", RELEASE / "scenario.toml", "--json"]
    result = json.loads(subprocess.check_output(command, timeout=120))
    assert keys(recorded("live")) - keys(result) == set()
