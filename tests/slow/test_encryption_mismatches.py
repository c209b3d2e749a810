"""A peer that does not encrypt, or has another key, is named.

`clear` and `alien` each have a link to `dialler`, which calls them too, and to `listener`.
"""

import pytest
from machine import Machine, findings
from rig import MPATHD, Rig

from mpathd.config.keys import generate_key
from mpathd.doctor.examine import examine
from mpathd.wire import problems

PROBLEMS = {"clear": problems.PEER_CLEAR, "alien": problems.WRONG_KEY}
SEEN_FROM_AFAR = {"clear": problems.PEER_ENCRYPTS, "alien": problems.WRONG_KEY}
FIXES = {"clear": "`encrypt`", "alien": "key file"}


@pytest.fixture(scope="module")
def net():
    with Rig() as rig:
        nodes = {name: Machine(rig, name) for name in ("dialler", "listener", *PROBLEMS)}
        links = {name: [] for name in nodes}
        for i, hub in enumerate(("dialler", "listener")):
            for j, peer in enumerate(PROBLEMS):
                near, far = f"10.{i}.{j}.1", f"10.{i}.{j}.2"
                rig.connect(nodes[hub], f"{near}/24", nodes[peer], f"{far}/24")
                end = {"remote": far} if hub == "dialler" else {"local": near}
                links[hub].append({"peer": peer} | end)
                links[peer].append({"peer": hub, "remote": near})
        links["listener"].append({"peer": "absent", "local": "127.0.0.1"})
        nodes["alien"].key.write_text(generate_key())
        for name, node in nodes.items():
            node.start_daemon(encrypt=name != "clear", link=links[name])
            node.wait_for_daemon()  # or a later one may first find the listener's port closed
        for peer, problem in PROBLEMS.items():
            for hub in "dialler", "listener":
                nodes[hub].wait_for_links(1, name=peer, state="down", cause=problem.cause)
        yield nodes


def assert_named(found, link, problem, fix):
    finding = found[f"link {link}"]
    assert (finding["level"], finding["message"]) == ("fault", problem.text)
    assert fix in finding["fix"]


def test_links_names_the_cause(net):
    for hub in "dialler", "listener":
        links = net[hub].links()
        for peer, problem in PROBLEMS.items():
            assert links[peer]["reason"] == problem.text
    for peer, problem in SEEN_FROM_AFAR.items():
        net[peer].wait_for_links(1, name="dialler", reason=problem.text)
    printed = net["listener"].run(*MPATHD, "links").stdout
    assert all(f"{peer}: {problem.text}" in printed for peer, problem in PROBLEMS.items())


def test_a_listener_at_another_address_is_not_blamed(net):
    assert net["listener"].links()["absent"]["cause"] == "waiting"


def test_doctor_names_it_on_running_nodes(net):
    found = {
        name: {item.check: item._asdict() for item in examine(node.config, node.socket)}
        for name, node in net.items()
    }
    for peer, fix in FIXES.items():
        assert_named(found["dialler"], peer, PROBLEMS[peer], fix)
        assert_named(found["listener"], peer, PROBLEMS[peer], fix)
        assert_named(found[peer], "dialler", SEEN_FROM_AFAR[peer], fix)
    assert found["alien"]["link listener"]["message"] == problems.NO_HANDSHAKE.text
    assert "`encrypt`" in found["clear"]["link listener"]["fix"]
    warned = [name for name in found if found[name]["encryption"]["level"] == "warning"]
    assert warned == ["clear"]


def test_doctor_names_it_on_stopped_nodes(net):
    """Each needs its peer to run, which leaves the hubs' ends."""
    hubs = net["dialler"], net["listener"]
    for hub in hubs:
        hub.stop_daemon()
    dialler, listener = map(findings, [hub.start_doctor() for hub in hubs])
    for peer, fix in FIXES.items():
        assert_named(dialler, peer, PROBLEMS[peer], fix)
        assert listener[f"link {peer}"]["message"].endswith("opens it")
