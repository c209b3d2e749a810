"""Real daemons, started from node files, as a user would run them."""

import json
import signal
import sys
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families
from real_tcp import send_intact, send_over
from rig import MPATHD, PATIENCE, Rig, wait_for

from mpathd.wire.control import Envelope, Kind, seal

NARROW = 4e6  # bit/s, which any host can carry
# Short headers, with no cookie.
DATA, CONTROL = b"\x31" + bytes(11), b"\x35" + bytes(11)
HELLO_UNDER_ANOTHER_KEY = seal(bytes(32), Envelope(Kind.HELLO, bytes(8), 1, bytes(80)))
SCRAPE = """
import http.client
connection = http.client.HTTPConnection("127.0.0.1", 9745)
connection.request("GET", "/metrics")
print(connection.getresponse().read().decode())
"""
SEND = """
import socket, sys
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.bind(("", int(sys.argv[1])))
for data in sys.argv[3:]:
    udp.sendto(bytes.fromhex(data), (sys.argv[2], 4745))
"""


def inside(name, version=4):
    number = "abcd".index(name) + 1
    return f"10.200.0.{number}" if version == 4 else f"fd00::{number}"


@pytest.fixture(scope="module")
def net():
    """host - a = (b | c) = d, over IPv4 through b and IPv6 through c, in the clear.

    b and c have no offloads. `stranger` is a neighbour in a's file that runs no daemon.
    """
    with Rig() as rig:
        nodes = {name: rig.node(name) for name in [*"abcd", "host", "stranger"]}
        links = {name: [] for name in nodes}
        for near, far, stem, length in [
            ("a", "b", "10.0.1.", 24),
            ("b", "d", "10.0.2.", 24),
            ("a", "c", "fd03::", 64),
            ("c", "d", "fd04::", 64),
            ("a", "stranger", "10.0.5.", 24),
        ]:
            rig.connect(nodes[near], f"{stem}1/{length}", nodes[far], f"{stem}2/{length}")
            both = {"capacity": "60Mbit", "encrypt": "b" in (near, far)}
            links[near].append({"peer": far, "remote": f"{stem}2"} | both)
            links[far].append({"peer": near, "remote": f"{stem}1"} | both)
        rig.connect(nodes["a"], "192.168.7.1/24", nodes["host"], "192.168.7.2/24")
        nodes["host"].run("ip", "route", "add", "default", "via", "192.168.7.1")
        nodes["a"].sysctl("ipv4/ip_forward", 1)
        for name in "abcd":
            nodes[name].start_daemon(
                addresses=[f"{inside(name)}/32", f"{inside(name, 6)}/128"],
                prefixes=["192.168.7.0/24"] if name == "a" else [],
                offloads=name in "ad",
                link=links[name],
            )
        for source in "abcd":
            for target in "abcd".replace(source, ""):
                nodes[source].wait_for_paths(target, 2)
        yield SimpleNamespace(**nodes, nodes=nodes, rig=rig)
        for name in "abcd":
            assert nodes[name].daemon.poll() is None, nodes[name].log.read_text()
            assert "Traceback" not in nodes[name].log.read_text()


def links(node):
    return {link["name"]: link for link in node.call("links")["links"]}


def network_state(node):
    commands = ("-br link", "-br address", "-4 route show table all", "-6 route show table all")
    return [node.run("ip", *command.split()).stdout for command in commands]


@pytest.fixture
def narrow(net):
    """The first link of each path from a to d and from b to c is then its bottleneck."""
    for source, peers in ("a", "bc"), ("b", "ad"):
        edits = {f"link.{peer}.capacity": f"{NARROW / 1e6:g}Mbit" for peer in peers}
        net.nodes[source].call("set", settings=edits)
    yield
    for name in "abcd":
        net.nodes[name].call("reload")


@pytest.mark.long
@pytest.mark.usefixtures("narrow")
def test_two_paths_deliver_clearly_more_than_one(net):
    two = net.a.iperf(net.d, inside("d"), 3, "--omit", 1)
    net.a.call("set", settings={"controller": "shortest"})
    one = net.a.iperf(net.d, inside("d"), 3, "--omit", 1)
    assert one > 0.7 * NARROW
    assert two > 1.5 * max(one, 0.9 * NARROW)  # headers take a tenth


@pytest.mark.long
@pytest.mark.usefixtures("narrow")
def test_two_routes_chosen_node_by_node_deliver_clearly_more_than_one_can(net):
    for name in "abcd":
        net.nodes[name].call("set", settings={"controller": "node-anticipatory"})
    assert net.a.iperf(net.d, inside("d"), 3, "--omit", 2, "--parallel", 4) > 1.3 * NARROW


@pytest.mark.usefixtures("narrow")
@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("source", "target"), ["ad", "bc"], ids=["offloads", "no-offloads"])
def test_a_file_keeps_its_hash_over_two_paths(net, source, target, version):
    sender, receiver = net.nodes[source], net.nodes[target]
    assert sender.call("status")["offloads"]["tso"] == (source == "a")
    send_over({"a": "bc", "b": "ad"}[source], sender, receiver, inside(target, version))


@pytest.mark.parametrize(("source", "target", "version"), [("a", "b", 6), ("c", "d", 4)])
def test_a_file_keeps_its_hash_with_offloads_at_one_end(net, source, target, version):
    send_intact(net.nodes[source], net.nodes[target], inside(target, version))


