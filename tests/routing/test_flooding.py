import pytest
from mesh_network import DETECTION, Network, ring

from mpathd.links.stream import WINDOW
from mpathd.routing.linkstate import database
from mpathd.routing.linkstate.flooding import FORGET_AFTER
from mpathd.routing.mesh import Changed, NodeInfo, Transmit
from mpathd.wire.control import MAX_DATAGRAM

PREFIXES = [f"2001:db8:ffff:ffff:ffff:ffff:{index:x}:0/112" for index in range(1000)]


def origins(net, node):
    return {origin for origin, _ in net.meshes[node]._state.database.records}


def test_a_failure_spreads_at_wire_speed_in_messages_proportional_to_links():
    net = Network(ring(40, 20)).run(2)
    before = net.sent
    net.cut(0)
    assert net.run(DETECTION + 0.012).converged()
    net.run(0.1)
    # Two records, each crossing a link at most once each way and acknowledged.
    assert net.sent - before <= 8 * len(net.wires)


def test_a_one_way_failure_removes_both_directions_of_that_link_only():
    net = Network(["ab", "ab", "bc"]).run(1)
    net.meshes["a"].set_link(0, net.now, up=False, capacity=1e8, mtu=1500)
    net.meshes["b"].set_link(1, net.now, up=True, capacity=5e7, mtu=1300, degraded=True)
    net.service("a")
    net.service("b")
    assert net.run(0.1).meshes["c"].graph().edges[:2] == (
        ("a", "b", 1, 1e8, 1300, True, None),
        ("b", "a", 1, 5e7, 1300, True, None),
    )
    assert len(net.view("c")) == 4


def test_an_idle_mesh_is_silent():
    net = Network(ring(4)).run(5)
    before = net.sent
    net.polls.clear()
    net.run(120)
    assert net.sent == before
    assert set(net.polls.values()) == {2}


def test_notes_change_no_topology_and_die_with_a_restart():
    net = Network(["ab", "bc"]).run(1)
    graph = net.meshes["c"].graph()
    for value in range(20):
        net.events.clear()
        net.announce("a", notes={"price": value})
        assert net.run(0.01).events["c"] == [Changed(topology=False)]
    assert net.meshes["c"].graph() is graph
    assert net.meshes["c"].nodes()["a"] == NodeInfo([], [], "pool", "path", {"price": 19})
    net.start("a", prefixes=["10.0.0.0/8"])
    assert net.run(0.1).meshes["c"].nodes()["a"] == NodeInfo([], ["10.0.0.0/8"], "pool", "path", {})


def test_a_bad_announcement_changes_nothing():
    net = Network(["ab"]).run(1)
    for prefixes, notes in ((["nonsense"], {"a": 1}), (["10.0.0.0/8"], {"a": "x" * 300_000})):
        with pytest.raises(ValueError, match="network|limit"):
            net.announce("a", prefixes, notes)
        assert net.meshes["a"].nodes()["a"] == NodeInfo([], [], "pool", "path", {})


def test_long_names_and_1000_prefixes_fit_in_small_datagrams():
    hub, far = "\U0001f30d" * 64, "\U0001f30e" * 64
    net = Network([(hub, far), (far, "c")], loss=0.05)
    net.log = []
    net.announce(hub, PREFIXES)
    assert net.run(3).meshes["c"].nodes()[hub].prefixes == PREFIXES
    assert max(len(data) for _, data in net.log) == MAX_DATAGRAM


@pytest.mark.long
def test_250_links_are_advertised():
    leaves = [f"leaf{index}" for index in range(250)]
    net = Network([("hub", leaf) for leaf in leaves]).run(1)
    assert net.view("leaf7") == net.truth("leaf7")


def test_a_large_record_leaves_one_window_at_a_time():
    net = Network(["ab"]).run(1)
    a = net.meshes["a"]
    a.announce(net.now, prefixes=PREFIXES, controller="pool", mode="path", notes={})
    assert sum(isinstance(event, Transmit) for event in a.drain()) == WINDOW
    net.service("a")  # that window was lost
    assert net.run(1).meshes["b"].nodes()["a"].prefixes == PREFIXES


@pytest.mark.parametrize("outage", [FORGET_AFTER + 45, FORGET_AFTER + 100, 2 * FORGET_AFTER])
def test_lost_nodes_are_forgotten_and_learned_again(outage):
    net = Network(["ab", "bc", "cd", "de"])
    net.announce("e", ["10.5.0.0/16"])
    net.run(30).start("c")  # its sweeps now fall between the others'
    net.run(1).cut(2)
    assert list(net.run(1).meshes["a"].nodes()) == ["a", "b", "c"]
    assert origins(net, "a") == set("abcde")
    net.run(outage)
    if outage > FORGET_AFTER + 60:
        assert origins(net, "a") == origins(net, "c") == set("abc")
    net.cut(2, False)
    assert net.run(3).converged()
    assert net.meshes["a"].nodes()["e"].prefixes == ["10.5.0.0/16"]


def test_two_nodes_with_one_name_warn_and_do_not_storm():
    net = Network(["ab", "bc", "cd"])
    net.ports["c"][1] = "a"
    net.start("c")
    net.start("d", name="a")
    before = net.run(5).sent
    net.run(60)
    assert net.sent - before < 1000
    for node in "ad":
        assert "also called 'a'" in net.meshes[node].warnings()[0]


def test_a_full_database_refuses_and_says_so(monkeypatch):
    monkeypatch.setattr(database, "MAX_RECORDS", 6)
    mesh = Network(ring(8)).run(1).meshes["n0"]
    assert len(mesh._state.database.records) <= 7  # its own records are always kept
    assert mesh.drops["database_full"] > 0
    assert "full" in mesh.warnings()[0]
