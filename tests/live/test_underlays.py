"""Underlays that nobody describes to the daemons: narrow ones, and ones that mark or schedule."""

import hashlib
import os
import sys

import pytest
from rig import Rig, wait_for

B = "10.200.0.2"
SEND = """
import socket, sys, time
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, int(sys.argv[2]))
while True:
    udp.sendto(b"x", (sys.argv[1], 9))
    time.sleep(0.02)
"""


def start(a, a_address, b, b_address, **link):
    a.start_daemon(addresses=["10.200.0.1/32"], link=[{"peer": "b", "remote": b_address} | link])
    b.start_daemon(addresses=[f"{B}/32"], link=[{"peer": "a", "remote": a_address}])
    a.wait_for_paths("b")
    b.wait_for_paths("a")


def narrow_at_the_ends(rig, a, b, mtu):
    name = rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
    for node in a, b:
        node.run("ip", "link", "set", name, "mtu", mtu)
    return "10.0.1.2"


def narrow_bridge(rig, a, b, mtu):
    middle = rig.node("m")
    for port in rig.connect_through(middle, a, "10.0.1.1/24", b, "10.0.1.2/24"):
        middle.run("ip", "link", "set", port, "mtu", mtu)
    return "10.0.1.2"


def narrow_router(rig, a, b, mtu):
    middle = rig.node("m")
    middle.sysctl("ipv4/ip_forward", 1)
    for n, node in enumerate([a, b], 1):
        rig.connect(node, f"10.0.{n}.1/24", middle, f"10.0.{n}.2/24")
        node.run("ip", "route", "add", f"10.0.{3 - n}.0/24", "via", f"10.0.{n}.2")
        middle.run("ip", "route", "add", f"10.0.{n}.1", "dev", f"veth{n}", "mtu", "lock", mtu)
    return "10.0.2.1"


@pytest.mark.parametrize(
    ("build", "mtu"), [(narrow_at_the_ends, 1420), (narrow_bridge, 1400), (narrow_router, 1280)]
)
def test_the_true_mtu_is_found_with_default_settings(build, mtu):
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        start(a, "10.0.1.1", b, build(rig, a, b, mtu))
        # A bridge lets a VLAN tag's four bytes pass beyond its MTU.
        found = range(mtu, mtu + 1 + 4 * (build is narrow_bridge))
        for node in a, b:
            wait_for(lambda: node.call("links")["links"][0]["mtu"] in found, "the MTU")  # noqa: B023
        file = rig.folder / "file"
        file.write_bytes(os.urandom(8 << 20))
        assert a.send_file(file, b, B) == hashlib.sha256(file.read_bytes()).hexdigest()
        assert a.call("links")["links"][0]["state"] == "up"


def count(node, hook, match):
    """Start counting packets; returns a function that reads the count."""
    table = f"inet count{abs(hash(match))}"
    chain = f"chain c {{ type filter hook {hook} priority 0; {match} counter; }}"
    node.run("nft", f"table {table} {{ {chain}; }}")
    return lambda: int(node.run("nft", f"list table {table}").stdout.split("packets")[1].split()[0])


@pytest.mark.parametrize(("ip", "net", "bits"), [("ip", "10.0.1.", 24), ("ip6", "fd01::", 64)])
def test_ecn_crosses_the_underlay_and_dscp_only_on_request(ip, net, bits):
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        rig.connect(a, f"{net}1/{bits}", b, f"{net}2/{bits}")
        start(a, f"{net}1", b, f"{net}2")
        plain = count(b, "input", f"udp dport 4745 {ip} ecn ect0 {ip} dscp 0")
        copied = count(b, "input", f"udp dport 4745 {ip} dscp 46")
        marked = count(b, "input", "udp dport 9 ip ecn ce ip dscp 46")
        a.start(sys.executable, "-Sc", SEND, B, 46 << 2 | 2)
        wait_for(plain, "ECT(0) in an outer header")
        assert copied() == marked() == 0
        a.call("set", settings={"link.b.copy_dscp": "true"})
        wait_for(copied, "the DSCP in an outer header")
        # Newer kernels refuse the write that nft makes of `ip6 ecn set`. This keeps DSCP 46.
        mark = "ip ecn set ce" if ip == "ip" else "@nh,0,16 set 0x6bb0"
        rule = f"udp dport 4745 {ip} ecn ect0 {mark}"
        b.run(
            "nft", f"table inet m {{ chain c {{ type filter hook input priority 1; {rule}; }}; }}"
        )
        wait_for(marked, "the underlay's mark in an inner header")
