"""The networks of routes.py: Topology Zoo backbones, fat trees and crowds, with greedy flows.

The backbones are those of the Internet Topology Zoo (Knight et al., 2011, CC BY 4.0), as the
TopoHub package (Jurkiewicz, 2023) ships them.
"""

import random
from collections.abc import Iterable
from importlib.resources import files
from itertools import permutations, product
from typing import Any

import networkx as nx
import topohub

Json = dict[str, Any]
Pair = tuple[str, str]

NODES = range(20, 76)
LEAST_CORE = 10  # nodes with three neighbours or more
LEAST_CYCLES = 6  # a tree leaves no choice of route
CROWDED = 1.34  # nodes per root of the number of flows: 60 for 2,000
FIBRE = 5e-6  # seconds per km


def zoo() -> dict[str, Any]:
    """The graph of every network of a fitting size, in order of name. A name's last map counts."""
    found = {}
    for file in sorted(file.name for file in files("topohub").joinpath("data/topozoo").iterdir()):
        name = file.removesuffix(".json")
        graph = nx.node_link_graph(topohub.get(f"topozoo/{name}"), edges="edges")
        cycles = len(graph.edges) - len(graph) + 1
        if len(graph) in NODES and len(_core(graph)) >= LEAST_CORE and cycles >= LEAST_CYCLES:
            found[name.rstrip("0123456789")] = name, graph
    return dict(found.values())


def backbone(name: str, graph: Any, flows: int, distances: bool = False) -> Json:
    """Flows between random core nodes. Delays are 2 ms, or follow the links' lengths."""
    pairs = random.Random(name).sample(list(permutations(_core(graph), 2)), flows)
    document = _scenario(name, graph.edges, pairs)
    for link in document["link"] if distances else ():
        link["delay"] = f"{FIBRE * graph.edges[link['ends']]['dist']:.6f}s"
    return document


def fat_tree(k: int) -> Json:
    """Each edge switch sends to its like in the opposite pod."""
    half, links = range(k // 2), []
    for pod, switch, n in product(range(k), half, half):
        middle = f"agg{pod}.{switch}"
        links += [(middle, f"edge{pod}.{n}"), (middle, f"core{switch}.{n}")]
    pairs = [(f"edge{p}.{n}", f"edge{(p + k // 2) % k}.{n}") for p, n in product(range(k), half)]
    return _scenario(f"fat tree, k = {k}", links, pairs)


def crowd(flows: int, seed: int) -> Json:
    """Flows of weights 1 to 10 start at once, on a small world with links of 10 to 1,000 Mbit/s."""
    draw, nodes = random.Random(seed), round(CROWDED * flows**0.5)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(nodes, 4, 0.3, seed=seed), str)
    pairs = draw.sample(list(permutations(graph, 2)), flows)
    document = _scenario(f"crowd on {nodes} nodes", graph.edges, pairs)
    document["duration"] = "16s"
    for link in document["link"]:
        link["capacity"] = f"{10 ** draw.uniform(1, 3):.0f}Mbit"
    for flow in document["flow"]:
        flow["weight"] = draw.randint(1, 10)
    return document


def _core(graph: Any) -> list[str]:
    return [node for node in graph if graph.degree(node) >= 3]


def _scenario(name: str, links: Iterable[Pair], pairs: Iterable[Pair]) -> Json:
    return {
        "name": name,
        "duration": "30s",
        "defaults": {"capacity": "100Mbit", "delay": "2ms"},
        "link": [{"ends": (a, b)} for a, b in links],
        "flow": [{"name": f"y{n}", "from": a, "to": b} for n, (a, b) in enumerate(pairs, 1)],
    }
