"""The topologies of `mpathd generate`."""

import math
import random
from collections.abc import Iterable
from itertools import product

from mpathd.config.errors import UserError
from mpathd.config.scenario import MAX_ENTRIES
from mpathd.importer.topology import Edge, Topology
from mpathd.wire.constants import MAX_LINKS


def fat_tree(k: int) -> Topology:
    """The switches of Al-Fares et al. (2008), without hosts: edge switches stand for theirs."""
    if k < 2 or k % 2:
        raise UserError(f"--k: must be even, from 2 up, not {k}")
    _check(k**3 // 2)
    half = range(k // 2)
    edge, middle = (
        [f"{kind}{p}.{n}" for p, n in product(range(k), half)] for kind in ("edge", "agg")
    )
    core = [f"core{group}.{n}" for group, n in product(half, half)]
    links = []
    for pod, switch, n in product(range(k), half, half):
        links += [
            (f"edge{pod}.{n}", f"agg{pod}.{switch}"),
            (f"agg{pod}.{switch}", f"core{switch}.{n}"),
        ]
    return _layered(f"fat-tree-{k}", [edge, middle, core], links)


def leaf_spine(leaves: int, spines: int) -> Topology:
    _check(leaves * spines, max(leaves, spines))
    layers = [
        [f"{kind}{n}" for n in range(count)]
        for kind, count in (("leaf", leaves), ("spine", spines))
    ]
    return _layered(f"leaf-spine-{leaves}x{spines}", layers, product(layers[0], layers[1]))


def ring(nodes: int) -> Topology:
    _check(nodes)
    topology = _numbered(f"ring-{nodes}", nodes, ((n, (n + 1) % nodes) for n in range(nodes)))
    for number, key in enumerate(topology.labels):
        angle = math.tau * number / nodes
        topology.positions[key] = round(math.sin(angle), 4), round(math.cos(angle), 4)
    return topology


def random_graph(nodes: int, degree: float, seed: int) -> Topology:
    """A ring in random order with random chords, so that no one failure parts it."""
    if not 2 <= degree <= nodes - 1:
        raise UserError(
            f"--degree: must be from 2 to {nodes - 1} for {nodes} nodes, not {degree:g}"
        )
    _check(count := round(nodes * degree / 2), degree)
    draw = random.Random(f"graph {seed}")
    order = draw.sample(range(nodes), nodes)
    links = {frozenset((order[n - 1], order[n])) for n in range(nodes)}
    while len(links) < count:
        links.add(frozenset(draw.sample(range(nodes), 2)))
    return _numbered(f"random-{nodes}", nodes, sorted((min(x), max(x)) for x in links))


def _check(links: int, degree: float = 0) -> None:
    if links > MAX_ENTRIES:
        raise UserError(f"that makes {links:,} links; a scenario holds {MAX_ENTRIES:,}")
    if degree > MAX_LINKS:
        raise UserError(f"that gives a node {degree:g} links; the limit is {MAX_LINKS}")


def _topology(name: str, nodes: Iterable[str], links: Iterable[tuple[str, str]]) -> Topology:
    edges = [Edge(a, b, f"{a}-{b}") for a, b in links]
    return Topology(
        "generated", name, {node: node for node in nodes}, geographic=False, edges=edges
    )


def _numbered(name: str, nodes: int, links: Iterable[tuple[int, int]]) -> Topology:
    return _topology(name, (f"n{n}" for n in range(nodes)), ((f"n{a}", f"n{b}") for a, b in links))


def _layered(name: str, layers: list[list[str]], links: Iterable[tuple[str, str]]) -> Topology:
    """Traffic runs between the nodes of the first layer."""
    topology = _topology(name, (node for layer in layers for node in layer), links)
    topology.endpoints = layers[0]
    for height, layer in enumerate(layers):
        for number, node in enumerate(layer):
            topology.positions[node] = round((number + 0.5) / len(layer), 4), height / 4
    return topology
