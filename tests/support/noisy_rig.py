"""A small network whose measurements are noisy or late, as the simulator's never are."""

import math
import random
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise

from mpathd.controllers import registry
from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, LinkAgent, PathSpec
from mpathd.controllers.interface import TICK, Hop, LinkReport
from mpathd.experiment.optimum import allocate
from mpathd.experiment.path_program import Demand
from mpathd.routing import paths as routes
from mpathd.routing.paths import Edge, Graph

BUFFER = 0.05
PACKET = 1480 * 8


def graph(links):
    """From (a, b, capacity) triples."""
    return Graph(
        Edge(str(source), str(target), tag, capacity, 1420, False)
        for tag, (a, b, capacity) in enumerate(links)
        for source, target in ((a, b), (b, a))
    )


class Link:
    def __init__(self, agent, capacity):
        self.agent, self.capacity = agent, capacity
        self.queue = self.load = self.mass = self.lag = self.late = 0.0
        self.passed = 1.0
        self.hops = deque([Hop(capacity, 0, 0, 0, *agent.prices, False)], maxlen=64)


@dataclass
class Flow:
    agent: FlowAgent
    offer: object  # a rate, or a function of the flow that gives (offered, backlog in bits)
    paths: list = field(default_factory=list)
    sent: float = 0.0
    stepped: float = 0.0
    due: int = 0
    lump: int = 0
    offered: float = 0.0
    backlog: float = 0.0


@dataclass
class Measure:
    rates: dict
    usage: float
    queue: float  # the longest mean queue delay
    loss: float

    @property
    def throughput(self):
        return sum(self.rates.values())


