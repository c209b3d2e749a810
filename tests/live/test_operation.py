"""Daemons left running: clocks, the host's settings, reloads, keys and bad packets."""

import json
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
from rig import MPATHD, Rig, stop, wait_for

from mpathd.config.keys import generate_key
from mpathd.wire.control import Envelope, Kind, seal

A, B, C = "10.200.0.1", "10.200.0.2", "10.200.0.3"
LONG_NAME = "a-node-whose-name-is-forty-letters-long!"
DATA, CONTROL = b"\x31" + bytes(11), b"\x35" + bytes(11)
FORGED_HELLO = seal(bytes(32), Envelope(Kind.HELLO, bytes(8), 1, bytes(80)))
# A raw socket can use the port that the namespace's own daemon holds.
SEND = """
import socket, struct, sys
target, port, repeat, *datagrams = sys.argv[1:]
raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP)
packets = [
    struct.pack("!4H", int(port), 4745, 8 + len(data), 0) + data
    for data in map(bytes.fromhex, datagrams)
]
while True:
    for packet in packets:
        raw.sendto(packet, (target, 0))
    if repeat == "once":
        break
"""
CAPTURE = """
import socket, sys
tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
tap.bind((sys.argv[1], 3))
print(flush=True)
while True:
    packet, (_, protocol, direction, *_) = tap.recvfrom(65536)
    if (protocol, direction) == (0x800, socket.PACKET_OUTGOING) and packet[9] == 17:
        print(packet[28:].hex(), flush=True)
"""


