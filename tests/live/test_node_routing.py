"""Node-based routing between real daemons: a = (b | c) = d."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families
from rig import MPATHD, Rig, wait_for

from mpathd.daemon.api.metrics import Collector, exposition

LAW = "node-anticipatory"
FILE_BYTES = 5_000_000
D = "10.200.0.4"


@pytest.fixture(scope="module")
def network():
    with Rig() as rig:
        nodes = {name: rig.node(name) for name in "abcd"}
        settings = {
            name: {"addresses": [f"10.200.0.{number}/32"], "controller": LAW, "link": []}
            for number, name in enumerate(nodes, 1)
        }
        cables = {}
        for number, (near, far) in enumerate(["ab", "bd", "ac", "cd"], 1):
            one, two = f"10.0.{number}.1", f"10.0.{number}.2"
            cables[near + far] = rig.connect(nodes[near], f"{one}/24", nodes[far], f"{two}/24")
            shape = {"capacity": "15Mbit", "delay": "2ms"}
            settings[near]["link"].append({"peer": far, "remote": two} | shape)
            settings[far]["link"].append({"peer": near, "remote": one} | shape)
        for name, node in nodes.items():
            node.start_daemon(**settings[name])
        for name, node in nodes.items():
            node.wait_for_paths("a" if name == "d" else "d")
        file = rig.folder / "file"
        file.write_bytes(os.urandom(FILE_BYTES))
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
        yield SimpleNamespace(
            **nodes, nodes=nodes, settings=settings, cables=cables, file=file, digest=digest
        )


@pytest.fixture
def net(network):
    wait_for(lambda: len(hops(network.a)) == len(hops(network.d, "a")) == 2, "both routes")
    yield network
    for node in network.nodes.values():
        assert node.call("status")["failures"] == []
        assert "Traceback" not in node.log.read_text()


def route(node, to="d"):
    return next((row for row in node.call("routes")["routes"] if row["node"] == to), None)


def hops(node, to="d"):
    return {hop["link"]: hop for hop in (route(node, to) or {"next_hops": []})["next_hops"]}


def split(node, to="d"):
    return {link: hop["share"] for link, hop in hops(node, to).items() if hop["share"]}


def link(node, name):
    return next(row for row in node.call("links")["links"] if row["name"] == name)


def paths(node):
    return [path for path in node.call("paths")["paths"] if path["to"] == "d"]


def use(controller, *nodes):
    for node in nodes:
        node.call("set", settings={"controller": controller})


def cli(node, command):
    return node.run(*MPATHD, command, "--socket", node.socket).stdout


@pytest.fixture
def transfer(net):
    """The hash, to come, of a file that is now on its way from a to d, partly through b."""
    before = link(net.b, "d")["tx_bytes"]
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(net.a.send_file, net.file, net.d, D)
        wait_for(lambda: link(net.b, "d")["tx_bytes"] > before + 200_000, "traffic through b")
        assert not future.done()
        yield future


def test_two_routes_deliver_clearly_more_than_one_can(net):
    net.a.call("set", settings={f"link.{peer}.capacity": "4Mbit" for peer in "bc"})
    try:
        assert net.a.iperf(net.d, D, 3, "--omit", 2, "--parallel", 4) > 1.3 * 4e6
    finally:
        net.a.call("reload")


def test_a_transfer_survives_the_loss_of_a_link_in_use(net, transfer):
    net.b.run("ip", "link", "set", net.cables["bd"], "down")
    try:
        wait_for(lambda: split(net.a) == {"c": pytest.approx(1)}, "a to send all through c")
        assert transfer.result() == net.digest
        wait_for(lambda: split(net.b) == {"a": pytest.approx(1)}, "b to go the long way round")
        wait_for(lambda: net.b.ping(D), "an answer the long way round")
    finally:
        net.b.run("ip", "link", "set", net.cables["bd"], "up")
    wait_for(lambda: "d" in hops(net.b), "the link to return")
    assert all(node.call("status")["drops"]["hop_limit"] == 0 for node in net.nodes.values())


def test_the_mode_changes_under_traffic(net, transfer):
    use("pool", *net.nodes.values())
    try:
        wait_for(lambda: sum(p["delivered_bytes"] for p in paths(net.a)) > 200_000, "tagged data")
        assert sorted("".join(path["nodes"]) for path in paths(net.a)) == ["abd", "acd"]
        assert net.a.call("sample")["routes"] == []
    finally:
        use(LAW, *net.nodes.values())
    assert transfer.result() == net.digest
    (path,) = paths(net.a)
    assert path["routed"] and path["sent_bytes"] > 0 and path["rtt_s"] > 0


def test_ospf_splits_equally_by_cost_among_the_nodes_that_run_it(net):
    use("ospf", *net.nodes.values())
    try:
        wait_for(lambda: split(net.a) == {"b": 0.5, "c": 0.5}, "equal splits")
        before = [link(net.a, peer)["tx_bytes"] for peer in "bc"]
        assert net.a.send_file(net.file, net.d, D) == net.digest
        b, c = (link(net.a, x)["tx_bytes"] - n for x, n in zip("bc", before, strict=True))
        assert b == pytest.approx(c, rel=0.05)

        net.b.call("set", settings={"link.d.cost": "10"})
        wait_for(lambda: split(net.a) == {"c": 1}, "a to learn b's cost")
        wait_for(lambda: split(net.b) == {"a": 1}, "b to go the long way round")
        assert split(net.d, "a") == {"b": 0.5, "c": 0.5}

        use("pool", net.c)
        wait_for(lambda: split(net.a) == {"b": 1}, "a to avoid the node that would not forward")
        assert any("by least cost" in text for text in net.a.call("status")["warnings"])
        wait_for(lambda: net.a.ping(D), "an answer over the dear link")
    finally:
        for node in net.nodes.values():
            node.call("reload")


def test_a_transit_node_restarts(net, transfer):
    net.b.daemon.kill()
    net.b.daemon.wait()
    net.b.start_daemon(**net.settings["b"])
    assert transfer.result() == net.digest
    net.b.wait_for_paths("d")
    wait_for(lambda: "b" in hops(net.a), "a to hear of d from b again")
    wait_for(lambda: net.b.ping(D), "an answer to the restarted node")


def test_a_neighbour_in_the_other_mode_is_reported_and_avoided(net):
    use("pool", net.b)
    try:
        wait_for(lambda: list(hops(net.a)) == ["c"] and link(net.a, "b")["reason"], "b to be left")
        reason = link(net.a, "b")["reason"]
        assert "routes over paths ('pool')" in reason and LAW in reason
        assert any(reason in warning for warning in net.a.call("status")["warnings"])
        assert reason in net.a.log.read_text()
        assert "routes node by node" in link(net.b, "a")["reason"]
        wait_for(lambda: not hops(net.a, "b"), "b to be withdrawn")
        (path,) = (path for path in net.a.call("paths")["paths"] if path["to"] == "b")
        assert path["state"] == "down" and "'b' runs 'pool'" in path["reason"]
        assert route(net.a, "b")["reason"] == path["reason"]
        wait_for(lambda: net.a.ping(D), "an answer through c")
    finally:
        use(LAW, net.b)
    wait_for(lambda: link(net.a, "b")["reason"] is None, "the report to end")


def test_the_table_and_the_metrics_show_each_next_hop(net):
    assert sum(split(net.a).values()) == pytest.approx(1)
    assert {"Split", "Price", "Blocked"} <= set(cli(net.a, "routes").split())
    report = {"status": net.a.call("status")} | net.a.call("sample") | net.a.call("routes")
    series = {
        (sample.name, sample.labels["link"])
        for family in text_string_to_metric_families(exposition(Collector(report)).decode())
        for sample in family.samples
        if sample.name.startswith("mpathd_next_hop") and sample.labels["to"] == "d"
    }
    names = "share_ratio", "price", "blocked"
    assert series == {(f"mpathd_next_hop_{name}", link) for name in names for link in "bc"}
