"""`mpathd doctor` on one node whose neighbours each have another fault."""

import json
import tomllib

import pytest
import tomli_w
from rig import MPATHD, PATIENCE, Rig, stop, wait_for

from mpathd.config.keys import generate_key

# By link: its subnet's number, and the words that its fault must have.
FAULTS = {
    "key": (2, "wrong key"),
    "name": (3, "peer calls itself 'good', not 'name'"),
    "idle": (4, "no daemon listens on 10.0.4.2"),
    "silent": (5, "no answer"),
    "far": (6, "cannot reach 10.0.6.2"),
}


def doctor(node, *options, before=()):
    return node.start(*before, *MPATHD, "doctor", "--json", *options)


def findings(process):
    output, errors = process.communicate(timeout=PATIENCE)
    assert not errors
    result = json.loads(output)
    assert process.returncode == (1 if result["faults"] else 0)
    assert all(row["fix"] for row in result["findings"] if row["level"] != "ok")
    return {row["check"]: (row["level"], row["message"]) for row in result["findings"]}


@pytest.fixture(scope="module", params=[True, False], ids=["encrypted", "clear"])
def seen(request):
    """The findings with the node's daemon running and then stopped, and what the peer saw."""
    with Rig() as rig:
        a, good, key = (rig.node(name) for name in ("a", "good", "key"))
        wire = rig.connect(a, "10.0.1.1/24", good, "10.0.1.2/24")
        narrow = rig.connect(a, "10.0.2.1/24", key, "10.0.2.2/24")
        a.run("ip", "link", "set", narrow, "mtu", 1100)
        for number in 3, 4, 5:
            a.run("ip", "address", "add", f"10.0.{number}.1/24", "dev", wire)
            good.run("ip", "address", "add", f"10.0.{number}.2/24", "dev", wire)
        # After some seconds `good` calls from a spare port too, which gives `name` another reason.
        spare = "type filter hook input priority 0; ip saddr 10.0.3.2 udp sport != 4745 drop"
        a.run("nft", f"table ip t {{ chain c {{ {spare}; }}; }}")
        a.sysctl("ipv4/ip_forward", 0)
        for node in a, good:
            node.sysctl("ipv4/conf/all/rp_filter", 1)
        (rig.folder / "other.key").write_text(generate_key())
        (rig.folder / "other.key").chmod(0o644)
        links = [{"peer": "good", "remote": "10.0.1.2"}]
        links += [{"peer": name, "remote": f"10.0.{n}.2"} for name, (n, _) in FAULTS.items()]
        links[3]["port"] = 4746
        links[4]["local"] = "10.0.4.1"  # not where the route to it starts
        links.append({"peer": "moved", "local": "fd00::7", "remote": "fd00::2"})
        a.run("ip", "address", "add", "fd00::1/64", "dev", wire, "nodad")
        both = {"encrypt": request.param, "fail_open": True}
        good.start_daemon(**both, link=[{"peer": "a", "remote": f"10.0.{n}.1"} for n in (1, 3)])
        key.start_daemon(**both, key_file="other.key", link=[{"peer": "a", "remote": "10.0.2.1"}])
        a.start_daemon(**both, addresses=["10.200.0.1/32"], prefixes=["10.9.0.0/24"], link=links)
        good.wait_for_paths("a", 0)

        def settled():
            reasons = {link["name"]: link["reason"] or "" for link in a.call("links")["links"]}
            return all(words in reasons[name] for name, (_, words) in FAULTS.items())

        def peer_state():
            links = [(link["state"], link["downs"]) for link in good.call("links")["links"]]
            status = good.call("status")
            drops, handshakes = status["drops"], status["counters"]["handshakes"]
            called = drops.get("handshake_wrong_peer" if request.param else "control_unproven")
            return (links, handshakes), good.call("routes"), called

        wait_for(settled, "every link's reason")
        result = {"running": findings(doctor(a, "--socket", a.socket))}
        stop(a.daemon)
        wait_for(lambda: not good.call("routes")["routes"], "the peer to notice")
        before, interfaces = peer_state(), a.run("ip", "-br", "link").stdout
        # The same node with no capability and its port in another's hands.
        taken = rig.folder / "taken.toml"
        taken.write_text(tomli_w.dumps(tomllib.loads(key.config.read_text()) | {"socket": "none"}))
        powerless = "setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin"
        started = {
            "stopped": doctor(a, "-c", a.config),
            "taken": doctor(key, "-c", taken, before=powerless),
            "host": doctor(good),
        }
        result |= {name: findings(process) for name, process in started.items()}
        result["peer"] = before, peer_state()
        result["interfaces"] = interfaces, a.run("ip", "-br", "link").stdout
        return result


@pytest.mark.parametrize("state", ["running", "stopped"])
def test_each_fault_is_told_from_the_others(seen, state):
    found = seen[state]
    assert found["link good"][0] == found["mtu good"][0] == "ok"
    for name, (_, words) in FAULTS.items():
        level, message = found[f"link {name}"]
        assert level == "fault" and words in message
    assert found["forwarding"][0] == "fault"
    assert found["rp_filter"][0] == "warning" and "link silent" in found["rp_filter"][1]


def test_a_narrow_route_and_a_missing_local_address_are_faults(seen):
    level, message = seen["stopped"]["mtu key"]
    assert level == "fault" and "1100" in message
    assert "cannot reach fd00::2 from fd00::7" in seen["stopped"]["link moved"][1]


def test_the_trial_reaches_the_peer_and_changes_nothing(seen):
    before, after = seen["peer"]
    assert before[:2] == after[:2] and after[2] > (before[2] or 0)
    assert seen["interfaces"][0] == seen["interfaces"][1]


def test_a_missing_capability_a_taken_port_and_an_open_key_are_named(seen):
    found = seen["taken"]
    assert found["permissions"][0] == "warning" and "permissions" not in seen["stopped"]
    assert found["capabilities"][0] == found["port"][0] == "fault"
    assert "CAP_NET_ADMIN" in found["capabilities"][1] and "link a" not in found


def test_with_no_file_the_host_and_the_lab_are_checked(seen):
    found = seen["host"]
    assert [found[check][0] for check in ("tun", "capabilities", "lab")] == ["ok"] * 3
    assert found["rp_filter"][0] == "ok"  # strict, but a daemon loosens it on its own interface
    assert {"buffers", "offloads"} <= found.keys()
