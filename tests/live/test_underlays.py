"""Underlays that nobody describes to the daemons: narrow ones, and ones that mark or schedule."""

import sys

import pytest
from real_tcp import send_intact
from rig import Rig, wait_for

B, B6 = "10.200.0.2", "fd00::2"
SEND = """
import socket, sys, time
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, int(sys.argv[3]))
while True:
    udp.sendto(b"x", (sys.argv[1], int(sys.argv[2])))
    time.sleep(0.02)
"""


@pytest.fixture(scope="module")
def net():
    """Two daemons with no link. Each test lays a cable of its own."""
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        a.start_daemon()
        b.start_daemon()
        yield rig, a, b


def join(a, a_address, b, b_address):
    for n, node, peer, remote in (1, a, b, b_address), (2, b, a, a_address):
        addresses = [f"10.200.0.{n}/32", f"fd00::{n}/128"]
        node.wait_for_daemon()
        node.configure(addresses=addresses, link=[{"peer": peer.name, "remote": remote}])
        node.call("reload")
    a.wait_for_reply(B, "-W0.2")


def narrow_at_the_ends(rig, a, b, mtu, stem="10.0.1.", length=24):
    name = rig.connect(a, f"{stem}1/{length}", b, f"{stem}2/{length}")
    for node in a, b:
        node.run("ip", "link", "set", name, "mtu", mtu)
    return f"{stem}1", f"{stem}2"


def narrow_over_ipv6(rig, a, b, mtu):
    return narrow_at_the_ends(rig, a, b, mtu, "fd02::", 64)


def narrow_bridge(rig, a, b, mtu):
    middle = rig.node("bridge")
    for port in rig.connect_through(middle, a, "10.0.3.1/24", b, "10.0.3.2/24"):
        middle.run("ip", "link", "set", port, "mtu", mtu - 4)  # it lets a VLAN tag pass beyond
    return "10.0.3.1", "10.0.3.2"


def narrow_router(rig, a, b, mtu):
    middle = rig.node("router")
    middle.sysctl("ipv4/ip_forward", 1)
    for n, node in (4, a), (5, b):
        name = rig.connect(node, f"10.0.{n}.1/24", middle, f"10.0.{n}.2/24")
        node.run("ip", "route", "add", f"10.0.{9 - n}.0/24", "via", f"10.0.{n}.2")
        middle.run("ip", "route", "add", f"10.0.{n}.1", "dev", name, "mtu", "lock", mtu)
    return "10.0.4.1", "10.0.5.1"


@pytest.mark.parametrize(
    ("build", "mtu"),
    [
        (narrow_at_the_ends, 1420),
        (narrow_bridge, 1404),
        (narrow_router, 1300),
        (narrow_over_ipv6, 1280),
    ],
)
def test_the_true_mtu_is_found_and_the_kernels_learn_of_it(net, build, mtu):
    rig, a, b = net
    near, far = build(rig, a, b, mtu)
    join(a, near, b, far)

    def found(node):
        # Not every kernel's bridge lets the tag's four bytes pass.
        return 0 <= mtu - node.call("links")["links"][0]["mtu"] <= 4 * (build is narrow_bridge)

    wait_for(lambda: found(a) and found(b), "the MTU")
    for address in B, B6:
        send_intact(a, b, address)
        for size in 1392, 3000:
            a.wait_for_reply(address, "-W0.2", "-s", size)
        assert " mtu " in a.run("ip", "route", "get", address).stdout


def count(node, hook, match):
    """Start counting packets; returns a function that reads the count."""
    table = f"inet count{abs(hash(match))}"
    chain = f"chain c {{ type filter hook {hook} priority 0; {match} counter; }}"
    node.run("nft", f"table {table} {{ {chain}; }}")
    return lambda: int(node.run("nft", f"list table {table}").stdout.split("packets")[1].split()[0])


@pytest.mark.parametrize(("ip", "stem", "bits"), [("ip", "10.0.6.", 24), ("ip6", "fd07::", 64)])
def test_ecn_crosses_the_underlay_and_dscp_only_on_request(net, ip, stem, bits):
    rig, a, b = net
    rig.connect(a, f"{stem}1/{bits}", b, f"{stem}2/{bits}")
    join(a, f"{stem}1", b, f"{stem}2")
    b.run("nft", "flush ruleset")
    port = 9 + (ip == "ip6")
    plain = count(b, "input", f"udp dport 4745 {ip} ecn ect0 {ip} dscp 0")
    copied = count(b, "input", f"udp dport 4745 {ip} dscp 46")
    marked = count(b, "input", f"udp dport {port} ip ecn ce ip dscp 46")
    sender = a.start(sys.executable, "-Sc", SEND, B, port, 46 << 2 | 2)
    wait_for(plain, "ECT(0) in an outer header")
    assert copied() == marked() == 0
    a.call("set", settings={"link.b.copy_dscp": "true"})
    wait_for(copied, "the DSCP in an outer header")
    # Newer kernels refuse the write that nft makes of `ip6 ecn set`. This keeps DSCP 46.
    mark = "ip ecn set ce" if ip == "ip" else "@nh,0,16 set 0x6bb0"
    rule = f"udp dport 4745 {ip} ecn ect0 {mark}"
    b.run("nft", f"table inet m {{ chain c {{ type filter hook input priority 1; {rule}; }}; }}")
    wait_for(marked, "the underlay's mark in an inner header")
    sender.kill()
