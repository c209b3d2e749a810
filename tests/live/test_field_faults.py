"""Real traffic on three routes, under offloads, dead links, deleted interfaces and floods."""

import json
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from faults import ADDRESS, MIDDLES, Field
from real_tcp import send_intact
from rig import Rig, wait_for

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


def wait_until_down(field, *hops):
    wait_for(lambda: all(field.link(hop)["state"] == "down" for hop in hops), f"{hops} to go down")


@contextmanager
def edited(field, edits):
    """`edits` gives the settings for a node's name."""
    for name, node in field.nodes.items():
        node.call("set", settings=edits(name))
    yield
    for node in field.nodes.values():
        node.call("reload")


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

    def all_arrive():
        report = field.datagrams(source, target, *options)
        assert report["damaged"] == 0 and len(set(report["intact"])) == len(report["intact"])
        return len(report["intact"]) == report["sent"]

    wait_for(all_arrive, "every datagram")  # a starved daemon may drop some, but not damage one


@pytest.fixture
def wide(field):
    """Links so wide that the processor is the only limit."""
    with edited(field, lambda n: {f"link.{x['peer']}.capacity": "50Gbit" for x in field.links[n]}):
        yield field


@pytest.mark.long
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
        status = json.loads(a.cli("status", "--json").stdout)
        assert status["links_up"] == 3
        for node in a, wide.nodes["b"], wide.z:
            assert "mpathd_link_sent_bytes_total" in node.run(sys.executable, "-Sc", SCRAPE).stdout
        assert flood.poll() is None
    finally:
        flood.kill()
    a.wait_for_reply(ADDRESS["z"])
    assert downs() == before


@pytest.mark.parametrize("law", ["pool", "node-anticipatory"])
def test_a_file_outlasts_a_black_hole_on_its_route(field, law):
    def edits(name):
        return {"controller": law} | {
            f"link.{x['peer']}.capacity": "4Mbit" for x in field.links[name]
        }

    def carried():
        return Counter({middle: field.link(f"{middle}z")["tx_bytes"] for middle in MIDDLES})

    with edited(field, edits), ThreadPoolExecutor(1) as pool:
        before = carried()
        transfer = pool.submit(send_intact, field.a, field.z, ADDRESS["z"], 1_500_000)
        wait_for(lambda: (carried() - before).total() > 200_000, "the transfer to begin")
        [(busiest, _)] = (carried() - before).most_common(1)
        with field.dropping(f"{busiest}z", f"z{busiest}"):
            transfer.result()


def test_a_flapped_interface_and_a_deleted_one_return(field):
    """The two are in series on the only route, so that one reply shows both to work."""
    a, b, z = field.a, field.nodes["b"], field.z
    flapped, deleted = field.interface["ab"], field.interface["bz"]
    with field.dropping("ac", "ad"):
        for _ in range(2):
            a.run("ip", "link", "set", flapped, "down")
            z.run("ip", "link", "delete", deleted)
            wait_until_down(field, "ab", "zb")
            near, far = (f"{field.underlay[hop]}/24" for hop in ("zb", "bz"))
            field.rig.connect(z, near, b, far, name=deleted)
            a.run("ip", "link", "set", flapped, "up")
            a.wait_for_reply(ADDRESS["z"], "-W0.2")