class Rig:
    """`every` is the ticks between a flow's steps; None takes the interval that it asks for."""

    def __init__(self, law="pool", delay=0.001, noise=False, every=1, stale=1, **params):
        self.law = registry.lookup(law)
        self.params = self.law.Params(**params)
        self.delay, self.noise, self.every, self.stale = delay, noise, every, stale
        self.links, self.flows = {}, {}
        self.now, self.ticks = 0.0, 0
        self.draw = random.Random(1)

    def add(self, spec, paths, offer=math.inf):
        flow = self.flows[spec.name] = Flow(FlowAgent(self.law, self.params, spec), offer)
        flow.stepped, flow.due = self.now, self.ticks + len(self.flows) % (self.every or 1)
        self._route(flow, paths)
        return flow

    def cut(self, a, b):
        for flow in self.flows.values():
            left = [p for p, _ in flow.paths if (a, b) not in pairwise(routes.nodes(p))]
            self._route(flow, left)

    def _route(self, flow, paths):
        for edge in (edge for path in paths for edge in path if edge not in self.links):
            self.links[edge] = Link(LinkAgent(self.law, self.params, edge.capacity), edge.capacity)
        flow.paths = [(path, [self.links[edge] for edge in path]) for path in paths]
        flow.agent.set_paths(
            [
                PathSpec(p, tuple(routes.nodes(p)), routes.cost(p), min(e.capacity for e in p))
                for p in paths
            ]
        )

    def optimum(self):
        demands = {}
        for name, flow in self.flows.items():
            _, weight, low, high, _ = flow.agent.spec
            most = min(flow.offer, high or math.inf)
            demands[name] = Demand([path for path, _ in flow.paths], weight, low or 0.0, most)
        return allocate(demands)

    def run(self, seconds):
        """Advance, and return the means over that time."""
        count = round(seconds / TICK)
        rates, queues = dict.fromkeys(self.flows, 0.0), dict.fromkeys(self.links, 0.0)
        usage = sent = 0.0
        for _ in range(count):
            dt = TICK * (self.draw.uniform(0.8, 1.2) if self.noise else 1)
            self.now += dt
            self.ticks += 1
            for name, flow in self.flows.items():
                for hops, rate in self._send(flow):
                    rates[name] += rate / count
                    usage += hops * rate / count
                sent += flow.sent / count
            for edge, link in self.links.items():
                self._serve(link, dt)
                queues[edge] += link.queue / count
            for flow in self.flows.values():
                if self.ticks >= flow.due:
                    self._step(flow)
        return Measure(rates, usage, max(queues.values()), 1 - sum(rates.values()) / (sent or 1))

    def _send(self, flow):
        agent = flow.agent
        assert agent.failure is None, agent.failure
        allowed = sum(agent.rates)
        flow.offered, flow.backlog = flow.offer(flow) if callable(flow.offer) else (flow.offer, 0)
        flow.sent = min(allowed, flow.offered)
        # Probes carry the mass, so a link gets it all at once.
        lump, flow.lump = flow.lump, 0
        for (_, links), rate, mass in zip(flow.paths, agent.rates, agent.masses, strict=True):
            rate *= flow.sent / allowed
            for link in links:
                link.load += rate
                link.mass += mass * lump
                link.lag = max(link.lag, agent.lag)
                rate *= link.passed
            yield len(links), rate

    def _serve(self, link, dt):
        capacity, load = link.capacity, link.load
        queue = max(link.queue + (load / capacity - 1) * dt, 0.0)
        link.queue = min(queue, BUFFER)
        dropped = (queue - link.queue) * capacity / dt
        link.passed = 1 - dropped / load if dropped else 1.0
        delay = link.queue
        if self.noise:
            # A burst that misses one sample falls into the next, and only whole packets count.
            bits = load * dt + link.late
            seen = max(bits - load * self.draw.uniform(0, 0.005), 0) // PACKET * PACKET
            link.late = bits - seen
            delay += self.draw.uniform(0, 0.003) * min(load / capacity, 1)
            load = seen / dt
        link.agent.step(LinkReport(dt, capacity, load, dropped, delay, link.mass, link.lag))
        assert link.agent.failure is None, link.agent.failure
        hop = Hop(capacity, load / capacity, delay, 1 - link.passed, *link.agent.prices, queue > 0)
        link.hops.appendleft(hop)
        link.load = link.mass = link.lag = 0.0

    def _step(self, flow):
        agent, feedback = flow.agent, []
        every = self.every or round(agent.interval / TICK)
        for (_, links), rate in zip(flow.paths, agent.rates, strict=True):
            rtt = 2 * self.delay * len(links) + sum(link.queue for link in links)
            # A flow that steps rarely also probes rarely, so its reply is older.
            age = max(round(rtt / TICK) + self.stale, every - 1)
            hops = [link.hops[age] for link in links if age < len(link.hops)]
            sent = rate * flow.sent / sum(agent.rates)
            feedback.append(Feedback(sent, rtt, 0.0, 0, hops if len(hops) == len(links) else ()))
        offered = min(flow.offered, 1e15) * (self.draw.gauss(1, 0.07) if self.noise else 1)
        agent.step(self.now, self.now - flow.stepped, offered, flow.backlog, feedback)
        flow.stepped, flow.due, flow.lump = self.now, self.ticks + every, every


def abilene(capacity=100e6, **options):
    links = "1-2 1-3 2-3 2-4 3-5 4-6 5-6 5-8 6-9 7-8 7-10 8-9 9-11 10-11"
    network = graph((*link.split("-"), capacity) for link in links.split())
    rig = Rig(**options)
    for name, paths in {
        "y1": ("2 3 5", "2 4 6 5", "2 1 3 5"),
        "y2": ("6 5", "6 9 8 5", "6 4 2 3 5"),
        "y3": ("10 7 8 5", "10 11 9 8 5", "10 11 9 6 5"),
    }.items():
        rig.add(FlowSpec(name), [network.resolve(path.split()) for path in paths])
    return rig


def abilene_phases(rig):
    """Put the rig in each of the scenario's three phases in turn."""
    yield 1
    rig.flows["y2"].offer = rig.flows["y2"].agent.paths[0].capacity / 2
    yield 2
    rig.cut("3", "5")
    yield 3
