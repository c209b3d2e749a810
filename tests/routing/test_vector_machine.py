"""The distance vector under any order of faults. The network looks for a loop after every event."""

import math

import networkx as nx
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from vector_network import Network

from mpathd.routing.vector.messages import MAX_PRICE
from mpathd.routing.vector.router import HOLD, Gains

PICKS = st.integers(0, 59)
MOMENTS = st.sampled_from([0, 0.01, 0.06, 0.3, 1])
PRICES = st.sampled_from([0, 0, 1e-12, 0.001, 0.1, 1e6, -1, math.inf, math.nan])


class Routers(RuleBasedStateMachine):
    net = None

    @initialize(
        parents=st.lists(PICKS, min_size=1, max_size=4),
        chords=st.lists(st.tuples(PICKS, PICKS), max_size=5),
        seed=st.integers(0, 999),
    )
    def start(self, parents, chords, seed):
        self.size = size = len(parents) + 1
        graph = nx.Graph((pick % n, n) for n, pick in enumerate(parents, 1))
        graph.add_edges_from((a % size, b % size) for a, b in chords if a % size != b % size)
        self.edges = list(graph.edges)
        self.net = Network(self.edges, seed, Gains(1, 15, 0.05))

    def edge(self, pick):
        return self.edges[pick % len(self.edges)]

    @rule(
        loss=st.sampled_from([0, 0.3, 0.7, 1]),
        copies=st.sampled_from([0, 0.5]),
        jitter=st.sampled_from([0, 0.3, 3]),
        lag=st.sampled_from([0, 0.3]),
        then=MOMENTS,
    )
    def change_weather(self, loss, copies, jitter, lag, then):
        self.net.loss, self.net.copies, self.net.jitter, self.net.lag = loss, copies, jitter, lag
        self.net.run(then)

    @rule(edge=PICKS, cut=st.booleans(), then=MOMENTS)
    def change_link(self, edge, cut, then):
        (self.net.cut if cut else self.net.connect)(*self.edge(edge))
        self.net.run(then)

    @rule(edge=PICKS, way=st.sampled_from([1, -1]), then=MOMENTS)
    def bounce(self, edge, way, then):
        self.net.bounce(*self.edge(edge)[::way])
        self.net.run(then)

    @rule(node=PICKS, then=MOMENTS)
    def restart(self, node, then):
        self.net.restart(node % self.size)
        self.net.run(then)

    @rule(node=PICKS, prices=st.lists(PRICES, max_size=5), then=MOMENTS)
    def set_prices(self, node, prices, then):
        self.net.set_prices(node % self.size, dict(enumerate(prices)))
        self.net.run(then)

    @rule(node=PICKS, beta=st.sampled_from([0, 0.25, 10, 1e4]), nu=st.sampled_from([0, 15]))
    def set_gains(self, node, beta, nu):
        self.net.routers[node % self.size].gains = Gains(beta, nu, self.net.gains.period)

    @rule(node=PICKS, seconds=st.sampled_from([0.2, 3, HOLD + 1]))
    def pause(self, node, seconds):
        self.net.pause(node % self.size, seconds)

    @rule()
    def sleep_until_ranks_may_be_forgotten(self):
        for node in self.net.routers:
            self.net.pause(node, HOLD)
        self.net.run(HOLD + 0.1)

    @invariant()
    def within_bounds(self):
        for router in self.net.routers.values():
            for dest in router.destinations():
                assert 0 <= router.price(dest) <= MAX_PRICE
                for hop in router.next_hops(dest):
                    assert 0 <= hop.share <= 1 and 0 <= hop.price < math.inf

    def teardown(self):
        if (net := self.net) is None:
            return
        net.loss = net.copies = net.jitter = 0
        for node in net.routers:
            net.set_prices(node, {})
        net.run(30)
        graph = nx.Graph(edge for edge, session in net.session.items() if session is not None)
        graph.add_nodes_from(net.routers)
        for node, router in net.routers.items():
            reachable = nx.descendants(graph, node)
            assert router.destinations() == sorted(map(str, reachable))
            assert not router.busy
            for dest in set(graph) - {node}:
                assert bool(net.split(node, dest)) == (dest in reachable)
                assert set(net.split(node, dest)) <= set(graph[node])


TestRouters = Routers.TestCase
