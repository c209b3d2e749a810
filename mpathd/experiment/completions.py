"""How long each transfer took, beside the least that the empty network would allow."""

import math
from functools import cache, partial
from typing import Any

import networkx as nx

from mpathd.config.scenario import Scenario
from mpathd.experiment.arrivals import INITIAL_WINDOW, arrivals
from mpathd.experiment.offers import widths
from mpathd.experiment.timeline import (
    conditions,
    directions,
    edges,
    mean_state,
)
from mpathd.experiment.trace import Trace

Json = dict[str, Any]


def completions(scenario: Scenario, trace: Trace) -> dict[str, Json]:
    """A run's `transfers`, in order of their starts."""
    if not scenario.has_transfers:
        return {}
    flows, transfers = arrivals(scenario)
    flows = [flow for flow in flows if flow.name in transfers]
    rates = widths(edges(scenario, mean_state(scenario)), flows)
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    for way in (way for outgoing in directions(scenario).values() for way in outgoing):
        graph.add_edge(way.source, way.target, weight=conditions(scenario, way).mean_delay)
    delays = cache(partial(nx.single_source_dijkstra_path_length, graph))

    found: dict[str, Json] = {}
    for flow in flows:
        # The handshake's round trip, and the last byte's way.
        latency = 2 * delays(flow.source)[flow.to] + delays(flow.to)[flow.source]
        for name, start, size in transfers[flow.name]:
            end = trace.finished.get(name, math.inf)
            took = end - start if end <= (flow.stop or scenario.duration) else None
            paced = (size - INITIAL_WINDOW) / flow.rate if flow.rate else 0.0
            ideal = latency + 8 * max(size / rates[flow.name], paced)
            found[name] = {
                "from": flow.source,
                "to": flow.to,
                "size_bytes": size,
                "start_s": start,
                "completion_s": took and round(took, 9),
                "slowdown": took and round(took / ideal, 4),
            }
    return dict(sorted(found.items(), key=lambda item: item[1]["start_s"]))


def unfinished_warnings(transfers: dict[str, Json]) -> list[str]:
    if not (count := sum(each["completion_s"] is None for each in transfers.values())):
        return []
    return [
        f"{count} of {len(transfers)} transfers did not finish, and means leave them out; "
        "end the arrivals earlier, or lengthen the run"
    ]
