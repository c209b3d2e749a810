"""One run in the fluid model: the timeline, the clock and the trace."""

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
from mpathd.experiment.arrivals import arrivals
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.overhead import seal_bytes
from mpathd.experiment.review import flow_spec
from mpathd.experiment.timeline import (
    Direction,
    State,
    conditions,
    directions,
    mean_rates,
    phases,
    supplies,
)
from mpathd.experiment.trace import SAMPLE_INTERVAL, FlowTrace, LinkTrace, Trace
from mpathd.sim.emulated import VaryingLink, fluid_settings
from mpathd.sim.exchange import Exchange
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import Lane, SimFlow
from mpathd.sim.links import Frame, SimLink
from mpathd.sim.noise import Noise
from mpathd.sim.transfers import TransferFlow
from mpathd.wire.constants import INNER_MTU, TCP_PAYLOAD

DETECTION_TIME = 0.2  # from a link going down or up until the nodes act on it
_MOST_SAMPLES = 2_000_000


class Simulation(ABC):
    """What both ways to route have in common."""

    _fluid: Fluid

    def __init__(self, scenario: Scenario, controller: str, efficiency: float = 1.0) -> None:
        """With an `efficiency` below 1, headers and probes take their part of the links."""
        self._scenario, self._efficiency = scenario, efficiency
        self._names = list(dict.fromkeys([controller, *scenario.flow_laws]))
        self._laws = [
            (
                registry.lookup(x),
                registry.parameters(x, scenario.controllers, f"scenario {scenario.name}"),
            )
            for x in self._names
        ]
        law, self._params = self._laws[0]
        self._mode = law.mode
        self._trace = Trace(controller, "sim", efficiency, self._params.model_dump(mode="json"))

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
        self._noise = Noise(scenario, self._links)
        self._flows = self._make_flows()
        self._carriers = [flow for flow in self._flows if isinstance(flow, TransferFlow)]
        self._steady = [flow for flow in self._flows if not isinstance(flow, TransferFlow)]
        # Before its first transfer and after its last, a flow costs nothing.
        self._awaited = deque(sorted(self._carriers, key=lambda flow: flow.first_start))
        self._carrying: list[TransferFlow] = []

        self._lanes: list[Lane] = []
        self._phases = deque(phases(scenario))
        self._schedule_capacities()
        self._exchanges = [
            Exchange(scenario, self._ingresses(n), x, n == 0) for n, x in enumerate(self._names)
        ]
        self._prepare()
        self._rates = [0.0] * len(self._lanes)
        self._begin_trace()

    def _make_flows(self) -> list[SimFlow]:
        flows, transfers = arrivals(self._scenario)
        # A transfer's size leaves out TCP's headers too.
        headers = INNER_MTU / TCP_PAYLOAD / self._efficiency if self._efficiency < 1 else 1.0
        made: list[SimFlow] = []
        turns: Counter[str] = Counter()
        for flow in flows:
            slot = self._names.index(flow.controller) if flow.controller else 0
            law, params = self._laws[slot]
            agent = FlowAgent(law, params, flow_spec(flow, self._efficiency))
            common = flow, turns[flow.source], agent, slot, law.settles and law.mode == "paths"
            turns[flow.source] += 1
            if flow.name in transfers:
                made.append(carrier := TransferFlow(*common))
                carrier.load(transfers[flow.name], 8 * headers)
            else:
                made.append(SimFlow(*common))
        return made

    def _ingresses(self, slot: int) -> list[str]:
        return list(dict.fromkeys(flow.source for flow in self._flows if flow.slot == slot))

    def _probe_bits(self, hops: int) -> float:
        return probe_bits(hops) + 8 * seal_bytes(self._scenario)

    def _make_links(self) -> list[SimLink]:
        scenario, links = self._scenario, []
        for direction, settings in zip(self._index, self._settings, strict=True):
            common = direction, settings, self._laws
            if direction in self._supplies and conditions(scenario, direction).varies:
                edges = np.arange(math.ceil(scenario.duration / TICK) + 2.0) * TICK
                link: SimLink = VaryingLink(*common, self._supplies[direction], edges)
            else:
                link = SimLink(*common)
            back = Direction(direction.link, direction.target, direction.source)
            link.opposite = self._index[back]
            link.delay_back = self._settings[link.opposite].delay
            links.append(link)
        return links

    def _schedule_capacities(self) -> None:
        """A probe's wait is settled when it is sent, and must allow for changes while it queues."""
        for before, phase in pairwise(self._phases):
            acts = math.ceil((phase.start - 1e-9) / TICK) * TICK
            for link in self._links:
                capacity = phase.state.capacity(link.direction)
                if capacity != before.state.capacity(link.direction):
                    link.changes.append((acts, capacity))
                    link.moves = True

    def _known_states(self) -> deque[tuple[float, State]]:
        """When the nodes learn of each change in the links."""
        planned: deque[tuple[float, State]] = deque()
        # Paths are ranked by a varying link's mean over the run, which no phase changes.
        means = mean_rates(self._supplies, 0.0, self._scenario.duration)
        varying = {link.direction for link in self._varying}
        for phase in self._phases:
            steady = {d: rate for d, rate in phase.state.means.items() if d not in varying}
            state = State(phase.state.up, phase.state.capacities, {}, means | steady)
            if not planned or state != planned[-1][1]:
                planned.append((phase.start and phase.start + DETECTION_TIME, state))
        return planned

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

    def _begin_trace(self) -> None:
        duration, trace = self._scenario.duration, self._trace
        lanes = len(self._lanes) or len(self._steady) * self._scenario.max_paths
        samples = duration / SAMPLE_INTERVAL * (lanes + len(self._links))
        self._sample_every = round(SAMPLE_INTERVAL / TICK) * math.ceil(samples / _MOST_SAMPLES)
        self.ticks, self.last_tick = 0, math.ceil(duration / TICK - 1e-9)
        # However far apart the samples of a long run are, a phase's figures are its own.
        halves = [time for phase in self._phases for time in (phase.middle, phase.end)]
        sparse = samples > _MOST_SAMPLES
        self._also_sampled = {self.last_tick, *(round(time / TICK) for time in halves if sparse)}
        trace.links = {d: LinkTrace(supply=self._supplies.get(d)) for d in self._index}
        trace.flows = {flow.name: FlowTrace() for flow in self._steady}
        self._sample(0.0)
        self._follow_timeline(1e-9)

    def advance(self) -> None:
        """Run one tick, and apply the events that the next begins with."""
        tick = self.ticks
        if self._varying:
            loads, waits = self._fluid.load.tolist(), self._fluid.mean_wait.tolist()
            for link in self._varying:
                link.follow(tick, loads[n := self._index[link.direction]], waits[n])
            self._configure_fluid()
        self._noise.draw(tick, self._fluid)
        self._tick(tick)
        self.ticks = tick = tick + 1
        if tick % self._sample_every == 0 or tick in self._also_sampled:
            self._sample(tick * TICK)
        if tick < self.last_tick:
            self._follow_timeline(tick * TICK + 1e-9)
        elif self._carriers:
            self._follow_transfers(tick * TICK)

    def run(self, report: Callable[[float], None] = lambda elapsed: None) -> Trace:
        """To the end. `report` gets the time into the run."""
        trace = self._trace
        while self.ticks < self.last_tick:
            report(self.ticks * TICK)
            self.advance()
        agents = [(f"flow {flow.name}", flow.agent.failure) for flow in self._flows]
        for link in self._links:
            agents += [("link {1}-{2}".format(*link.direction), x.failure) for x in link.agents]
        trace.failures = [f"{what}: {failure}" for what, failure in agents if failure]
        trace.failures += filter(None, [exchange.failure for exchange in self._exchanges])
        for flow in self._carriers:
            trace.finished |= flow.finished
        return trace

    def _follow_transfers(self, now: float) -> None:
        self._carrying = [flow for flow in self._carrying if not flow.over]
        while self._awaited and self._awaited[0].first_start < now + TICK:
            self._carrying.append(self._awaited.popleft())
        for flow in self._carrying:
            flow.follow(now, self._fluid)

    def _follow_timeline(self, now: float) -> None:
        while self._phases and self._phases[0].start <= now:
            state = self._phases.popleft().state
            for link in self._links:
                link.configure(state.capacity(link.direction), state.up[link.direction.link])
            self._configure_fluid()
            for exchange in self._exchanges:
                exchange.set_links(state.up)
            offers = offered_rates(self._scenario, state, self._mode)
            for flow in self._steady:
                flow.offer = offers.get(flow.name, 0.0) / self._efficiency
        if self._carriers:
            self._follow_transfers(round(now, 6))

    def _configure_fluid(self) -> None:
        links = self._links
        told = [x.capacity for x in links] if self._varying else None
        self._fluid.configure([x.rate for x in links], [x.up for x in links], told)

    def _step_flows(self, tick: int, frame: Frame, frames: Mapping[int, Frame]) -> None:
        now, flows = tick * TICK, [*self._steady, *self._carrying]
        for exchange in self._exchanges:
            exchange.tick(now)
        busy = Counter([flow.source for flow in flows if flow.active])
        for flow in flows:
            for lane in flow.lanes:
                if lane.probes and lane.probes[0][0] <= now:
                    lane.receive(now, frames)
            if flow.is_due(now):
                exchange = self._exchanges[flow.slot]
                notes = exchange.lend(flow.source, flow.name)
                flow.step(now, frame, notes, busy[flow.source] / STEPS_PER_SECOND)
                exchange.put(flow.source, flow.name, flow.agent.note)
                self._stepped(flow, now)
            if flow.offer and not flow.active:
                self._woken(flow)
                flow.wake(now)
            flow.probe(tick, frame)
            if flow.active:
                flow.send(now, frame, self._rates)

    def _sample(self, now: float) -> None:
        fluid, trace = self._fluid, self._trace
        now = round(now, 6)
        self._sample_flows(now)
        for link, bits, wait in zip(self._links, fluid.carried, fluid.mean_wait, strict=True):
            line = trace.links[link.direction]
            line.sent.add(now, bits / 8)
            line.queue_delay.add(now, wait)
            line.price.add(now, link.agents[0].prices[0])
        if self._carriers:
            numbers = [lane.number for flow in self._steady for lane in flow.known.values()]
            bits = fluid.delivered.sum() - fluid.delivered[numbers].sum()
            trace.transferred.add(now, bits * self._efficiency / 8)
