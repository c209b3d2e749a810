"""Scale capacities to what one machine can carry, and flows to the capacities."""

import math
from collections.abc import Collection
from itertools import islice, pairwise

import networkx as nx

from mpathd.config.scenario import Scenario
from mpathd.config.units import format_rate
from mpathd.importer.network import Link
from mpathd.importer.topology import Topology
from mpathd.importer.traffic import Pair

FIT = 300e6
# Below this, a link's default buffer holds fewer than four full packets.
MIN_CAPACITY = 1e6
# Past this many flows times links, searching for each flow's paths takes seconds.
_SEARCH_LIMIT = 20_000


def graph_of(links: list[Link]) -> nx.DiGraph:
    """Parallel links are one edge, of their summed capacity and their least cost."""
    graph = nx.DiGraph()
    for a, b, rate, cost in (way for link in links for way in link.directions()):
        before = graph.get_edge_data(a, b, {"capacity": 0, "cost": math.inf})
        capacity = before["capacity"] + rate
        graph.add_edge(a, b, capacity=capacity, cost=min(before["cost"], cost or 1 / capacity))
    return graph


def _in_use(links: list[Link], pairs: Collection[Pair]) -> list[float]:
    """The capacity of each direction of a link that the flows' shortest few paths cross."""
    if not pairs or len(pairs) * len(links) > _SEARCH_LIMIT:
        return [rate for link in links for _, _, rate, _ in link.directions()]
    graph, count = graph_of(links), Scenario.model_fields["max_paths"].default
    hops = {
        hop
        for a, b in pairs
        for path in islice(nx.shortest_simple_paths(graph, a, b, "cost"), count)
        for hop in pairwise(path)
    }
    return [rate for link in links for a, b, rate, _ in link.directions() if (a, b) in hops]


def fit_factor(
    topology: Topology, links: list[Link], pairs: Collection[Pair], total: float, floor: float
) -> float:
    """The largest factor, at most 1, with which the links in use add up to `total` or less."""
    used = sorted(_in_use(links, pairs))
    if floor * len(used) > total:
        topology.assume(
            f"{len(used)} link directions of {format_rate(floor)} exceed {format_rate(total)}, so "
            "a live run may overload the machine; use fewer --flows, or --scale 1 to simulate"
        )
        return min(1, floor / used[-1])
    # The slowest links stay at the floor, and the others share what is left.
    rest = sum(used)
    for raised, capacity in enumerate(used):
        factor = (total - raised * floor) / rest
        if capacity * factor >= floor:
            break
        rest -= capacity
    if factor < 1:
        topology.assume(
            f"to fit one machine, the {len(used)} link directions in use share "
            f"{format_rate(total)} (--fit sets it; --scale 1 keeps the file's capacities)"
        )
    return min(1, factor)


def scale_links(topology: Topology, links: list[Link], factor: float, floor: float) -> None:
    if factor != 1:
        topology.assume(f"capacities are multiplied by {factor:.4g}")
    if raised := sum(min(x.capacity, x.back_capacity) * factor < floor * (1 - 1e-9) for x in links):
        topology.assume(
            f"{raised} slow link(s) are raised to {format_rate(floor)} (--min-capacity)"
        )
    for link in links:
        link.capacity = max(link.capacity * factor, floor)
        link.back_capacity = max(link.back_capacity * factor, floor)


def offered_load(links: list[Link], flows: dict[Pair, float]) -> float:
    """Traffic over capacity, each summed over the link directions on the flows' shortest paths."""
    graph = graph_of(links)
    traffic, capacities = 0.0, {}
    for (a, b), rate in flows.items():
        for hop in pairwise(nx.shortest_path(graph, a, b, "cost")):
            traffic += rate
            capacities[hop] = float(graph.edges[hop]["capacity"])
    return traffic / sum(capacities.values())
