"""A spoke's links come up and stay up, whatever its uplinks, names and boxes on the way do.

spoke =(w1, w2)= router -- hub
"""

import os
import signal
import struct
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from machine import Machine, findings
from rig import MPATHD, Rig, stop, wait_for

HUB, HUB6, OVERLAY = "10.0.3.2", "2001:db8:3::2", "10.200.0.1"
NAME = "hub.example.net"


@pytest.fixture(scope="module")
def wired():
    with Rig() as rig:
        machines = {name: Machine(rig, name) for name in ("spoke", "router", "hub", "copy")}
        router = machines["router"]
        for machine in machines.values():
            machine.shell("sysctl net.ipv6.conf.default.accept_dad=0 net.ipv4.conf.all.rp_filter=2")
        router.shell("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
        for n, name in enumerate(["spoke", "spoke", "hub", "copy"], 1):
            rig.connect(machines[name], f"10.0.{n}.2/24", router, f"10.0.{n}.1/24", name=f"w{n}")
            router.shell(f"ip address add 2001:db8:{n}::1/64 dev w{n}")
            machines[name].shell(
                f"ip address add 2001:db8:{n}::2/64 dev w{n};"
                f"ip route add default via 10.0.{n}.1 metric {n};"
                f"ip route add default via 2001:db8:{n}::1 metric {n}"
            )
        router.serve_names({NAME: HUB})
        yield SimpleNamespace(**machines)


@pytest.fixture
def net(wired):
    yield wired
    for machine in wired.spoke, wired.hub, wired.copy:
        if machine.daemon and machine.daemon.poll() is None:
            stop(machine.daemon)
    wired.spoke.know({})
    wired.spoke.ask_for_names("127.0.0.1")
    (wired.spoke.state / "spoke.json").unlink(missing_ok=True)


@pytest.fixture
def hub(net):
    net.hub.start_daemon(addresses=[f"{OVERLAY}/32"], link=[{"peer": "spoke"}])


def settings(*links):
    return {"addresses": ["10.200.0.2/32"], "link": [{"peer": "hub"} | link for link in links]}


@contextmanager
def dropping(router, match):
    chains = "".join(
        f"chain {hook} {{ type filter hook {hook} priority 0; {match} drop; }}; "
        for hook in ("input", "forward")
    )
    router.run("nft", f"table inet box {{ {chains} }}")
    yield
    router.run("nft", "delete table inet box")


def test_the_second_ipv6_uplink_starts_alone_and_the_hub_names_it_as_the_spoke_does(net, hub):
    links = ({"name": name, "remote": HUB6, "device": f"w{n}"} for n, name in enumerate("xy", 1))
    with dropping(net.router, "iifname w1"):
        net.spoke.start_daemon(**settings(*links))
        net.hub.wait_for_links(1, state="up", name="spoke/y", remote="2001:db8:2::2")
    net.hub.wait_for_links(1, state="up", name="spoke/x", remote="2001:db8:1::2")


def test_a_flow_that_is_dropped_for_good_is_replaced(net, hub):
    with dropping(net.router, "udp sport 4745 udp dport 4745"):
        net.spoke.start_daemon(**settings({"remote": HUB}))
        net.spoke.wait_for_reply(OVERLAY, "-W0.2")
        assert net.hub.links()["spoke"]["port"] != 4745


def test_a_name_resolves_over_the_second_uplink_and_is_remembered(net, hub):
    links = [{"remote": NAME, "device": f"w{n}"} for n in (1, 2)]
    net.spoke.ask_for_names("10.0.1.1")
    with dropping(net.router, "iifname w1"):
        net.spoke.start_daemon(**settings(*links))
        net.spoke.wait_for_links(1, state="up", device="w2")
    net.spoke.stop_daemon()
    with dropping(net.router, "udp dport 53"):
        net.spoke.start_daemon(**settings(*links))
        net.spoke.wait_for_links(2, state="up")


def test_each_cause_on_this_side_is_named(net):
    net.spoke.know({"near.example": "fe80::1"})
    net.spoke.shell("ip route del default via 10.0.2.1")
    links = {
        "link-local": {"remote": "near.example"},
        "no route there": {"remote": HUB, "device": "w2"},
        "no daemon listens": {"remote": "10.0.4.2"},
        "cannot resolve": {"remote": "nowhere.example"},
    }
    net.spoke.start_daemon(**settings(*({"name": x} | link for x, link in links.items())))
    for said in links:
        wait_for(lambda x=said: x in net.spoke.links().get(x, {}).get("reason", ""), said)
    net.spoke.stop_daemon()
    found = findings(net.spoke.start_doctor())
    assert [x for x in links if x not in found[f"link {x}"]["message"]] == []
    net.spoke.shell("ip route add default via 10.0.2.1 metric 2")


def test_a_closed_port_stays_the_cause_while_the_socket_is_renewed(net):
    clear = {"name": "clear", "remote": "10.0.4.2", "local": "10.0.1.2", "encrypt": False}
    sealed = {"name": "sealed", "remote": "10.0.4.2", "local": "10.0.2.2", "peer": "other"}
    net.spoke.start_daemon(**settings(clear, sealed))
    net.spoke.wait_for_links(2, cause="refused")
    # Each second brings a new socket, and the kernel answers only one datagram a second with ICMP.
    for _ in range(100):
        time.sleep(0.02)
        assert [link["cause"] for link in net.spoke.links().values()] == ["refused"] * 2


def test_one_file_on_two_spokes_is_named(net, hub):
    net.spoke.start_daemon(**settings({"remote": HUB}))
    net.copy.start_daemon(name="spoke", **settings({"remote": HUB}))
    net.hub.wait_for_links(1, cause="duplicate")
    finding = findings(net.hub.start_doctor())["link spoke"]
    assert "two daemons" in finding["message"] and "10.0.1.2 and 10.0.4.2" in finding["message"]


def test_doctor_names_a_clear_link_farther_on(net):
    far = {"peer": "copy", "remote": "10.0.4.2", "encrypt": False}
    net.hub.start_daemon(link=[{"peer": "spoke"}, far])
    net.copy.start_daemon(encrypt=False, link=[{"peer": "hub", "remote": HUB}])
    net.spoke.start_daemon(**settings({"remote": HUB}))
    wait_for(lambda: net.spoke.call("status")["clear_links"], "the far link")
    finding = findings(net.spoke.start_doctor())["encryption"]
    assert finding["level"] == "warning" and "between 'copy' and 'hub'" in finding["message"]


def test_keys_age_while_the_host_is_suspended_and_are_never_dumped(net, hub):
    offset, shim = net.spoke.home / "offset", net.spoke.home / "clock.so"
    offset.write_bytes(struct.pack("q", 0))
    source = Path(__file__).with_name("wall_clock.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-DSUSPEND", "-o", shim, source], check=True)
    program = "prlimit", "--core=unlimited", "env", f"LD_PRELOAD={shim}"
    net.spoke.start_daemon(
        (*program, f"WALL_CLOCK_OFFSET={offset}", *MPATHD), **settings({"remote": HUB})
    )
    net.spoke.wait_for_reply(OVERLAY, "-W0.2")
    before = net.spoke.call("status")["counters"]["handshakes"]
    with offset.open("r+b") as file:
        file.write(struct.pack("q", 181))
    wait_for(lambda: net.spoke.call("status")["counters"]["handshakes"] > before, "new keys")
    net.spoke.wait_for_reply(OVERLAY, "-W0.2")
    net.spoke.daemon.send_signal(signal.SIGABRT)
    ending = os.waitid(os.P_PID, net.spoke.daemon.pid, os.WEXITED | os.WNOWAIT)
    assert (ending.si_code, ending.si_status) == (os.CLD_KILLED, signal.SIGABRT)
