"""A simulation in which each ingress sends along whole paths."""

import math
from collections import deque

import numpy as np

from mpathd.controllers.agents import PathSpec, probe_bits
from mpathd.controllers.interface import TICK
from mpathd.experiment.timeline import State, candidate_paths
from mpathd.experiment.trace import SAMPLE_INTERVAL, PathKey
from mpathd.routing.paths import Path, cost, nodes
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import Lane
from mpathd.sim.links import Frame, step_links
from mpathd.sim.simulation import DETECTION_TIME, Simulation

Routes = dict[str, list[Path]]


class PathSimulation(Simulation):
    def _prepare(self) -> None:
        self._reroutes = self._plan_routes()
        self._fluid = Fluid(self._settings, [lane.route for lane in self._lanes])
        for lane, entry in zip(self._lanes, self._fluid.first.tolist(), strict=True):
            lane.entry = entry
        self._frames: dict[int, Frame] = {}
        self._oldest = 0

    def _plan_routes(self) -> deque[tuple[float, Routes]]:
        """When the paths change. Every path that is ever used gets its lane now."""
        everyone = {flow.name: math.inf for flow in self._flows}
        planned: deque[tuple[float, Routes]] = deque()
        before = None
        for phase in self._phases:
            state = State(phase.state.up, phase.state.capacities, everyone)
            if state == before:
                continue
            routes, before = candidate_paths(self._scenario, state), state
            planned.append((phase.start and phase.start + DETECTION_TIME, routes))
            for flow in self._flows:
                for path in routes[flow.name]:
                    if (key := _key(path)) not in flow.known:
                        route = [self._numbers[edge.source, edge.tag] for edge in path]
                        flow.known[key] = Lane(key, len(self._lanes), route, self._links)
                        self._lanes.append(flow.known[key])
        return planned

    def _follow_timeline(self, now: float) -> None:
        super()._follow_timeline(now)
        while self._reroutes and self._reroutes[0][0] <= now:
            routes = self._reroutes.popleft()[1]
            for flow in self._flows:
                paths = routes[flow.name]
                specs = [
                    PathSpec(_key(p), tuple(nodes(p)), cost(p), min(e.capacity for e in p))
                    for p in paths
                ]
                flow.set_paths(specs, [flow.known[_key(path)] for path in paths], self._rates)

    def _tick(self, tick: int) -> None:
        if tick % round(SAMPLE_INTERVAL / TICK) == 0:
            self._drop_frames(tick)
        frame = self._frames[tick] = step_links(self._links, self._fluid, tick)
        self._step_flows(tick, frame, self._frames)
        if self._efficiency < 1:
            self._charge_probes()
        self._fluid.tick(np.array(self._rates))

    def _charge_probes(self) -> None:
        """Probes load their paths, and replies the way back."""
        loads = [0.0] * len(self._scenario.links)
        for flow in self._flows:
            for lane in flow.lanes if flow.active else ():
                rate = probe_bits(len(lane.route)) / flow.period
                for link in lane.links:
                    loads[link.direction.link] += rate
        self._fluid.reserve(np.array([loads[x.direction.link] * x.up for x in self._links]))

    def _drop_frames(self, tick: int) -> None:
        needed = min((x.oldest_tick() for x in self._lanes if x.probes), default=tick)
        for old in range(self._oldest, min(needed, tick)):
            self._frames.pop(old, None)
        self._oldest = min(needed, tick)

    def _sample_flows(self, now: float) -> None:
        fluid, trace = self._fluid, self._trace
        delivered = (fluid.delivered * self._efficiency / 8).tolist()
        for flow in self._flows:
            record = trace.flows[flow.name]
            record.delivered.add(now, sum([delivered[x.number] for x in flow.known.values()]))
            for key, lane in flow.known.items():
                path = record.paths[key]
                path.delivered.add(now, delivered[lane.number])
                if lane.hops:
                    path.rtt.add(now, lane.rtt)
                    path.price.add(now, sum([hop.price for hop in lane.hops]))


def _key(path: Path) -> PathKey:
    return PathKey(tuple(nodes(path)), tuple(edge.tag for edge in path))
