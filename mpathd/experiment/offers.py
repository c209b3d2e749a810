"""How much each source sends in each phase."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Any

import networkx as nx

from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.experiment.timeline import State, edges, pinned_paths
from mpathd.routing.paths import Edge, Graph

GREEDY_FACTOR = 1.15


def offered_rates(scenario: Scenario, state: State, mode: str = "paths") -> dict[str, float]:
    """A rate for each active flow; infinite only for greedy TCP, which finds its own.

    UDP has no feedback, and packets that the ingress drops still cost CPU. So a greedy UDP
    source sends just over the most that any controller could carry for it, at a trace's peak.
    """
    links = edges(scenario, replace(state, means=state.peaks))
    rates = dict(state.offered)
    greedy = [f for f in scenario.flows if f.traffic == "udp" and rates.get(f.name) == math.inf]
    if not greedy:
        return rates
    for name, most in widths(links, greedy, mode).items():
        rates[name] = GREEDY_FACTOR * most
    return rates


def widths(links: Sequence[Edge], flows: Sequence[Flow], mode: str = "paths") -> dict[str, float]:
    """The most that each flow could send if it were alone."""
    graph = Graph(links)
    between = _max_flows(links, {(flow.source, flow.to) for flow in flows})
    found = {}
    for flow in flows:
        own = {edge for path in pinned_paths(graph, flow) for edge in path if mode == "paths"}
        most = max_flow(own, flow) if own else between(flow)
        found[flow.name] = min(most, flow.max_rate or math.inf)
    return found


def max_flow(links: Iterable[Edge], flow: Flow) -> float:
    graph = _capacities(links)
    graph.add_nodes_from((flow.source, flow.to))
    return float(nx.maximum_flow_value(graph, flow.source, flow.to))


def _capacities(links: Iterable[Edge]) -> Any:
    graph: nx.DiGraph[str] = nx.DiGraph()
    for edge in links:
        parallel = graph.get_edge_data(edge.source, edge.target, {}).get("capacity", 0)
        # Whole numbers, because rounding errors can derail the algorithm.
        graph.add_edge(edge.source, edge.target, capacity=parallel + math.ceil(edge.capacity))
    return graph


def _max_flows(links: Sequence[Edge], pairs: set[tuple[str, str]]) -> Callable[[Flow], float]:
    """A Gomory-Hu tree has the max-flow of all pairs for the price of one for each node."""
    graph = _capacities(links)
    graph.add_nodes_from(node for pair in pairs for node in pair)
    if len(pairs) <= len(graph) or any(
        graph[b][a] != both for a, b, both in graph.edges(data=True)
    ):
        known = cache(partial(nx.maximum_flow_value, graph))
        return lambda flow: float(known(flow.source, flow.to))
    tree = nx.gomory_hu_tree(graph.to_undirected())

    def narrowest(flow: Flow) -> float:
        hops = pairwise(nx.shortest_path(tree, flow.source, flow.to))
        return float(min(tree.edges[hop]["weight"] for hop in hops))

    return narrowest
