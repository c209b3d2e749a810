"""One controller on one scenario in the fluid model: the timeline, the clock and the trace."""

import math
from collections import Counter, deque
from collections.abc import Callable

import numpy as np

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.controllers.agents import FlowAgent, PathSpec, probe_bits
from mpathd.controllers.interface import TICK
from mpathd.model.exchange import Exchange
from mpathd.model.fluid import Fluid
from mpathd.model.ingress import Lane, SimFlow
from mpathd.model.links import Frame, SimLink, step_links
from mpathd.model.offers import offered_rates
from mpathd.model.review import flow_spec
from mpathd.model.timeline import State, candidate_paths, directions, phases
from mpathd.model.trace import SAMPLE_INTERVAL, FlowTrace, LinkTrace, PathKey, PathTrace, Trace
from mpathd.routing.paths import Path, cost, nodes

DETECTION_TIME = 0.2  # from a link going down or up until the ingresses have new paths
_STEPS_PER_SECOND = 2000  # the most that one daemon runs
_MOST_SAMPLES = 2_000_000

Routes = dict[str, list[Path]]


class Simulation:
    def __init__(self, scenario: Scenario, controller: str, efficiency: float = 1.0) -> None:
        """With an `efficiency` below 1, headers and probes take their part of the links."""
        self._scenario, self._efficiency = scenario, efficiency
        law = registry.lookup(controller)
        params = registry.parameters(controller, scenario.controllers, f"scenario {scenario.name}")
        self._trace = Trace(controller, "sim", efficiency, params.model_dump(mode="json"))

        tagged = {
            (node, tag): direction
            for node, outgoing in directions(scenario).items()
            for tag, direction in enumerate(outgoing)
        }
        self._index = {direction: n for n, direction in enumerate(tagged.values())}
        self._numbers = {key: n for n, key in enumerate(tagged)}
        self._links = [SimLink(d, scenario.links[d.link], law, params) for d in self._index]
        self._flows: list[SimFlow] = []
        turns: Counter[str] = Counter()
        for flow in scenario.flows:
            agent = FlowAgent(law, params, flow_spec(flow, efficiency))
            self._flows.append(SimFlow(flow, turns[flow.source], agent))
            turns[flow.source] += 1

        self._lanes: list[Lane] = []
        self._phases = deque(phases(scenario))
        self._reroutes = self._plan_routes()
        settings = [scenario.links[direction.link] for direction in self._index]
        self._fluid = Fluid(settings, [lane.route for lane in self._lanes])
        for lane, entry in zip(self._lanes, self._fluid.first.tolist(), strict=True):
            lane.entry = entry
        self._rates = [0.0] * len(self._lanes)
        self._exchange = Exchange(scenario)
        self._frames: dict[int, Frame] = {}
        self._oldest = 0

    def run(self, report: Callable[[float], None] = lambda elapsed: None) -> Trace:
        """`report` gets the time into the run."""
        duration, trace = self._scenario.duration, self._trace
        samples = duration / SAMPLE_INTERVAL * (len(self._lanes) + len(self._links))
        every = round(SAMPLE_INTERVAL / TICK) * math.ceil(samples / _MOST_SAMPLES)
        last = math.ceil(duration / TICK - 1e-9)
        trace.links = {direction: LinkTrace() for direction in self._index}
        for flow in self._flows:
            trace.flows[flow.name] = FlowTrace(paths={key: PathTrace() for key in flow.known})
        for tick in range(last + 1):
            if tick % every == 0 or tick == last:
                self._sample(tick * TICK)
                self._drop_frames(tick)
                report(min(tick * TICK, duration))
            if tick < last:
                self._follow_timeline(tick * TICK + 1e-9)
                self._tick(tick)
        agents = [(f"flow {flow.name}", flow.agent.failure) for flow in self._flows]
        agents += [("link {1}-{2}".format(*x.direction), x.agent.failure) for x in self._links]
        trace.failures = [f"{what}: {failure}" for what, failure in agents if failure]
        trace.failures += filter(None, [self._exchange.failure])
        return trace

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
        while self._phases and self._phases[0].start <= now:
            state = self._phases.popleft().state
            for link in self._links:
                number = link.direction.link
                link.configure(state.capacities[number], state.up[number])
            self._fluid.configure([x.capacity for x in self._links], [x.up for x in self._links])
            self._exchange.set_links(state.up)
            offers = offered_rates(self._scenario, state)
            for flow in self._flows:
                flow.offer = offers.get(flow.name, 0.0) / self._efficiency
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
        now, frames, exchange = tick * TICK, self._frames, self._exchange
        frame = frames[tick] = step_links(self._links, self._fluid, tick)
        exchange.tick(now)
        busy = Counter([flow.source for flow in self._flows if flow.active])
        for flow in self._flows:
            for lane in flow.lanes:
                lane.receive(now, frames)
            if flow.is_due(now):
                notes = exchange.lend(flow.source, flow.name)
                flow.step(now, frame, notes, busy[flow.source] / _STEPS_PER_SECOND)
                exchange.put(flow.source, flow.name, flow.agent.note)
            if flow.offer and not flow.active:
                flow.wake(now)
            flow.probe(tick, frame)
            if flow.active:
                flow.send(now, self._rates)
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
        needed = min((x.probes[0].ticks[0] for x in self._lanes if x.probes), default=tick)
        for old in range(self._oldest, min(needed, tick)):
            self._frames.pop(old, None)
        self._oldest = min(needed, tick)

    def _sample(self, now: float) -> None:
        fluid, trace = self._fluid, self._trace
        now = round(now, 6)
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
        for link, bits, wait in zip(self._links, fluid.carried, fluid.mean_wait, strict=True):
            line = trace.links[link.direction]
            line.sent.add(now, bits / 8)
            line.queue_delay.add(now, wait)
            line.price.add(now, link.agent.prices[0])


def _key(path: Path) -> PathKey:
    return PathKey(tuple(nodes(path)), tuple(edge.tag for edge in path))
