"""Random graphs under random faults. The network checks for a loop after every event."""

import math
import random

import networkx as nx
import pytest
from vector_network import Network

from mpathd.routing.vector import route as vector_route
from mpathd.routing.vector import router as vector
from mpathd.routing.vector.messages import MAX_PRICE
from mpathd.routing.vector.router import Gains

LONG = pytest.mark.long
WILD = 1e-12, 1e6, -1, math.inf, math.nan


def shake(seed, priced):
    rng = random.Random(seed)
    size = rng.randint(4, 8)
    edges = list(nx.gnm_random_graph(size, rng.randint(size, 2 * size), seed).edges)
    net = Network(edges, seed, Gains(rng.choice([1, 10]), rng.choice([0, 15]), 0.05))
    net.loss, net.copies = rng.choice([0, 0.1, 0.4]), 0.2
    net.jitter, net.lag = rng.choice([0.02, 0.3, 2]), rng.choice([0, 0.3])
    nodes = list(net.routers)
    for _ in range(40):
        fault = rng.random()
        if fault < 0.2:
            net.cut(*rng.choice(edges))
        elif fault < 0.4:
            net.connect(*rng.choice(edges))
        elif fault < 0.5:
            net.restart(rng.choice(nodes))
        elif fault < 0.6:
            net.bounce(*rng.sample(rng.choice(edges), 2))
        elif fault < 0.65:
            net.pause(rng.choice(nodes), rng.choice([0.2, 3, vector.HOLD + 1]))
        if priced:
            prices = {n: rng.choice([0, rng.uniform(0, 0.1), rng.choice(WILD)]) for n in nodes}
            net.set_prices(rng.choice(nodes), prices)
        net.run(rng.expovariate(10))
        for router in net.routers.values():
            assert all(0 <= router.price(dest) <= MAX_PRICE for dest in router.destinations())
    for node in nodes:
        net.set_prices(node, {})
    net.run(4)
    net.loss = 0
    net.run(40)  # less than the periodic refresh, which must not be needed
    graph = nx.Graph(edge for edge, session in net.session.items() if session is not None)
    graph.add_nodes_from(nodes)
    return net, graph


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[LONG] * (n >= 12)) for n in range(40)])
def test_never_a_loop_and_in_the_end_exactly_the_reachable_are_routed(seed, monkeypatch):
    if seed % 3 == 0:
        # Bring on what is otherwise rare: heights that run out, and ranks that are forgotten.
        monkeypatch.setattr(vector_route, "HOP_HEIGHT", 2)
        monkeypatch.setattr(vector, "HOLD", 0.2)
    priced = seed % 4 > 0
    net, graph = shake(seed, priced)
    for node, router in net.routers.items():
        hops = nx.shortest_path_length(graph, node)
        assert router.destinations() == sorted(str(n) for n in hops if n != node)
        assert sorted(router._routes) == router.destinations()
        assert not router.busy
        for dest in set(graph) - {node}:
            split = net.split(node, dest)
            assert bool(split) == (dest in hops)
            assert set(split) <= set(graph[node])
            assert router.price(str(dest)) == (0 if split else None)
            if split and not priced:
                assert [nx.shortest_path_length(graph, n, dest) for n in split] == [hops[dest] - 1]
    sent = net.sent
    net.run(5)
    assert net.sent == sent
