import json

import networkx as nx
import pytest
from vector_network import GAINS, Network

from mpathd.routing.vector.messages import Row
from mpathd.routing.vector.route import Route
from mpathd.routing.vector.router import MAX_DESTINATIONS, REFRESH, Gains, Router

FOUR = [(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)]


def offer(dest="d", price=0.0, improper=0, height=0, distance=0):
    return list(Row(dest, price, improper, 1, height, distance, 0, 0))


def fork(gains=GAINS, **second):
    """A router that reaches d directly over link 1, and is offered a detour over link 2."""
    router = Router("a", gains)
    for tag, row in (1, offer()), (2, offer(height=1, distance=1, **second)):
        router.link_up(tag, 0)
        router.receive(tag, [1, 2, [], [row]], 0)
    return router


def detour(router):
    return router.next_hops("d")[1]


def test_the_step_follows_equation_35_and_scales_with_time():
    router = fork()
    router.step(0, {1: 0.02})
    first = 0.25 * (0.02 + 15 * 0.02) / 2
    assert detour(router).share == pytest.approx(first)
    router.step(0.02, {1: 0.02})
    assert detour(router).share == pytest.approx(first + 2 * 0.25 * 0.02 / 2)
    assert router.price("d") == pytest.approx(0.02 * (1 - detour(router).share))


def test_an_improper_neighbour_is_blocked_only_while_it_has_no_share():
    router = fork(improper=1)
    router.step(0, {1: 0.02})
    assert detour(router) == (2, 0, 0, True)
    router.receive(2, [1, 3, [], [offer(height=1)]], 0)
    router.step(0.01, {1: 0.02})
    share = detour(router).share
    router.receive(2, [1, 4, [], [offer(height=1, improper=1)]], 0.01)
    router.step(0.02, {1: 0.02})
    assert detour(router).share > share > 0 and not detour(router).blocked
    assert last_row(router).improper


def last_row(router):
    return [Row(*row) for _, body in router.drain()[0] for row in body[3] if row[0] == "d"][-1]


def test_a_share_towards_a_dearer_node_is_announced_as_improper():
    router = fork(Gains(0.25, 0, 0.01))
    router.step(0, {1: 0.4})
    assert not last_row(router).improper
    router.receive(2, [1, 3, [], [offer(price=0.41, height=1)]], 0)
    router.step(0.01, {1: 0.4})
    assert last_row(router).improper


def test_ranks_allow_the_four_node_reversals_again_and_again():
    net = Network(FOUR, gains=Gains(1, 0, 0.01))
    net.run(1)
    for _ in range(5):
        for dear, users in ({0}, {0: {1, 2}}), ({1, 2}, {1: {0}, 2: {0}}):
            for node in range(3):
                net.set_prices(node, {3: 0.2 * (node in dear)})
            net.run(0.6)
            for node in range(3):
                assert set(net.split(node, 3)) == users.get(node, {3})


def test_a_long_chain_turns_round():
    net = Network(list(nx.cycle_graph(8).edges), gains=Gains(1, 0, 0.01))
    net.run(1)
    for dear, way in (1, 1), (7, -1), (1, 1):
        for node in 1, 7:
            net.set_prices(node, {0: 0.5 * (node == dear)})
        net.run(2)
        assert all(net.split(n, 0) == {(n + way) % 8: 1} for n in range(1, 8))


def test_a_route_is_back_two_round_trips_after_a_failure_and_returns_with_the_link():
    net = Network(list(nx.cycle_graph(6).edges))
    net.run(1)
    net.cut(0, 1)
    net.run(2 * 2 * 5 * net.delay)
    assert net.split(1, 0) == {2: 1}
    net.connect(0, 1)
    net.run(0.2)
    assert net.split(1, 0) == {0: 1}


def test_an_idle_network_only_refreshes():
    net = Network(FOUR)
    net.run(5)
    net.sent = net.wakeups = 0
    net.run(REFRESH)
    assert net.sent == 2 * 2 * len(FOUR)  # a table and its acknowledgement, each way
    assert net.wakeups <= 3 * 4


def test_a_step_sends_one_message_to_each_neighbour():
    net = Network(FOUR)
    net.run(1)
    net.sent = 0
    for step in range(100):
        for node in net.routers:
            net.set_prices(node, dict.fromkeys(net.routers, 0.01 + step * 1e-4))
        net.run(GAINS.period)
    assert net.sent == 100 * 2 * len(FOUR)


@pytest.mark.parametrize("stem", ["n", "\U0001f600" * 60])
def test_table_and_messages_are_bounded_and_a_step_skips_what_is_at_rest(stem, monkeypatch):
    router = fork()
    for n in range(MAX_DESTINATIONS + 9):
        router.receive(2, [1, 3 + n, [], [offer(f"{stem}{n}")]], 0)
    assert len(router.destinations()) == MAX_DESTINATIONS
    assert router.drops == {"table_full": 10}
    assert max(len(json.dumps(body)) for _, body in router.drain()[0]) < 1000
    visited = []
    monkeypatch.setattr(Route, "step", lambda route, *_: visited.append(route.dest))
    router.step(0, {1: 0.01})
    assert visited == ["d"]


def test_a_late_announcement_does_not_undo_a_withdrawal():
    router = Router("a", GAINS)
    router.link_up(1, 0)
    router.receive(1, [1, 5, [], [offer(price=None)]], 0)
    router.receive(1, [1, 4, [], [offer()]], 0)
    assert router.destinations() == []


@pytest.mark.parametrize(
    "bad",
    [None, {}, "text", [], [1, 9, [], 3], [1, 9, [[]], []], [True, 9, [], []]]
    + [
        [1, 9, [], [offer("e"), row]]
        for row in [[], offer(""), offer(7), offer("x" * 65), offer(height=-1), offer(height=0.5)]
        + [offer(price=price) for price in (-1, "1", float("nan"), float("inf"), 10**400)]
    ],
)
def test_a_malformed_message_is_counted_and_changes_nothing(bad):
    router = fork()
    router.receive(1, bad, 0)
    assert router.drops == {"malformed": 1}
    assert router.destinations() == ["d"]
