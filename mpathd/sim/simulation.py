"""One controller on one scenario in the fluid model: the timeline, the clock and the trace."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.controllers.agents import FlowAgent, probe_bits
from mpathd.controllers.interface import STEPS_PER_SECOND, TICK
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.overhead import seal_bytes
from mpathd.experiment.review import flow_spec
from mpathd.experiment.timeline import Direction, conditions, directions, phases, supplies
from mpathd.experiment.trace import SAMPLE_INTERVAL, FlowTrace, LinkTrace, PathTrace, Trace
from mpathd.sim.emulated import VaryingLink, fluid_settings
from mpathd.sim.exchange import Exchange
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import Lane, SimFlow
from mpathd.sim.links import Frame, SimLink

DETECTION_TIME = 0.2  # from a link going down or up until the nodes act on it
_MOST_SAMPLES = 2_000_000


class Simulation(ABC):
    """What both ways to route have in common."""

    _fluid: Fluid

    def __init__(self, scenario: Scenario, controller: str, efficiency: float = 1.0) -> None:
        """With an `efficiency` below 1, headers and probes take their part of the links."""
        self._scenario, self._efficiency = scenario, efficiency
        law = registry.lookup(controller)
        params = registry.parameters(controller, scenario.controllers, f"scenario {scenario.name}")
        self._law, self._params, self._mode = law, params, law.mode
        self._trace = Trace(controller, "sim", efficiency, params.model_dump(mode="json"))

        tagged = {
            (node, tag): direction
            for node, outgoing in directions(scenario).items()
            for tag, direction in enumerate(outgoing)
        }
        self._index = {direction: n for n, direction in enumerate(tagged.values())}
        self._numbers = {key: n for n, key in enumerate(tagged)}
        self._settings = [fluid_settings(scenario, direction) for direction in self._index]
        self._supplies = supplies(scenario)
        self._links = self._make_links()
        self._varying = [link for link in self._links if isinstance(link, VaryingLink)]
        self._flows: list[SimFlow] = []
        turns: Counter[str] = Counter()
        for flow in scenario.flows:
            agent = FlowAgent(law, params, flow_spec(flow, efficiency))
            self._flows.append(SimFlow(flow, turns[flow.source], agent))
            turns[flow.source] += 1

        self._lanes: list[Lane] = []
        self._phases = deque(phases(scenario))
        self._foretell_capacities()
        self._exchange = Exchange(scenario)
        self._prepare()
        self._rates = [0.0] * len(self._lanes)

    def _probe_bits(self, hops: int) -> float:
        return probe_bits(hops) + 8 * seal_bytes(self._scenario)

    def _make_links(self) -> list[SimLink]:
        scenario, links = self._scenario, []
        for direction, settings in zip(self._index, self._settings, strict=True):
            common = direction, settings, self._law, self._params
            if direction in self._supplies and conditions(scenario, direction).varies:
                edges = np.arange(math.ceil(scenario.duration / TICK) + 2.0) * TICK
                link: SimLink = VaryingLink(*common, self._supplies[direction], edges)
            else:
                link = SimLink(*common)
            back = Direction(direction.link, direction.target, direction.source)
            link.delay_back = self._settings[self._index[back]].delay
            links.append(link)
        return links

    def _foretell_capacities(self) -> None:
        """A probe's wait is settled when it is sent, and must allow for changes while it queues."""
        for before, phase in pairwise(self._phases):
            acts = math.ceil((phase.start - 1e-9) / TICK) * TICK
            for link in self._links:
                capacity = phase.state.capacity(link.direction)
                if capacity != before.state.capacity(link.direction):
                    link.changes.append((acts, capacity))

    @abstractmethod
    def _prepare(self) -> None:
        """Make the lanes and the fluid."""

    @abstractmethod
    def _tick(self, tick: int) -> None: ...

    @abstractmethod
    def _sample_flows(self, now: float) -> None: ...

    def _woken(self, flow: SimFlow) -> None:  # noqa: B027
        """The flow has traffic again, and is about to send."""

    def _stepped(self, flow: SimFlow, now: float) -> None:  # noqa: B027
        """The flow's law has run, or has come to rest."""

    def run(self, report: Callable[[float], None] = lambda elapsed: None) -> Trace:
        """`report` gets the time into the run."""
        duration, trace = self._scenario.duration, self._trace
        lanes = len(self._lanes) or len(self._flows) * self._scenario.max_paths
        samples = duration / SAMPLE_INTERVAL * (lanes + len(self._links))
        every = round(SAMPLE_INTERVAL / TICK) * math.ceil(samples / _MOST_SAMPLES)
        last = math.ceil(duration / TICK - 1e-9)
        trace.links = {d: LinkTrace(supply=self._supplies.get(d)) for d in self._index}
        for flow in self._flows:
            trace.flows[flow.name] = FlowTrace(paths={key: PathTrace() for key in flow.known})
        for tick in range(last + 1):
            if tick % every == 0 or tick == last:
                self._sample(tick * TICK)
                report(min(tick * TICK, duration))
            if tick < last:
                self._follow_timeline(tick * TICK + 1e-9)
                if self._varying:
                    for link in self._varying:
                        link.follow(tick)
                    self._configure_fluid()
                self._tick(tick)
        agents = [(f"flow {flow.name}", flow.agent.failure) for flow in self._flows]
        agents += [("link {1}-{2}".format(*x.direction), x.agent.failure) for x in self._links]
        trace.failures = [f"{what}: {failure}" for what, failure in agents if failure]
        trace.failures += filter(None, [self._exchange.failure])
        return trace

    def _follow_timeline(self, now: float) -> None:
        while self._phases and self._phases[0].start <= now:
            state = self._phases.popleft().state
            for link in self._links:
                link.configure(state.capacity(link.direction), state.up[link.direction.link])
            self._configure_fluid()
            self._exchange.set_links(state.up)
            offers = offered_rates(self._scenario, state, self._mode)
            for flow in self._flows:
                flow.offer = offers.get(flow.name, 0.0) / self._efficiency

    def _configure_fluid(self) -> None:
        links = self._links
        told = [x.capacity for x in links] if self._varying else None
        self._fluid.configure([x.rate for x in links], [x.up for x in links], told)

    def _step_flows(self, tick: int, frame: Frame, frames: Mapping[int, Frame]) -> None:
        now, exchange = tick * TICK, self._exchange
        exchange.tick(now)
        busy = Counter([flow.source for flow in self._flows if flow.active])
        for flow in self._flows:
            for lane in flow.lanes:
                lane.receive(now, frames)
            if flow.is_due(now):
                notes = exchange.lend(flow.source, flow.name)
                flow.step(now, frame, notes, busy[flow.source] / STEPS_PER_SECOND)
                exchange.put(flow.source, flow.name, flow.agent.note)
                self._stepped(flow, now)
            if flow.offer and not flow.active:
                self._woken(flow)
                flow.wake(now)
            flow.probe(tick, frame)
            if flow.active:
                flow.send(now, self._rates)

    def _sample(self, now: float) -> None:
        fluid, trace = self._fluid, self._trace
        now = round(now, 6)
        self._sample_flows(now)
        for link, bits, wait in zip(self._links, fluid.carried, fluid.mean_wait, strict=True):
            line = trace.links[link.direction]
            line.sent.add(now, bits / 8)
            line.queue_delay.add(now, wait)
            line.price.add(now, link.agent.prices[0])