@pytest.mark.parametrize(("version", "headers"), [(4, 28), (6, 48)])
def test_packets_of_the_full_mtu_arrive(net, version, headers):
    size = net.a.call("status")["mtu"] - headers
    for target in "bcd":
        net.a.wait_for_reply(inside(target, version), "-Mdo", "-s", size)


def test_a_host_behind_a_gateway_sends_and_receives(net):
    send_intact(net.host, net.d, inside("d"))
    send_intact(net.d, net.host, "192.168.7.2")


@pytest.mark.parametrize(
    ("query", "text"),
    [
        ("status", "2 of 3 up"),
        ("links", "fd03::2"),
        ("paths", "a > c > d"),
        ("flows", "pool"),
        ("routes", "fd00::4/128"),
    ],
)
def test_a_query_as_a_table(net, query, text):
    wait_for(lambda: text in net.a.cli(query).stdout, text)


def test_set_changes_all_or_nothing(net):
    a = net.a
    assert "changed" in a.cli("set", "controller=ecmp", "link.b.capacity=20Mbit").stdout
    refused = a.cli("set", "controller=shortest", "link.b.capacity=fast", check=False)
    assert refused.returncode == 2 and "fast" in refused.stderr
    status = json.loads(a.cli("status", "--json").stdout)
    assert (status["controller"], links(a)["b"]["capacity_bps"]) == ("ecmp", 20e6)
    a.call("reload")


def test_metrics_agree_with_the_control_socket(net):
    net.a.wait_for_paths("d", 2)
    before = links(net.a)["b"]["tx_bytes"]
    text = net.a.run(sys.executable, "-Sc", SCRAPE).stdout
    rows = [row for family in text_string_to_metric_families(text) for row in family.samples]
    assert len({(row.name, *row.labels.items()) for row in rows}) == len(rows)
    of_b = {row.name: row.value for row in rows if row.labels == {"link": "b", "peer": "b"}}
    assert before <= of_b["mpathd_link_sent_bytes_total"] <= links(net.a)["b"]["tx_bytes"]
    assert of_b["mpathd_link_capacity_bytes_per_second"] == 60e6 / 8
    assert of_b["mpathd_link_queue_delay_seconds"] >= 0
    assert sum(row.name == "mpathd_path_up" and row.labels["to"] == "d" for row in rows) == 2


@pytest.mark.parametrize(
    ("port", "datagrams", "reason"),
    [
        (4745, [b"", DATA[:5], DATA + bytes(2000)], "malformed"),
        (4745, [b"\xf1" + DATA[1:]], "version"),
        (4745, [DATA + bytes(100)], "cookie"),
        (4745, [CONTROL + b"mp"], "control_malformed"),
        (4745, [CONTROL + HELLO_UNDER_ANOTHER_KEY], "control_unauthenticated"),
        (4746, [DATA + bytes(100), CONTROL], "stranger"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_datagrams_are_dropped_and_counted(net, port, datagrams, reason):
    def counted():
        return net.a.call("status")["drops"].get(reason, 0)

    before = counted()
    net.stranger.run(sys.executable, "-Sc", SEND, port, "10.0.5.1", *(d.hex() for d in datagrams))
    wait_for(lambda: counted() >= before + len(datagrams), f"drops named {reason}")
    assert links(net.a)["stranger"]["state"] == "down"
    net.a.wait_for_reply(inside("d"))


def test_a_missing_capability_is_named(net):
    dropped = ("setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin")
    result = net.host.run(*dropped, *MPATHD, "run", "-c", net.a.config, check=False)
    assert result.returncode == 1
    assert "CAP_NET_ADMIN" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(("where", "message"), [("a", "4745"), ("host", "already running")])
def test_a_second_start_leaves_the_first_alone(net, where, message):
    result = net.nodes[where].run(*MPATHD, "run", "-c", net.a.config, check=False)
    assert result.returncode == 1
    assert message in result.stderr and "Traceback" not in result.stderr
    assert net.a.call("status")["pid"] == net.a.daemon.pid
    net.a.wait_for_reply(inside("d"))


def test_a_stop_undoes_everything_also_after_a_crash_and_a_restart_works(net):
    x, y = net.rig.node("x"), net.rig.node("y")
    net.rig.connect(x, "10.0.9.1/24", y, "10.0.9.2/24")
    wait_for(lambda: "fe80" in x.run("ip", "-6", "address", "show", "-tentative").stdout, "DAD")
    before = network_state(x)
    y.start_daemon(
        addresses=["10.201.0.2/32", "fd01::2/128"], link=[{"peer": "x", "remote": "10.0.9.1"}]
    )
    for ending in signal.SIGKILL, signal.SIGTERM, signal.SIGINT:
        x.start_daemon(
            addresses=["10.201.0.1/32", "fd01::1/128"], link=[{"peer": "y", "remote": "10.0.9.2"}]
        )
        x.wait_for_paths("y")
        x.wait_for_reply("10.201.0.2")
        x.daemon.send_signal(ending)
        killed = ending == signal.SIGKILL
        assert x.daemon.wait(PATIENCE) == (-ending if killed else 0), x.log.read_text()
        assert (network_state(x) == before) != killed
        assert x.socket.exists() == killed
    assert "Traceback" not in x.log.read_text()
