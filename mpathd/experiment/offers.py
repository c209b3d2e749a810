"""How much each source sends in each phase."""

import math
from collections.abc import Iterable
from dataclasses import replace

import networkx as nx

from mpathd.config.scenario import Flow, Scenario
from mpathd.experiment.timeline import State, edges, pinned_paths
from mpathd.routing.paths import Edge, Graph

GREEDY_FACTOR = 1.15


def offered_rates(scenario: Scenario, state: State, mode: str = "paths") -> dict[str, float]:
    """A rate for each active flow; infinite only for greedy TCP, which finds its own.

    UDP has no feedback, and packets that the ingress drops still cost CPU. So a greedy UDP
    source sends just over the most that any controller could carry for it, at a trace's peak.
    """
    links = edges(scenario, replace(state, means=state.peaks))
    graph = Graph(links)
    rates = dict(state.offered)
    for flow in scenario.flows:
        if flow.traffic == "udp" and rates.get(flow.name) == math.inf:
            own = {edge for path in pinned_paths(graph, flow) for edge in path}
            most = min(
                max_flow(own if own and mode == "paths" else links, flow), flow.max_rate or math.inf
            )
            rates[flow.name] = GREEDY_FACTOR * most
    return rates


def max_flow(links: Iterable[Edge], flow: Flow) -> float:
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from((flow.source, flow.to))
    for edge in links:
        parallel = graph.get_edge_data(edge.source, edge.target, {}).get("capacity", 0)
        # Whole numbers, because rounding errors can derail the algorithm.
        graph.add_edge(edge.source, edge.target, capacity=parallel + math.ceil(edge.capacity))
    return float(nx.maximum_flow_value(graph, flow.source, flow.to))
