"""Turns the daemons' samples into a trace."""

from typing import Any

from mpathd.lab.nodefiles import Layout, link_name
from mpathd.model.trace import Counter, FlowTrace, LinkTrace, PathKey, PathTrace, Trace


class Recorder:
    def __init__(self, layout: Layout, trace: Trace) -> None:
        self._trace = trace
        self._links: dict[str, dict[str, LinkTrace]] = {
            node: {link_name(d.link): trace.links.setdefault(d, LinkTrace()) for d in outgoing}
            for node, outgoing in layout.directions.items()
        }
        self._flows = {
            (flow.source, flow.name, flow.to): trace.flows.setdefault(flow.name, FlowTrace())
            for flow in layout.scenario.flows
        }
        self._last: dict[str, tuple[float, dict[Counter, float]]] = {}

    def add_sample(self, node: str, now: float, sample: dict[str, Any]) -> None:
        readings: dict[Counter, float] = {}
        for row in sample["links"]:
            link = self._links[node][row["name"]]
            readings[link.sent] = row["tx_bytes"] or 0
            link.queue_delay.add(now, row["queue_delay_s"])
            link.price.add(now, row["price"])
        for flow_row in sample["flows"]:
            flow = self._flows.get((node, flow_row["name"], flow_row["to"]))
            if flow is None:
                continue
            for row in flow_row["paths"]:
                key = PathKey(tuple(row["nodes"]), tuple(row["links"] or ()))
                path = flow.paths.setdefault(key, PathTrace())
                count = row["delivered_bytes"] or 0
                readings[path.delivered] = readings.get(path.delivered, 0) + count
                path.rtt.add(now, row["rtt_s"])
                path.price.add(now, row["price"])

        # A path that leaves the set and returns counts from zero again; the trace must not.
        then, before = self._last.get(node, (now, readings))
        for counter, reading in readings.items():
            total = counter.at(now)
            if counter not in before:
                counter.add(then, total)
            previous = before.get(counter, 0)
            counter.add(now, total + (reading - previous if reading >= previous else reading))
        self._last[node] = now, readings

    def add_status(self, node: str, status: dict[str, Any]) -> None:
        self._trace.parameters = status["parameters"]
        for key, lines in ("warnings", self._trace.warnings), ("failures", self._trace.failures):
            for text in status[key]:
                if (line := f"node {node}: {text}") not in lines:
                    lines.append(line)
