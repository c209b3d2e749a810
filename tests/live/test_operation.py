"""A daemon and its host: clocks, the host's settings and routes, signals and the port."""

import re
import signal
import struct
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w
from rig import MPATHD, Rig, wait_for

A, B = "10.200.0.1", "10.200.0.2"
LONG_NAME = "a-node-whose-name-is-forty-letters-long!"
# Only a clock that jumps can take the link down, and no host is that slow.
LINK = {"name": "b", "peer": LONG_NAME, "remote": "10.0.1.2", "dead_after": "60s"}
COVERED = {"peer": "x", "remote": "10.7.0.2"}


@pytest.fixture(scope="module")
def net():
    """Both filter reverse paths strictly, and b's wall clock is an hour ahead."""
    with Rig() as rig:
        a, b = rig.node("a"), rig.node(LONG_NAME)
        for node in a, b:
            node.sysctl("ipv4/conf/all/rp_filter", 1)
        rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
        offset, shim = rig.folder / "offset", rig.folder / "wall_clock.so"
        offset.write_bytes(struct.pack("q", 3600))
        source = Path(__file__).with_name("wall_clock.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source], check=True)
        clock = "env", f"LD_PRELOAD={shim}", f"WALL_CLOCK_OFFSET={offset}"
        a.start_daemon(addresses=[f"{A}/32"], link=[LINK])
        back = {"peer": "a", "remote": "10.0.1.1", "dead_after": "60s"}
        b.start_daemon((*clock, *MPATHD), addresses=[f"{B}/32"], link=[back])
        a.wait_for_paths(b.name)
        b.wait_for_paths("a")
        yield SimpleNamespace(a=a, b=b, folder=rig.folder, offset=offset, clock=clock)
        for node in a, b:
            assert node.daemon.poll() is None, node.log.read_text()
            assert "Traceback" not in node.log.read_text()


def link(node):
    return node.call("links")["links"][0]


def warnings(node):
    return "\n".join(node.call("status")["warnings"])


def kernel_routes(node):
    return node.run("ip", "route").stdout


def wait_for_log(node, text):
    wait_for(lambda: text in node.log.read_text(), f"{text!r} in the log")


@contextmanager
def rewritten(node, **settings):
    """The node file holds other settings, which are not yet loaded. The old ones return after."""
    text = node.config.read_text()
    node.config.write_text(tomli_w.dumps(tomllib.loads(text) | settings))
    try:
        yield
    finally:
        node.config.write_text(text)
        node.call("reload")


def test_strict_filtering_and_a_long_name_just_work(net):
    net.a.wait_for_reply(B)
    assert warnings(net.a) == ""


def test_wall_clocks_apart_or_stepped_have_no_effect(net):
    assert "wall_clock.so" in Path(f"/proc/{net.b.daemon.pid}/maps").read_text()
    for number, seconds in enumerate([-3600, 86400, 3600]):
        with net.offset.open("r+b") as file:
            file.write(struct.pack("q", seconds))
        seen = net.b.run(*net.clock, sys.executable, "-Sc", "import time; print(time.time())")
        assert float(seen.stdout) - time.time() == pytest.approx(seconds, abs=60)
        prefix = f"192.168.{number}.0/24"
        with rewritten(net.b, prefixes=[prefix]):
            net.b.call("reload")
            wait_for(lambda prefix=prefix: prefix in kernel_routes(net.a), "news from b")
        net.a.wait_for_reply(B)
        assert 0 < net.b.call("status")["uptime_s"] < 3000
    assert link(net.a)["downs"] == link(net.b)["downs"] == 0


def test_a_prefix_that_covers_a_neighbour_leaves_that_address_out(net):
    def routed():
        return re.findall(r"(?m)^(10\.[07]\.\S+) dev mpath0", kernel_routes(net.a))

    with rewritten(net.a, link=[LINK, COVERED]):
        net.a.call("reload")
        with rewritten(net.b, prefixes=["10.0.0.0/16", "10.7.0.0/30"]):
            net.b.call("reload")
            wait_for_log(net.a, "10.7.0.0/30 covers 10.7.0.2")
            wait_for(lambda: routed() == ["10.0.0.0/16", "10.7.0.0/31", "10.7.0.3"], "the routes")
            net.a.wait_for_reply(B)
        wait_for(lambda: not routed(), "the withdrawal")


def test_an_own_subnet_that_covers_a_neighbour_is_named(net):
    with rewritten(net.a, addresses=[f"{A}/32", "10.7.0.1/24"], link=[LINK, COVERED]):
        net.a.call("reload")
        wait_for(lambda: "write 10.7.0.1/32" in warnings(net.a), "the warning")
    wait_for(lambda: not warnings(net.a), "the warning to go")


def test_forwarding_that_is_off_is_named(net):
    net.a.sysctl("ipv4/ip_forward", 0)
    with rewritten(net.a, prefixes=["192.168.8.0/24"]):
        net.a.call("reload")
        assert "net.ipv4.ip_forward=1" in warnings(net.a)
        wait_for_log(net.a, "net.ipv4.ip_forward=1")
        net.a.sysctl("ipv4/ip_forward", 1)
        assert warnings(net.a) == ""


def test_sighup_reloads_and_a_bad_file_leaves_the_old_settings_and_is_shown(net):
    with rewritten(net.a, link=[LINK | {"capacity": "7Mbit"}]):
        net.a.daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: link(net.a)["capacity_bps"] == 7e6, "the new capacity")
    with rewritten(net.a, mtu=1300, link=[LINK | {"capasity": "1Mbit"}]):
        net.a.daemon.send_signal(signal.SIGHUP)
        wait_for_log(net.a, "did you mean 'capacity'")
        assert "link[1].capasity" in warnings(net.a)
        result = net.a.cli("reload", check=False)
        assert result.returncode == 2 and "a.toml: link[1].capasity" in result.stderr
        assert net.a.call("status")["mtu"] == 1420
    assert warnings(net.a) == ""


def test_a_readable_key_is_reported_until_it_is_private(net):
    key = net.folder / "mesh.key"
    key.chmod(0o644)
    net.a.call("reload")
    assert f"chmod o-rw {key}" in warnings(net.a)
    wait_for_log(net.a, f"chmod o-rw {key}")
    key.chmod(0o600)
    assert warnings(net.a) == ""


def test_a_missing_route_to_a_peer_is_named_and_the_link_returns_with_it(net):
    route = ("10.0.1.0/24", "dev", "veth1")
    for node, name in (net.a, "b"), (net.b, "a"):
        node.call("set", settings={f"link.{name}.dead_after": "0.4s"})
    net.a.run("ip", "route", "del", *route)
    wait_for(lambda: "no route to it" in (link(net.a)["reason"] or ""), "the reason")
    net.a.run("ip", "route", "add", *route)
    net.a.wait_for_reply(B, "-W0.2")


@pytest.mark.parametrize("option", ["SO_REUSEADDR", "SO_REUSEPORT"])
def test_no_other_program_can_share_the_port(net, option):
    bind = (
        "import socket; udp = socket.socket(type=socket.SOCK_DGRAM); "
        f"udp.setsockopt(socket.SOL_SOCKET, socket.{option}, 1); udp.bind(('10.0.1.1', 4745))"
    )
    assert "already in use" in net.a.run(sys.executable, "-Sc", bind, check=False).stderr
