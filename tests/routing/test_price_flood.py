"""Price advertisements: what they cost, that they arrive, and that they end."""

import random
from collections import Counter

import networkx as nx
import pytest

from mpathd.routing.price_flood import LIFE, PriceFlood
from mpathd.routing.prices import Advertiser
from mpathd.wire import adverts, control
from mpathd.wire.adverts import Advert, LinkPrice
from mpathd.wire.constants import MAX_LINKS
from mpathd.wire.names import name_id

STEP = 0.05
DEAR = {0: LinkPrice(2.0**-24, True)}


class Mesh:
    """A link's tag at one end is the number of the node at the other."""

    def __init__(self, graph, loss=0.0, capacity=10e6):
        self.now, self.bits, self.loss, self.draw = 0.0, Counter(), loss, random.Random(1)
        self.nodes = {n: PriceFlood(name_id(str(n)), 65530) for n in graph}
        for n, node in self.nodes.items():
            node.set_links(dict.fromkeys(graph[n], capacity))

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            sent = [(n, *item) for n, node in self.nodes.items() for item in node.poll(self.now)]
            for n, peer, text in sent:
                message = control.encode_message(adverts.KIND, [2**32 - 1, text])
                self.bits[n, peer] += 8 * (48 + 12 + control.OVERHEAD + len(message))
                if self.draw.random() >= self.loss and peer in self.nodes:
                    self.nodes[peer].receive(n, text, self.now)

    def knows(self, origin, prices):
        return all(node.table.at(str(origin)) == prices for node in self.nodes.values())


@pytest.mark.long
def test_100_nodes_whose_prices_never_rest_take_under_half_a_percent_of_10_mbit():
    graph = nx.random_regular_graph(4, 100, seed=1)
    mesh = Mesh(graph)
    for turn in range(60):
        if turn == 20:
            mesh.bits.clear()
        for node in mesh.nodes.values():
            node.publish(dict.fromkeys(range(4), LinkPrice(turn + 1, True)), mesh.now)
        mesh.run(0.2)
    assert 0 < max(mesh.bits.values()) / 8 < 0.005 * 10e6
    ages = [60 - node.table.at("0")[0].price for node in mesh.nodes.values()]
    assert 0.2 * max(ages) < 4


def test_a_slow_link_keeps_to_its_share_too():
    mesh = Mesh(nx.path_graph(2), capacity=64e3)
    for turn in range(1000):
        mesh.nodes[0].publish({0: LinkPrice(turn + 1, False)}, mesh.now)
        mesh.run(0.2)
    assert mesh.bits[0, 1] / 200 == pytest.approx(0.004 * 64e3, rel=0.05)


def test_news_crosses_a_quiet_mesh_at_once_and_an_idle_one_falls_silent():
    mesh = Mesh(nx.cycle_graph(10))
    mesh.nodes[0].publish(DEAR, mesh.now)
    mesh.run(6 * STEP)
    assert mesh.knows(0, DEAR)
    mesh.nodes[0].publish({}, mesh.now)
    mesh.run(1)
    assert mesh.knows(0, {})
    mesh.bits.clear()
    mesh.run(LIFE)
    assert not mesh.bits and all(node.deadline == float("inf") for node in mesh.nodes.values())


def test_refreshes_make_up_for_loss_as_the_sequence_wraps():
    mesh = Mesh(nx.complete_graph(5), loss=0.4)
    mesh.nodes[0].publish({1: LinkPrice(1.0, False)}, mesh.now)
    mesh.run(9)
    mesh.nodes[0].publish(DEAR, mesh.now)
    mesh.run(6)
    assert mesh.knows(0, DEAR)


def test_a_dead_nodes_prices_expire_and_a_restarted_one_is_heard_again():
    mesh = Mesh(nx.cycle_graph(4))
    mesh.nodes[0].publish(DEAR, mesh.now)
    mesh.run(1)
    del mesh.nodes[0]
    mesh.run(LIFE)
    assert mesh.knows(0, {})
    mesh.nodes[0] = PriceFlood(name_id("0"), 60000)
    mesh.nodes[0].set_links({1: 1e7})
    mesh.nodes[0].publish(DEAR, mesh.now)
    mesh.run(1)
    assert mesh.knows(0, DEAR)


def test_the_largest_advertisement_fits_a_message_and_keeps_its_prices():
    prices = {tag: LinkPrice(10.0 ** (tag / 5 - 25), tag % 2 == 0) for tag in range(MAX_LINKS)}
    text = adverts.encode([Advert(1, 2, 0.0, prices)])
    control.encode_message(adverts.KIND, [2**32 - 1, text])
    (back,) = adverts.decode(text)
    for tag, (price, full) in prices.items():
        assert back.prices[tag] == (pytest.approx(price, rel=0.004, abs=0), full)


@pytest.mark.parametrize("text", ["é", "AAAAAQACAAE=", "AAAAAQACAAEAf4A=", "AAAAAQACAAH/AAA="])
def test_a_bad_batch_is_rejected(text):
    with pytest.raises(control.Rejected):
        adverts.decode(text)


def test_a_steady_price_is_told_until_it_has_settled_and_a_free_link_never():
    advertiser, told = Advertiser(), []
    for step in range(200):
        advertiser.observe(0, 5.0, 0.99, 0.02)
        advertiser.observe(1, 0.0, 0.5, 0.02)
        if (news := advertiser.news(step * 0.02)) is not None:
            told.append((step * 0.02, news))
    assert told[-1][0] < 1 and told[-1][1] == {0: (pytest.approx(5, rel=0.05), True)}
    advertiser.forget(0)
    assert advertiser.news(10.0) == {} and advertiser.news(20.0) is None


@pytest.mark.parametrize("sequence", [100, 30000, 40000, 65000])
def test_a_node_that_restarts_is_believed_at_once(sequence):
    mesh = Mesh(nx.path_graph(4))
    mesh.nodes[0].publish(DEAR, mesh.now)
    mesh.run(1)
    mesh.nodes[0], dearer = PriceFlood(name_id("0"), sequence), {0: LinkPrice(1.0, True)}
    mesh.nodes[0].set_links({1: 10e6})
    mesh.nodes[0].publish(dearer, mesh.now)
    mesh.run(4 * STEP)
    assert mesh.knows(0, dearer)
