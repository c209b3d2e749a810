"""What breaks multipath tunnels in the field: dead, lossy and flapping links, restarts, floods."""

import json
import sys

import pytest
from faults import ADDRESS, Field
from rig import MPATHD, Rig, wait_for

SCRAPE = """
import http.client
connection = http.client.HTTPConnection("127.0.0.1", 9745, timeout=20)
connection.request("GET", "/metrics")
print(connection.getresponse().read().decode())
"""
# Each send becomes 64 packets in the daemon, which costs it far more than it costs the sender.
FLOOD = """
import socket, sys
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_UDP, 103, 16)
while True:
    udp.sendto(bytes(1024), (sys.argv[1], 9))
"""


@pytest.fixture(scope="module")
def field():
    """c and d have no offloads. Links remember failures, so the harshest tests come last."""
    with Rig() as rig:
        field = Field(rig, (20e6, 50e6, 10e6))
        for name in field.nodes:
            field.start(name, offloads=name not in "cd")
        field.wait_until_whole()
        yield field
        for node in field.nodes.values():
            assert node.daemon.poll() is None, node.log.read_text()
            assert "Traceback" not in node.log.read_text()


def wait_until_carried(field, middles, least=200_000):
    before = field.delivered()

    def carried():
        now = field.delivered()
        before.update({m: min(before[m], now[m]) for m in middles})  # a new path counts from 0
        return all(now[m] - before[m] > least for m in middles)

    wait_for(carried, f"traffic through {middles}", 30)


def wait_until_down(field, *hops):
    wait_for(lambda: all(field.link(hop)["state"] == "down" for hop in hops), f"{hops} to go down")
    assert all(field.link(hop)["reason"] for hop in hops)


def wait_for_reply(field):
    wait_for(lambda: field.a.ping(ADDRESS["z"], "-W0.05"), "a reply from z")


def wait_for_tcp(field):
    """Wait until z's sockets have taken much more than a's could have had in flight."""

    def received():
        words = field.z.run("ss", "-Htin", "sport = 5201").stdout.split()
        return sum(int(w.partition(":")[2]) for w in words if w.startswith("bytes_received:"))

    before = received()
    wait_for(lambda: received() > before + 1e6, "the connection to carry on")


def test_one_tcp_stream_uses_unequal_paths_together(field):
    with field.bulk():
        wait_until_carried(field, "bc", 500_000)


@pytest.mark.parametrize("batch", [1, 8], ids=["single", "gso"])
@pytest.mark.parametrize("ends", ["az", "ac", "cz", "cd"], ids=["on", "on-off", "off-on", "off"])
def test_datagrams_are_intact_whatever_the_offloads(field, ends, batch):
    source, target = ends
    field.nodes[source].wait_for_paths(target)
    for name in ends:
        assert field.nodes[name].call("status")["offloads"]["tso"] == (name in "az")
    # Equal neighbours invite merging. The kernel cuts the last into fragments.
    sizes = [4, 5, 700, 700, 700, 333, 1201, 1201] + [4000] * (batch == 1)
    options = "--rate", 4e6, "--seconds", 0.15, "--batch", batch, "--sizes", *sizes
    report = field.datagrams(source, target, *options)
    assert report["damaged"] == 0
    assert len(set(report["intact"])) == len(report["intact"]) == report["sent"]


@pytest.fixture
def wide(field):
    """Links so wide that the processor is the only limit."""
    for name, node in field.nodes.items():
        edits = {f"link.{link['peer']}.capacity": "50Gbit" for link in field.links[name]}
        node.call("set", settings=edits)
    yield field
    for node in field.nodes.values():
        node.call("reload")


def test_a_flood_flaps_no_link_while_the_cli_and_metrics_answer(wide):
    a = wide.a

    def downs():
        return {hop: wide.link(hop)["downs"] for hop in wide.interface}

    def unread():
        """Frames that the kernel dropped because the daemon did not take them in time."""
        (tun,) = json.loads(a.run("ip", "-j", "-s", "link", "show", "mpath0").stdout)
        return tun["stats64"]["tx"]["dropped"]

    before, dropped = downs(), unread()
    flood = a.start(sys.executable, "-Sc", FLOOD, ADDRESS["z"])
    try:
        wait_for(lambda: unread() > dropped + 1000, "the daemon to fall behind")
        status = json.loads(a.run(*MPATHD, "status", "--json", "--socket", a.socket).stdout)
        assert status["links_up"] == 3
        for node in a, wide.nodes["b"], wide.z:
            assert "mpathd_link_sent_bytes_total" in node.run(sys.executable, "-Sc", SCRAPE).stdout
        assert flood.poll() is None
    finally:
        flood.kill()
    wait_for_reply(wide)
    assert downs() == before


def test_a_lossy_path_is_avoided_and_returns_when_healed(field):
    def little_is_lost():
        report = field.datagrams("a", "z", "--rate", 15e6, "--seconds", 1)
        return len(report["intact"]) > 0.98 * report["sent"]

    with field.dropping("cz", percent=50):
        with field.bulk("-u", "-b60M"):  # more than the other routes can take
            wait_for(lambda: field.link("cz")["state"] == "degraded", "the loss to be noticed")
        assert field.link("cz")["reason"]
        wait_for(little_is_lost, "a loss under 2%")
    with field.bulk():
        wait_until_carried(field, "c", 1e6)


@pytest.mark.parametrize("hops", [("bz", "zb"), ("ac",), ("zd",)], ids="-".join)
def test_tcp_survives_a_silent_black_hole(field, hops):
    middle = hops[0].strip("az")
    with field.bulk():
        wait_until_carried(field, middle)
        with field.dropping(*hops):
            wait_until_down(field, hops[0], hops[0][::-1])
            wait_for_tcp(field)


@pytest.mark.parametrize("name", "abz", ids=["ingress", "transit", "egress"])
def test_traffic_resumes_after_sigkill(field, name):
    with field.dropping("ac", "ad"), field.bulk():
        wait_until_carried(field, "b")
        field.kill(name)
        field.start(name)
        wait_for_reply(field)
        wait_for_tcp(field)


def test_a_flapped_interface_and_a_deleted_one_return_twenty_times(field):
    """The two are in series on the only route, so that one reply shows both to work."""
    a, b, z = field.a, field.nodes["b"], field.z
    flapped, deleted = field.interface["ab"], field.interface["bz"]
    with field.dropping("ac", "ad"):
        for _ in range(20):
            a.run("ip", "link", "set", flapped, "down")
            z.run("ip", "link", "delete", deleted)
            wait_until_down(field, "ab", "zb")
            near, far = (f"{field.underlay[hop]}/24" for hop in ("zb", "bz"))
            field.rig.connect(z, near, b, far, name=deleted)
            a.run("ip", "link", "set", flapped, "up")
            wait_for_reply(field)
