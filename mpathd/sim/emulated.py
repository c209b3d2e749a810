"""Emulated links in the fluid model, with the outline of link control."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache

import networkx as nx
import numpy as np

from mpathd.config.link import Link
from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.experiment.supply import Supply
from mpathd.experiment.timeline import LEAST_RATE, Direction, conditions
from mpathd.links.control import BOOST, MOST_BOOST, USED
from mpathd.links.delivery import MEMORY
from mpathd.links.echoes import REACTION
from mpathd.sim.links import Law, SimLink
from mpathd.sim.queues import Vector

_LONGEST_QUEUE = 0.2  # in seconds; a law is told less than the rate, until a longer one has drained
_LEAST_TOLD = 0.01  # of the link's mean; laws divide by the capacity


def fluid_settings(scenario: Scenario, direction: Direction) -> Link:
    """An ordinary link that is like this direction on average."""
    link = scenario.links[direction.link]
    if link.underlay is None:
        return link.leaving(direction.source)
    way = conditions(scenario, direction)
    keys = {"capacity": way.rate, "delay": way.mean_delay, "loss": way.loss}
    return link.model_copy(update=keys | {"buffer": 8 * way.buffer / way.rate})


def flood_times(
    links: Iterable[Link], per_hop: float = 0.0
) -> Callable[[str], Mapping[str, float]]:
    """For a node: how long what it floods over `links` takes to each node that they reach."""
    graph: nx.MultiGraph[str] = nx.MultiGraph()
    for link in links:
        graph.add_edge(*link.ends, weight=sum(x.mean_delay for x in link.ways()) / 2 + per_hop)
    return cache(lambda x: nx.single_source_dijkstra_path_length(graph, x) if x in graph else {})


class VaryingLink(SimLink):
    """`rate` is what it sends in this tick, and `capacity` what the law is told.

    As under link control, a fall shows by its queue, and a rise only to a sender that tries it.
    """

    def __init__(
        self,
        direction: Direction,
        settings: Link,
        laws: Sequence[Law],
        supply: Supply,
        edges: Vector,
    ) -> None:
        """`edges` are the times at which ticks begin, and the end of the last."""
        super().__init__(direction, settings, laws)
        self._edges, self._bits = edges, np.array([supply.bits(at) for at in edges.tolist()])
        self.moves, self._least = True, max(_LEAST_TOLD * settings.capacity, LEAST_RATE)
        self._estimate, self._delivered, self._free_for = math.inf, 0.0, 0.0
        self._recent = settings.capacity

    def follow(self, tick: int, load: float, wait: float) -> None:
        """`load` and `wait` are the last tick's."""
        bits, since = self._bits, max(0, tick + 1 - round(MEMORY / TICK))
        rate = float(bits[tick + 1] - bits[tick]) / TICK
        # After an outage the laws start afresh: their prices came from a queue that could not move.
        for agent in self.agents if rate and not self._recent else ():
            agent.rest(self.capacity)
        self._recent = float(bits[tick + 1] - bits[since]) / ((tick + 1 - since) * TICK)
        found = self._discover(rate, load, wait * self.capacity) if rate else self._estimate
        self.configure(max(min(found, self._recent), self._least), self.up)
        self.rate = max(rate, LEAST_RATE)

    def _discover(self, rate: float, load: float, queued: float) -> float:
        """The most that link control would let through. See docs/internals/links.md."""
        loop, most = self.delay + self.delay_back + REACTION, max(self._recent, rate)
        self._delivered += (min(load, rate) - self._delivered) * TICK / loop
        if queued > rate * loop / 2:
            self._estimate, self._free_for = rate, 0.0
            return rate * (loop + _LONGEST_QUEUE) / (loop + queued / rate)  # (1)
        self._estimate = max(self._estimate, self._delivered)
        if load >= USED * most:
            self._estimate = min(self._estimate, most)
        free = USED * self._estimate <= load < rate and self._estimate < USED * most
        self._free_for = self._free_for + TICK if free else 0.0
        return self._estimate * min(1 + BOOST * (1 + self._free_for / loop), MOST_BOOST)  # (2)

    def wait_from(self, joins: float, wait: float) -> float:
        sent = float(np.interp(joins, self._edges, self._bits)) + wait * self.capacity
        after = int(np.searchsorted(self._bits, sent))
        if not 0 < after < len(self._bits):
            return wait
        near = slice(after - 1, after + 1)
        return max(float(np.interp(sent, self._bits[near], self._edges[near])) - joins, 0.0)
