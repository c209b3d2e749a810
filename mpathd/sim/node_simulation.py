"""A simulation in which every node splits traffic over its neighbours."""

import math
from collections import deque
from typing import Any

import numpy as np

from mpathd.controllers.agents import PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.experiment.trace import NextHopTrace, RouteKey
from mpathd.routing.paths import PathKey
from mpathd.routing.vector.router import Gains
from mpathd.sim.hop_fluid import HopFluid
from mpathd.sim.ingress import HOP_TIME, Lane, SimFlow
from mpathd.sim.links import step_links
from mpathd.sim.routers import Routers
from mpathd.sim.simulation import DETECTION_TIME, Simulation

_WARM_UP = 2.0  # the least time that routers have before the run, as they do in the lab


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
        self._fluid = HopFluid(
            self._settings,
            [(node[direction.source], node[direction.target]) for direction in self._index],
            [(node[flow.source], node[flow.to]) for flow in flows],
        )
        self._routed = [
            RoutedLane(PathKey((flow.source, flow.to), ()), n) for n, flow in enumerate(flows)
        ]
        self._lanes = list(self._routed)
        for flow, lane in zip(self._flows, self._routed, strict=True):
            flow.known[lane.key] = lane
        self._delays = np.tile(
            [link.delay + HOP_TIME / 2 for link in self._links], len(self._flows)
        )

        # One row of shares for each destination; replies make every ingress one too.
        self._rows = node
        self._shares = np.zeros((len(node), len(self._links)))
        self._forth = [node[flow.to] for flow in flows]
        self._back = [node[flow.source] for flow in flows]
        self._outgoing: dict[str, list[int]] = {name: [] for name in node}
        for (name, _), number in self._numbers.items():
            self._outgoing[name].append(number)

        params: Any = self._params
        self._network = Routers(
            self._links, self._numbers, Gains(params.beta, params.nu, params.period)
        )
        self._every = max(round(params.period / TICK), 1)
        first, *later = self._phases
        self._detections = deque((x.start + DETECTION_TIME, x.state.up) for x in later)
        self._network.detect(first.state.up)
        ticks = math.ceil((_WARM_UP + sum([link.delay for link in self._links])) / TICK)
        self._epoch = ticks * TICK  # the routers' clock at the start of the run
        for tick in range(ticks):
            self._network.run_until(tick * TICK)
            self._network.tick(tick % self._every == 0)

    def _tick(self, tick: int) -> None:
        now, fluid, network = tick * TICK, self._fluid, self._network
        frame = step_links(self._links, fluid, tick)
        network.run_until(self._epoch + now)
        while self._detections and self._detections[0][0] <= now + 1e-9:
            network.detect(self._detections.popleft()[1])
        network.tick(tick % self._every == 0)
        if not self._flows:
            return
        self._copy_splits()
        fluid.shares, back = self._shares[self._forth], self._shares[self._back]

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
            fluid.reserve(fluid.spread(fluid.shares, probes) + fluid.spread(back, probes, True))
        fluid.tick(np.array(self._rates))

    def _copy_splits(self) -> None:
        for node, destination in self._network.changed:
            row = self._shares[self._rows[destination]]
            row[self._outgoing[node]] = 0.0
            for hop in self._network.routers[node].next_hops(destination):
                row[self._numbers[node, hop.tag]] = hop.share
        self._network.changed.clear()

    def _route(self, flow: SimFlow, lane: RoutedLane) -> None:
        """The flow has its pseudo-path for as long as its ingress has a route."""
        source, target = lane.key.nodes
        price = self._network.routers[source].price(target)
        capacity = 0.0 if price is None else self._network.capacity(source)
        lane.price = price or 0.0
        if capacity != lane.capacity:
            lane.capacity = capacity
            specs = [PathSpec(lane.key, lane.key.nodes, 1 / capacity, capacity)] if capacity else []
            flow.set_paths(specs, [lane] if specs else [], self._rates)

    def _sample_flows(self, now: float) -> None:
        trace = self._trace
        for flow, bits in zip(self._flows, self._fluid.delivered.tolist(), strict=True):
            if flow.name in trace.flows:
                trace.flows[flow.name].delivered.add(now, bits * self._efficiency / 8)
        for destination in dict.fromkeys(flow.settings.to for flow in self._flows):
            for node, router in self._network.routers.items():
                for hop in router.next_hops(destination):
                    route = trace.routes.setdefault(RouteKey(node, destination), {})
                    direction = self._links[self._numbers[node, hop.tag]].direction
                    if (record := route.get(direction)) is None:
                        record = route[direction] = NextHopTrace()
                    record.share.add(now, hop.share)
                    record.price.add(now, hop.price)
                    record.blocked.add(now, hop.blocked)
