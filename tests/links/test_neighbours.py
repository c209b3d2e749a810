import pytest
from mesh_network import Network

from mpathd.links.session import REPLAY_WINDOW, ReplayWindow
from mpathd.routing.mesh import Cookie, Message, Transmit

OTHER = b"o" * 32


def messages(net, node):
    return [event for event in net.events[node] if isinstance(event, Message)]


def test_each_link_agrees_on_its_own_cookie():
    net = Network(["ab", "ab"]).run(0.0021)
    first, second = net.cookies["a", 0], net.cookies["a", 1]
    assert (net.cookies["b", 0], net.cookies["b", 1]) == (first, second)
    assert len({0, first, second}) == 3
    assert net.run(1).converged()
    assert net.meshes["a"].problem(0) is None
    assert not net.meshes["a"].drops


def test_a_restarted_peer_is_back_in_two_round_trips_with_the_whole_database():
    net = Network(["ab", "bc", "cd"]).run(1)
    old = net.cookies["a", 0]
    net.start("a")
    net.run(0.0041)
    assert net.cookies["a", 0] == net.cookies["b", 0] not in (0, old)
    assert net.run(0.03).converged()


@pytest.mark.parametrize("restart", [None, "a", "b"])
def test_everything_replayed_everywhere_is_counted_and_changes_nothing(restart):
    net = Network([])
    net.log = []
    net.connect("a", "b")
    net.connect("a", "b")
    net.start("a")
    net.start("b")
    net.run(1).meshes["a"].send(0, "once", 1, net.now)
    net.service("a")
    net.run(1)
    if restart:
        net.start(restart)
    net.run(1)
    recorded, net.log = net.log, None
    cookies, graph = dict(net.cookies), net.meshes["a"].graph()
    net.events.clear()
    for _, data in recorded:
        for node, tag in cookies:  # its own link, the parallel one, and back to its sender
            before = net.meshes[node].drops.total()
            net.deliver((node, tag), data)
            assert net.meshes[node].drops.total() == before + 1
            net.run(0.01)
    assert net.cookies == cookies
    assert net.meshes["a"].graph() is graph
    assert not net.events


def test_a_fresh_answer_from_a_parallel_link_does_not_take_over():
    net = Network(["ab", "ab"]).run(1)
    a, b = net.meshes["a"], net.meshes["b"]
    a.set_link(0, net.now, up=False, capacity=1e8, mtu=1500)
    a.poll(net.now)
    hello = next(e for e in a.drain() if isinstance(e, Transmit) and e.tag == 0)
    a.set_link(0, net.now, up=True, capacity=1e8, mtu=1500)
    b.set_link(1, net.now, up=False, capacity=1e8, mtu=1500)
    b.receive(1, hello.data, net.now)
    answer = next(e for e in b.drain() if isinstance(e, Transmit) and e.tag == 1)
    a.receive(0, answer.data, net.now)
    assert not any(isinstance(event, Cookie) for event in a.drain())
    assert a.drops == {"replayed": 1}


def test_problems_are_named():
    assert Network(["ab"]).meshes["a"].problem(0).text == "no answer yet"

    net = Network(["ab"], keys={"b": [OTHER]}).run(1)
    assert net.meshes["a"].problem(0).text.startswith("wrong key")
    assert net.meshes["a"].drops == {"unauthenticated": 4}
    assert set(net.cookies.values()) == {0}

    net.start("b", name="x")
    assert net.run(1).meshes["a"].problem(0).text == "peer calls itself 'x', not 'b'"
    assert net.meshes["b"].problem(0).text == "peer expects 'b', not 'x'"

    net.deliver(("a", 0), b"mp\x09" + bytes(60))
    assert net.meshes["a"].problem(0).text == "peer speaks protocol version 9 against our 1"

    net.start("b")
    assert net.run(1).meshes["a"].problem(0) is None
    net.start("b", keys=[OTHER])
    assert net.run(1).meshes["a"].problem(0).text.startswith("wrong key")


def test_messages_arrive_once_and_pad_exactly():
    net = Network(["ab"], duplication=1).run(1)
    net.log = []
    for size in (100, 1472):
        net.meshes["a"].send(0, "mtu", {"size": size}, net.now, pad_to=size)
    net.service("a")
    net.run(1)
    assert [len(data) for _, data in net.log] == [100, 1472]
    assert messages(net, "b") == [Message(0, "mtu", {"size": size}) for size in (100, 1472)]
    for body, pad_to in (("x" * 1150, 0), ("", 1473), ("", 20)):
        with pytest.raises(ValueError, match="limit"):
            net.meshes["a"].send(0, "k", body, net.now, pad_to=pad_to)


def test_a_removed_link_loses_its_cookie_and_returns_with_a_new_one():
    net = Network(["ab"]).run(1)
    old, a = net.cookies["a", 0], net.meshes["a"]
    a.remove_link(0, net.now)
    assert a.drain()[0] == Cookie(0, 0)
    assert list(a.nodes()) == ["a"]
    a.add_link(0, "b", net.now)
    net.service("a")
    assert net.run(1).converged()
    assert net.cookies["a", 0] not in (0, old)


def test_replay_window():
    window = ReplayWindow(10)
    top = 2**63
    counters = [9, 10, 13, 11, 11, top, top - REPLAY_WINDOW, top - REPLAY_WINDOW + 1]
    assert [c for c in counters if window.accept(c)] == [13, 11, top, top - REPLAY_WINDOW + 1]
