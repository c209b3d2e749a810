"""A simulation in which each ingress sends along whole paths."""

import math

import numpy as np

from mpathd.controllers.agents import path_spec
from mpathd.controllers.interface import TICK
from mpathd.controllers.search import PathSearch
from mpathd.experiment.timeline import candidate_paths, edges
from mpathd.experiment.trace import SAMPLE_INTERVAL, Counter, PathTrace
from mpathd.routing.paths import Graph, Path, path_key
from mpathd.sim.adverts import Adverts
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import Lane, SimFlow
from mpathd.sim.links import Frame, step_links
from mpathd.sim.simulation import Simulation


class PathSimulation(Simulation):
    def _prepare(self) -> None:
        self._reroutes = self._known_states()
        self._fluid = Fluid(self._settings, [])
        self._frames: dict[int, Frame] = {}
        self._oldest = 0
        self._searches = {flow: PathSearch(flow.name) for flow in self._flows}
        self._moved: list[SimFlow] = []  # those whose searches have other paths than they
        self._adverts = {
            slot: Adverts(self._scenario, self._links, slot, set(self._ingresses(slot)))
            for slot, (law, _) in enumerate(self._laws)
            if law.searches
        }

    def _follow_timeline(self, now: float) -> None:
        super()._follow_timeline(now)
        while self._reroutes and self._reroutes[0][0] <= now:
            state = self._reroutes.popleft()[1]
            graph = Graph(edges(self._scenario, state))
            routes = candidate_paths(self._scenario, state, [x.settings for x in self._flows])
            for flow in self._flows:
                searches = flow.slot in self._adverts and not flow.settings.paths
                limit = self._scenario.search_paths if searches else 0
                self._searches[flow].set_graph(graph, routes[flow.name], limit)
            self._moved = list(self._flows)
        if self._moved:
            self._install_paths(now)

    def _install_paths(self, now: float) -> None:
        """Before a tick's frame is made, since probes will look in it for the new lanes."""
        first = len(self._lanes)
        for flow in self._moved:
            paths = self._searches[flow].paths
            lanes = [self._lane(flow, path, now) for path in paths]
            flow.set_paths(list(map(path_spec, paths)), lanes, self._rates)
        self._moved = []
        added = self._lanes[first:]
        self._fluid.extend([lane.route for lane in added])
        for lane, entry in zip(added, self._fluid.first[first:].tolist(), strict=True):
            lane.entry = entry

    def _lane(self, flow: SimFlow, path: Path, now: float) -> Lane:
        key = path_key(path)
        if key not in flow.known:
            route = [self._numbers[edge.source, edge.tag] for edge in path]
            flow.known[key] = Lane(key, len(self._lanes), route, self._links, flow.slot)
            self._lanes.append(flow.known[key])
            self._rates.append(0.0)
            if record := self._trace.flows.get(flow.name):
                sent, delivered = Counter(), Counter()
                record.paths[key] = PathTrace(delivered, sent)
                for counter in sent, delivered:
                    counter.add(math.nextafter(round(now, 6), -1), 0.0)
        return flow.known[key]

    def _tick(self, tick: int) -> None:
        if tick % round(SAMPLE_INTERVAL / TICK) == 0:
            self._drop_frames(tick)
        frame = self._frames[tick] = step_links(self._links, self._fluid, tick)
        for adverts in self._adverts.values():
            adverts.tick(tick * TICK, frame.hops)
        self._step_flows(tick, frame, self._frames)
        if self._efficiency < 1:
            self._charge_probes()
        self._fluid.tick(np.array(self._rates))

    def _woken(self, flow: SimFlow) -> None:
        if adverts := self._adverts.get(flow.slot):
            flow.agent.wake(adverts.table.along)

    def _stepped(self, flow: SimFlow, now: float) -> None:
        search, adverts = self._searches[flow], self._adverts.get(flow.slot)
        if adverts and (
            search.step(now, flow.agent, adverts.table) if flow.active else search.rest()
        ):
            self._moved.append(flow)

    def _charge_probes(self) -> None:
        """Probes load their paths, and replies the way back."""
        loads = [0.0] * len(self._scenario.links)
        for flow in *self._steady, *self._carrying:
            for lane in flow.lanes if flow.active else ():
                rate = self._probe_bits(len(lane.route)) / flow.period
                for link in lane.links:
                    loads[link.direction.link] += rate
        self._fluid.set_background(np.array([loads[x.direction.link] * x.up for x in self._links]))

    def _drop_frames(self, tick: int) -> None:
        lanes = (lane for flow in (*self._steady, *self._carrying) for lane in flow.lanes)
        needed = min((lane.oldest_tick() for lane in lanes if lane.probes), default=tick)
        for old in range(self._oldest, min(needed, tick)):
            self._frames.pop(old, None)
        self._oldest = min(needed, tick)

    def _sample_flows(self, now: float) -> None:
        fluid, trace = self._fluid, self._trace
        delivered = (fluid.delivered * self._efficiency / 8).tolist()
        sent = fluid.sent.tolist()
        for flow in self._steady:
            record = trace.flows[flow.name]
            record.delivered.add(now, sum([delivered[x.number] for x in flow.known.values()]))
            for key, lane in flow.known.items():
                path = record.paths[key]
                path.delivered.add(now, delivered[lane.number])
                if path.sent:
                    path.sent.add(now, sent[lane.number])
                if lane.hops:
                    path.rtt.add(now, lane.rtt)
                    path.price.add(now, sum([hop.price for hop in lane.hops]))
