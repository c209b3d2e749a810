"""Backup links in the graph, and what the mesh spares them."""

from mesh_network import Network

from mpathd.routing.mesh import Mesh


class WithBackup(Network):
    """The last wire is a backup."""

    def judge(self, wire):
        one, other = (self.cookies[end] for end in wire.ends)
        up = not wire.cut and one == other != 0
        for node, tag in wire.ends:
            backup = wire is self.wires[-1]
            self.meshes[node].set_link(tag, self.now, up=up, capacity=1e8, mtu=1500, backup=backup)
            self.service(node)


def hops(mesh: Mesh, to):
    return [[edge.target for edge in path] for path in mesh.graph().best_paths(mesh.name, to, 8)]


def triangle():
    net = WithBackup([("x", "a"), ("a", "b"), ("b", "c"), ("a", "c")])
    net.run(2)
    return net


def test_a_backup_is_used_only_while_there_is_no_other_way():
    net = triangle()
    x, a, c = (net.meshes[name] for name in "xac")
    assert hops(x, "c") == [["a", "b", "c"]] and a.dormant(2) and c.dormant(1)
    net.cut(2)
    net.run(0.2)
    assert hops(x, "c") == [["a", "c"]] and hops(c, "b") == [["a", "b"]]
    assert not a.dormant(2) and not c.dormant(1)
    net.cut(2, False)
    net.run(1)
    assert hops(x, "c") == [["a", "b", "c"]] and a.dormant(2) and c.dormant(1)


def test_news_waits_at_a_dormant_link_until_it_is_needed():
    net = triangle()
    net.log = []
    net.announce("x", ["10.1.0.0/16"])
    net.run(5)
    assert net.log and not [end for end, _ in net.log if end in net.wires[-1].ends]
    net.cut(2)
    net.announce("x", ["10.2.0.0/16"])
    net.run(0.5)
    assert net.meshes["c"].nodes()["x"].prefixes == ["10.2.0.0/16"]


def test_a_dormant_link_that_is_down_says_hello_seldom():
    net = triangle()
    net.cut(3)
    net.run(1)
    before = net.sent
    net.run(100)
    assert net.sent - before == 20