@pytest.fixture(scope="module")
def net():
    """b, c, `outsider` and `mute` have clear links to a. All filter reverse paths strictly.

    b's wall clock is an hour ahead, `outsider` has another key, and `mute` runs no daemon.
    """
    with Rig() as rig:
        a = rig.node("a")
        others = {"b": rig.node("b"), "c": rig.node(LONG_NAME)}
        others |= {name: rig.node(name) for name in ("outsider", "mute")}
        for node in a, *others.values():
            node.sysctl("ipv4/conf/all/rp_filter", 1)
        for name in "mesh.key", "other.key":
            (rig.folder / name).touch(0o600)
            (rig.folder / name).write_text(generate_key())
        offset, shim = rig.folder / "offset", rig.folder / "wall_clock.so"
        offset.write_bytes(struct.pack("q", 3600))
        source = Path(__file__).with_name("wall_clock.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source], check=True)
        clock = {"LD_PRELOAD": str(shim), "WALL_CLOCK_OFFSET": str(offset)}

        neighbours = []
        for number, (name, node) in enumerate(others.items(), 1):
            rig.connect(a, f"10.0.{number}.1/24", node, f"10.0.{number}.2/24")
            neighbours.append({"name": name, "peer": node.name, "remote": f"10.0.{number}.2"})
        a.start_daemon(addresses=[f"{A}/32"], encrypt=False, link=neighbours)
        for number, name in enumerate(["b", "c", "outsider"], 1):
            with pytest.MonkeyPatch.context() as patch:
                for variable in clock if name == "b" else ():
                    patch.setenv(variable, clock[variable])
                others[name].start_daemon(
                    addresses=[f"10.200.0.{number + 1}/32"],
                    key_file="other.key" if name == "outsider" else "mesh.key",
                    encrypt=False,
                    offloads=False,  # so that a capture shows single datagrams
                    link=[{"peer": "a", "remote": f"10.0.{number}.1"}],
                )
        members = [a, others["b"], others["c"]]
        for node in members[1:]:
            a.wait_for_paths(node.name)
            node.wait_for_paths("a")
        yield SimpleNamespace(
            a=a, **others, members=members, folder=rig.folder, offset=offset, clock=clock
        )
        for node in members:
            assert node.daemon.poll() is None, node.log.read_text()
            assert "Traceback" not in node.log.read_text()


def link(node, name):
    return next(row for row in node.call("links")["links"] if row["name"] == name)


def warnings(node):
    return "\n".join(node.call("status")["warnings"])


def drops(node, reason):
    return node.call("status")["drops"].get(reason, 0)


def prefixes(node):
    return {route["prefix"]: route for route in node.call("routes")["routes"]}


def kernel_routes(node):
    return node.run("ip", "route").stdout


def delivered(node):
    shown = node.run("ip", "-j", "-s", "link", "show", node.call("status")["interface"])
    return json.loads(shown.stdout)[0]["stats64"]["rx"]["packets"]


def send(node, target, datagrams, *, port=4745, repeat="once"):
    words = (target, port, repeat, *(datagram.hex() for datagram in datagrams))
    start = node.run if repeat == "once" else node.start
    return start("nice", sys.executable, "-Sc", SEND, *words)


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


@contextmanager
def undisturbed(net):
    """Every ping from a to b is answered, from before the block until after it."""
    output = net.folder / "ping"
    downs = link(net.a, "b")["downs"]

    def answered():
        return {int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", output.read_text())}

    with output.open("w") as file:
        ping = net.a.start("ping", "-n", "-i0.005", B, stdout=file)
    try:
        wait_for(answered, "a first reply")
        yield
        last = max(answered()) + 10
        wait_for(lambda: max(answered()) > last, "more replies")
    finally:
        stop(ping)
    assert set(range(1, last)) - answered() == set()
    assert link(net.a, "b")["downs"] == downs


@contextmanager
def captured(net):
    """Gives a list that afterwards holds what b sent to a."""
    datagrams, output = [], net.folder / "capture"
    with output.open("w") as file:
        tap = net.b.start(sys.executable, "-Sc", CAPTURE, "veth1", stdout=file)
    wait_for(output.read_text, "the capture to start")
    yield datagrams
    size = output.stat().st_size
    wait_for(lambda: output.stat().st_size > size, "the capture to catch up")
    stop(tap)
    datagrams += map(bytes.fromhex, output.read_text().split())


def test_strict_filtering_and_a_long_name_just_work(net):
    assert net.a.ping(C, "-W5") and net.c.ping(A, "-W5")
    assert warnings(net.a) == ""


def test_wall_clocks_apart_or_stepped_have_no_effect(net):
    assert "wall_clock.so" in Path(f"/proc/{net.b.daemon.pid}/maps").read_text()
    variables = [f"{name}={value}" for name, value in net.clock.items()]
    with undisturbed(net):
        for number, seconds in enumerate([-3600, 86400, 3600]):
            with net.offset.open("r+b") as file:
                file.write(struct.pack("q", seconds))
            seen = net.b.run(
                "env", *variables, sys.executable, "-Sc", "import time as t; print(t.time())"
            )
            assert float(seen.stdout) - time.time() == pytest.approx(seconds, abs=60)
            prefix = f"192.168.{number}.0/24"
            with rewritten(net.b, prefixes=[prefix]):
                net.b.call("reload")
                wait_for(lambda prefix=prefix: prefix in prefixes(net.a), "news from b")
            assert 0 < net.b.call("status")["uptime_s"] < 3000


def test_a_prefix_that_covers_a_neighbour_leaves_that_address_out(net):
    links = [*tomllib.loads(net.a.config.read_text())["link"], {"peer": "x", "remote": "10.7.0.2"}]
    with undisturbed(net), rewritten(net.a, link=links):
        net.a.call("reload")
        with rewritten(net.c, prefixes=["10.0.0.0/16", "10.7.0.0/30"]):
            net.c.call("reload")
            wait_for(lambda: "10.7.0.0/30 covers 10.7.0.2" in net.a.log.read_text(), "the log")
            routed = re.findall(r"(?m)^(10\.[07]\.\S+) dev mpath0", kernel_routes(net.a))
            assert routed == ["10.0.0.0/16", "10.7.0.0/31", "10.7.0.3"]
        wait_for(lambda: "10.7.0" not in kernel_routes(net.a), "the withdrawal")


def test_an_own_subnet_that_covers_a_neighbour_is_named(net):
    links = [*tomllib.loads(net.a.config.read_text())["link"], {"peer": "x", "remote": "10.7.0.2"}]
    with rewritten(net.a, addresses=[f"{A}/32", "10.7.0.1/24"], link=links):
        net.a.call("reload")
        wait_for(lambda: "write 10.7.0.1/32" in warnings(net.a), "the warning")


def test_forwarding_that_is_off_is_named(net):
    net.a.sysctl("ipv4/ip_forward", 0)
    with rewritten(net.a, prefixes=["192.168.8.0/24"]):
        net.a.call("reload")
        assert "net.ipv4.ip_forward=1" in warnings(net.a)
        assert "net.ipv4.ip_forward=1" in net.a.log.read_text()
        net.a.sysctl("ipv4/ip_forward", 1)
        assert warnings(net.a) == ""


def test_reloading_an_unchanged_file_loses_nothing(net):
    with undisturbed(net):
        for _ in range(5):
            net.a.daemon.send_signal(signal.SIGHUP)
            assert net.a.call("reload")["changed"] == []


def test_an_edited_link_leaves_the_other_alone(net):
    b, c, *rest = tomllib.loads(net.a.config.read_text())["link"]
    tag, downs = link(net.a, "b")["tag"], link(net.a, "c")["downs"]
    with undisturbed(net):
        with rewritten(net.a, link=[c | {"capacity": "7Mbit"}, b, *rest]):
            net.a.daemon.send_signal(signal.SIGHUP)
            wait_for(lambda: link(net.a, "c")["capacity_bps"] == 7e6, "the new capacity")
            assert link(net.a, "c")["downs"] == downs
        with rewritten(net.a, link=[c | {"local": "10.0.2.1"}, b, *rest]):
            assert net.a.call("reload")["changed"] == ["link.c.local"]
            wait_for(lambda: net.a.ping(C, "-W0.1"), "the new link")
        wait_for(lambda: net.a.ping(C, "-W0.1"), "the old link")
    assert link(net.a, "b")["tag"] == tag


def test_a_bad_file_leaves_the_old_settings_and_is_shown(net):
    b, *rest = tomllib.loads(net.a.config.read_text())["link"]
    with undisturbed(net), rewritten(net.a, mtu=1300, link=[b | {"capasity": "1Mbit"}, *rest]):
        net.a.daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: "did you mean 'capacity'" in net.a.log.read_text(), "the log")
        assert "link[1].capasity" in warnings(net.a)
        result = net.a.run(*MPATHD, "reload", "--socket", net.a.socket, check=False)
        assert result.returncode == 2 and "a.toml: link[1].capasity" in result.stderr
        assert net.a.call("status")["mtu"] == 1420
    assert warnings(net.a) == ""


def test_a_readable_key_is_reported_until_it_is_private(net):
    key = net.folder / "mesh.key"
    key.chmod(0o644)
    net.a.call("reload")
    assert f"chmod o-rw {key}" in warnings(net.a)
    assert f"chmod o-rw {key}" in net.a.log.read_text()
    key.chmod(0o600)
    assert warnings(net.a) == ""


def test_keys_rotate_without_an_outage(net):
    key = net.folder / "mesh.key"
    old, new = key.read_text(), generate_key()
    with undisturbed(net):
        for step, keys in enumerate([(old, new), (new, old), (new,)]):
            key.write_text("\n".join(keys))
            for number, node in enumerate(net.members):
                assert node.call("reload")["changed"] == ["key_file"]
                # News must cross both links at every stage, while the nodes' keys differ.
                address = f"10.201.{step}.{number + 1}/32"
                with rewritten(node, prefixes=[address]):
                    node.call("reload")
                    wait_for(
                        lambda address=address, node=node: all(
                            address in prefixes(other) for other in net.members if other is not node
                        ),
                        "news under the new keys",
                    )
    assert drops(net.b, "control_unauthenticated") == drops(net.c, "control_unauthenticated") == 0


def test_a_wrong_key_gets_no_route_and_is_counted(net):
    wait_for(lambda: "wrong key" in link(net.a, "outsider")["reason"], "the reason")
    count, packets = drops(net.a, "control_unauthenticated"), delivered(net.a)
    assert not net.outsider.ping(A, "-W0.1")
    wait_for(lambda: drops(net.a, "control_unauthenticated") > count, "the count")
    wait_for(lambda: "wrong key" in net.a.log.read_text(), "the log")
    assert net.a.log.read_text().count("wrong key") == 1
    assert "10.200.0.4/32" not in prefixes(net.a) and "10.200.0.4" not in kernel_routes(net.a)
    assert prefixes(net.outsider).keys() <= {"10.200.0.4/32"}
    assert delivered(net.a) == packets


def test_a_replayed_announcement_changes_no_route_and_is_counted(net):
    prefix = "192.168.77.0/24"
    with captured(net) as datagrams, rewritten(net.b, prefixes=[prefix]):
        net.b.call("reload")
        wait_for(lambda: prefix in kernel_routes(net.a), "the announcement")
    wait_for(lambda: prefix not in kernel_routes(net.a), "the withdrawal")
    announcements = [data for data in datagrams if prefix.encode() in data]
    assert announcements
    count, before = drops(net.a, "control_replayed"), (prefixes(net.a), delivered(net.a))
    send(net.b, "10.0.1.1", announcements)
    wait_for(lambda: drops(net.a, "control_replayed") == count + len(announcements), "the count")
    assert (prefixes(net.a), delivered(net.a)) == before


def test_data_without_the_cookie_is_not_delivered_and_is_counted(net):
    with captured(net) as datagrams:
        assert net.b.ping(A, "-W5")
    real = [data for data in datagrams if data[0] == DATA[0]][-1]
    sequence = (int.from_bytes(real[20:24]) + 1) % 2**32
    following = real[:20] + sequence.to_bytes(4) + real[24:]
    near_miss = bytes([real[4] ^ 1]) + real[5:12]
    count, before = drops(net.a, "cookie"), (prefixes(net.a), delivered(net.a))
    send(net.b, "10.0.1.1", [real[:4] + bad + following[12:] for bad in (bytes(8), near_miss)])
    wait_for(lambda: drops(net.a, "cookie") == count + 2, "the count")
    assert (prefixes(net.a), delivered(net.a)) == before
    # The cookie was all that they lacked.
    send(net.b, "10.0.1.1", [following])
    wait_for(lambda: delivered(net.a) == before[1] + 1, "the packet with the cookie")


@pytest.mark.parametrize(
    ("datagram", "counter", "message"),
    [
        (CONTROL + b"mp\x07" + FORGED_HELLO[3:], "control_version", "protocol version 7"),
        (b"\x15" + CONTROL[1:], "version", "version 1 of the wire format"),
    ],
    ids=["control", "data"],
)
def test_another_version_is_reported(net, datagram, counter, message):
    count = drops(net.a, counter)
    # With the port closed, the nearer cause would be that no daemon listens.
    hold = "import signal, socket; s = socket.socket(type=2); s.bind(('', 4745)); signal.pause()"
    listener = net.mute.start(sys.executable, "-Sc", hold)

    def reported():
        send(net.mute, "10.0.4.1", [datagram])
        return message in link(net.a, "mute")["reason"] and message in net.a.log.read_text()

    wait_for(reported, "the reason and the log")
    stop(listener)
    assert drops(net.a, counter) > count


def test_a_flood_of_bad_packets_costs_bounded_work(net):
    junk = [b"", DATA + bytes(1000), CONTROL + FORGED_HELLO, CONTROL + b"mp"]
    junk += [CONTROL + b"mp" + bytes([version]) + FORGED_HELLO[3:] for version in range(2, 10)]
    began, before, lines = time.monotonic(), net.a.call("status"), net.a.log.read_text().count("\n")
    routes, downs = prefixes(net.a), link(net.a, "b")["downs"]

    def grown(*reasons):
        return sum(drops(net.a, reason) - before["drops"].get(reason, 0) for reason in reasons)

    floods = [
        send(net.b, "10.0.1.1", junk, repeat="forever"),
        send(net.mute, "10.0.4.1", junk, repeat="forever"),
        send(net.mute, "10.0.4.1", junk, port=4746, repeat="forever"),
    ]
    try:
        wait_for(lambda: min(grown("control_flood"), grown("stranger")) > 20_000, "the flood")
        status = net.a.run(*MPATHD, "status", "--json", "--socket", net.a.socket)
        assert json.loads(status.stdout)["links_up"] == 2
        assert net.a.ping(B, "-c3", "-i0.02", "-W5")
    finally:
        for flood in floods:
            stop(flood)
    # Each flooded link passes 100 a second to Python, after a burst of 0.4 s; `outsider` sends 4.
    examined = grown("control_unauthenticated", "control_malformed", "control_version")
    assert 0 < examined <= 204 * (time.monotonic() - began + 1)
    assert (prefixes(net.a), link(net.a, "b")["downs"]) == (routes, downs)
    assert net.a.log.read_text().count("\n") <= lines + 4


def test_a_missing_route_to_a_peer_is_named_and_the_link_returns_with_it(net):
    route = ("10.0.2.0/24", "dev", "veth2")
    net.a.run("ip", "route", "del", *route)
    wait_for(lambda: "no route to it" in (link(net.a, "c")["reason"] or ""), "the reason")
    net.a.run("ip", "route", "add", *route)
    wait_for(lambda: net.a.ping(C, "-W0.1"), "the link")


@pytest.mark.parametrize("option", ["SO_REUSEADDR", "SO_REUSEPORT"])
def test_no_other_program_can_share_the_port(net, option):
    bind = (
        "import socket; udp = socket.socket(type=socket.SOCK_DGRAM); "
        f"udp.setsockopt(socket.SOL_SOCKET, socket.{option}, 1); udp.bind(('10.0.3.1', 4745))"
    )
    assert "already in use" in net.a.run(sys.executable, "-Sc", bind, check=False).stderr
