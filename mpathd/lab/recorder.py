"""Turns the samples of the daemons and of the emulator into a trace."""

from typing import Any

from mpathd.config.scenario import Scenario
from mpathd.daemon.faults import describe_faults
from mpathd.experiment.nodefiles import Layout, link_name
from mpathd.experiment.timeline import Direction, supplies
from mpathd.experiment.trace import (
    Counter,
    FlowTrace,
    LinkTrace,
    NextHopTrace,
    PathTrace,
    RouteKey,
    Trace,
)
from mpathd.lab.emulator.control import Counters
from mpathd.routing.paths import PathKey


class UnderlayRecorder:
    """An emulated link's load is what the emulator sent, whoever offered it."""

    def __init__(self, scenario: Scenario, trace: Trace) -> None:
        self._links = trace.links
        self._last: dict[Direction, Counters] = {}
        for direction, supply in supplies(scenario).items():
            trace.links.setdefault(direction, LinkTrace()).supply = supply

    def add_sample(self, now: float, sample: dict[Direction, Counters]) -> dict[Direction, float]:
        """Returns the mean wait of the packets that each direction sent since the last sample."""
        waits = {}
        for direction, count in sample.items():
            self._links.setdefault(direction, LinkTrace()).sent.add(now, count.sent_bytes)
            before = self._last.get(direction, count)
            waits[direction] = (count.waited - before.waited) / max(count.sent - before.sent, 1)
        self._last = sample
        return waits


class Recorder:
    def __init__(self, layout: Layout, trace: Trace) -> None:
        self._trace = trace
        self._links: dict[str, dict[str, LinkTrace]] = {
            node: {link_name(d.link): trace.links.setdefault(d, LinkTrace()) for d in outgoing}
            for node, outgoing in layout.directions.items()
        }
        self._flows = {
            (flow.source, flow.name, flow.to): trace.flows.setdefault(flow.name, FlowTrace())
            for flow in layout.scenario.steady_flows
        }
        self._directions = {
            (node, link_name(d.link)): d for node, out in layout.directions.items() for d in out
        }
        self._egresses = {flow.to for flow in layout.flows}
        self._last: dict[str, tuple[float, dict[Counter, float]]] = {}
        self._underlay = UnderlayRecorder(layout.scenario, trace)
        self._waits: dict[Direction, float] = {}

    def add_underlay(self, now: float, sample: dict[Direction, Counters]) -> None:
        self._waits = self._underlay.add_sample(now, sample)

    def add_sample(self, node: str, now: float, sample: dict[str, Any]) -> None:
        readings: dict[Counter, float] = {}
        for row in sample["links"]:
            link = self._links[node][row["name"]]
            delay = row["queue_delay_s"]
            if link.supply:
                delay = (delay or 0.0) + self._waits.get(self._directions[node, row["name"]], 0.0)
            else:
                readings[link.sent] = row["tx_bytes"] or 0
            link.queue_delay.add(now, delay)
            link.price.add(now, row["price"])
        for flow_row in sample["flows"]:
            flow = self._flows.get((node, flow_row["name"], flow_row["to"]))
            if flow is None:
                continue
            for row in flow_row["paths"]:
                if row["routed"]:
                    continue  # no one path: the links' loads and the splits tell where it went
                key = PathKey(tuple(row["nodes"]), tuple(row["links"] or ()))
                path = flow.paths.setdefault(key, PathTrace())
                path.sent = path.sent or Counter()
                for counter, count in (
                    (path.sent, "sent_bytes"),
                    (path.delivered, "delivered_bytes"),
                ):
                    readings[counter] = readings.get(counter, 0) + (row[count] or 0)
                path.rtt.add(now, row["rtt_s"])
                path.price.add(now, row["price"])
        for route in sample["routes"]:
            if route["to"] in self._egresses:
                self._add_route(node, now, route)

        # A path that leaves the set and returns counts from zero again; the trace must not.
        then, before = self._last.get(node, (now, readings))
        for counter, reading in readings.items():
            total = counter.at(now)
            if counter not in before:
                counter.add(then, total)
            previous = before.get(counter, 0)
            counter.add(now, total + (reading - previous if reading >= previous else reading))
        self._last[node] = now, readings

    def _add_route(self, node: str, now: float, route: dict[str, Any]) -> None:
        hops = self._trace.routes.setdefault(RouteKey(node, route["to"]), {})
        for row in route["next_hops"]:
            hop = hops.setdefault(self._directions[node, row["link"]], NextHopTrace())
            hop.share.add(now, row["share"])
            hop.price.add(now, row["price"])
            hop.blocked.add(now, float(row["blocked"]))

    def add_status(self, node: str, status: dict[str, Any]) -> None:
        self._trace.parameters = status["parameters"]
        for key, lines in ("warnings", self._trace.warnings), ("failures", self._trace.failures):
            for text in status[key]:
                if (line := f"node {node}: {text}") not in lines:
                    lines.append(line)
        # The figures of a run in which some part restarted are not the law's.
        self._trace.failures += [f"node {node}: {text}" for text in describe_faults(status)]
