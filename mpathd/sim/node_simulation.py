"""A simulation in which every node splits traffic over its neighbours."""

from collections import deque
from typing import Any

import numpy as np

from mpathd.controllers.agents import PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.experiment.timeline import edges
from mpathd.experiment.trace import NextHopTrace, RouteKey
from mpathd.routing.paths import Graph, PathKey
from mpathd.routing.vector.router import Gains
from mpathd.sim.hop_fluid import HopFluid
from mpathd.sim.igp import IgpRouters
from mpathd.sim.ingress import HOP_TIME, Lane, SimFlow
from mpathd.sim.links import Frame, step_links
from mpathd.sim.routers import Routers
from mpathd.sim.simulation import Simulation


class RoutedLane(Lane):
    """A flow's pseudo-path. Its entry in a frame's `waits` is its whole mean round trip."""

    def __init__(self, key: PathKey, number: int) -> None:
        super().__init__(key, number, [], [])
        self.capacity = self.price = 0.0
        self.totals = (0.0, 0.0)  # bits sent and lost
        self._replies: deque[tuple[float, float, tuple[float, float]]] = deque()

    def probe(self, tick: int, waits: list[float], mass_seconds: float, lag: float) -> None:
        rtt = waits[self.number]
        returns = tick * TICK + rtt
        # A reply that was to take long must not hold up those sent after the queue has gone.
        while self._replies and self._replies[-1][0] > returns:
            self._replies.pop()
        self._replies.append((returns, rtt, self.totals))

    def transit(self, waits: list[float]) -> float:
        return waits[self.number] / 2

    def way_back(self, frame: Frame) -> float:
        return self.transit(frame.waits)

    def take_replies(self, now: float) -> None:
        while self._replies and self._replies[0][0] <= now:
            _, self.rtt, (sent, lost) = self._replies.popleft()
            before, self._confirmed = self._confirmed, (sent, lost)
            self.loss = 0.0
            if before and sent > before[0]:
                self.loss = min(max((lost - before[1]) / (sent - before[0]), 0.0), 1.0)
        if self._confirmed:
            self.hops = [Hop(self.capacity, 0.0, 0.0, 0.0, self.price, 0.0, False)]


class NodeSimulation(Simulation):
    _fluid: HopFluid

    def _prepare(self) -> None:
        scenario = self._scenario
        flows = [flow.settings for flow in self._flows]
        node = {name: n for n, name in enumerate(scenario.nodes)}
        self._network = network = self._routers()
        self._fluid = fluid = HopFluid(
            self._settings,
            [(node[direction.source], node[direction.target]) for direction in self._index],
            [(node[flow.source], node[flow.to]) for flow in flows],
            [network.links(flow) for flow in flows],
        )
        self._routed = [
            RoutedLane(PathKey((flow.source, flow.to), ()), n) for n, flow in enumerate(flows)
        ]
        self._lanes = list(self._routed)
        for flow, lane in zip(self._flows, self._routed, strict=True):
            flow.known[lane.key] = lane
        self._delays = np.array([link.delay + HOP_TIME / 2 for link in self._links])[fluid.link_of]

        # One row of shares for each destination; replies make every ingress one too.
        self._rows = node
        self._shares = np.zeros((len(node), len(self._links)))
        ends = np.array([(node[flow.to], node[flow.source]) for flow in flows], dtype=np.intp)
        self._cells = ends.reshape(-1, 2)[fluid.flow_of].T, fluid.link_of  # there, and back
        self._back = fluid.shares
        entries = zip(fluid.flow_of.tolist(), fluid.link_of.tolist(), strict=True)
        self._sampled = {
            (self._links[link].direction.source, flows[n].to): None for n, link in entries
        }
        self._outgoing: dict[str, list[int]] = {name: [] for name in node}
        for (name, _), number in self._numbers.items():
            self._outgoing[name].append(number)

    def _routers(self) -> Routers | IgpRouters:
        known = self._known_states()
        if self._mode == "igp":
            graphs = [(time, Graph(edges(self._scenario, state))) for time, state in known]
            return IgpRouters(graphs, self._numbers)
        params: Any = self._params
        gains = Gains(params.beta, params.nu, params.period)
        return Routers(self._links, self._numbers, gains, [(time, x.up) for time, x in known])

    def _tick(self, tick: int) -> None:
        now, fluid = tick * TICK, self._fluid
        frame = step_links(self._links, fluid, tick)
        self._network.advance(tick, now)
        if not self._flows:
            return
        if self._network.changed:
            self._copy_splits()
        back = self._back

        # Replies pass ahead of the queues.
        rtts = fluid.trip(fluid.shares, self._delays + fluid.waits)
        rtts += fluid.trip(back, self._delays, back=True)
        for flow, lane in zip(self._flows, self._routed, strict=True):
            lane.totals = frame.sent[lane.number], frame.lost[lane.number]
            self._route(flow, lane)
            lane.take_replies(now)
        self._step_flows(tick, frame._replace(waits=rtts.tolist()), {})
        if self._efficiency < 1:
            probes = np.array([x.active * self._probe_bits(0) / x.period for x in self._flows])
            fluid.set_background(
                fluid.spread(fluid.shares, probes) + fluid.spread(back, probes, True)
            )
        fluid.tick(np.array(self._rates))

    def _copy_splits(self) -> None:
        for node, destination in self._network.changed:
            row = self._shares[self._rows[destination]]
            row[self._outgoing[node]] = 0.0
            for hop in self._network.next_hops(node, destination):
                row[self._numbers[node, hop.tag]] = hop.share
        self._network.changed.clear()
        self._fluid.shares, self._back = self._shares[self._cells]

    def _route(self, flow: SimFlow, lane: RoutedLane) -> None:
        """The flow has its pseudo-path for as long as its ingress has a route."""
        capacity = self._network.capacity(flow.settings)
        lane.price = self._network.price(flow.settings)
        if capacity != lane.capacity:
            lane.capacity = capacity
            specs = [PathSpec(lane.key, lane.key.nodes, 1 / capacity, capacity)] if capacity else []
            flow.set_paths(specs, [lane] if specs else [], self._rates)

    def _sample_flows(self, now: float) -> None:
        trace = self._trace
        for flow, bits in zip(self._flows, self._fluid.delivered.tolist(), strict=True):
            if flow.name in trace.flows:
                trace.flows[flow.name].delivered.add(now, bits * self._efficiency / 8)
        for node, destination in self._sampled:
            for hop in self._network.next_hops(node, destination):
                route = trace.routes.setdefault(RouteKey(node, destination), {})
                direction = self._links[self._numbers[node, hop.tag]].direction
                if (record := route.get(direction)) is None:
                    record = route[direction] = NextHopTrace()
                record.share.add(now, hop.share)
                record.price.add(now, hop.price)
                record.blocked.add(now, hop.blocked)
