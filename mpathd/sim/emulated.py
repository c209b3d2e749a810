"""Emulated links in the fluid model, where link control is ideal: a node knows their rates."""

from collections.abc import Sequence

import numpy as np

from mpathd.config.link import Link
from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.experiment.supply import Supply
from mpathd.experiment.timeline import LEAST_RATE, Direction, conditions
from mpathd.sim.links import Law, SimLink
from mpathd.sim.queues import Vector

_MEMORY = 0.2  # a law is told the mean rate over this long
_LEAST_TOLD = 0.01  # of the link's mean; laws divide by the capacity


def fluid_settings(scenario: Scenario, direction: Direction) -> Link:
    """An ordinary link that is like this direction on average."""
    link = scenario.links[direction.link]
    if link.underlay is None:
        return link.leaving(direction.source)
    way = conditions(scenario, direction)
    keys = {"capacity": way.rate, "delay": way.mean_delay, "loss": way.loss}
    return link.model_copy(update=keys | {"buffer": 8 * way.buffer / way.rate})


def crossing_time(link: Link) -> float:
    """One delay for both directions, for what the model floods."""
    return sum(way.mean_delay for way in link.ways()) / 2


class VaryingLink(SimLink):
    """`rate` is what it sends in this tick, and `capacity` what the law is told."""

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
        self._mean = settings.capacity

    def follow(self, tick: int) -> None:
        bits, since = self._bits, max(0, tick + 1 - round(_MEMORY / TICK))
        recent = float(bits[tick + 1] - bits[since]) / ((tick + 1 - since) * TICK)
        self.configure(max(recent, _LEAST_TOLD * self._mean, LEAST_RATE), self.up)
        self.rate = max(float(bits[tick + 1] - bits[tick]) / TICK, LEAST_RATE)

    def wait_from(self, joins: float, wait: float) -> float:
        sent = float(np.interp(joins, self._edges, self._bits)) + wait * self.capacity
        after = int(np.searchsorted(self._bits, sent))
        if not 0 < after < len(self._bits):
            return wait
        near = slice(after - 1, after + 1)
        return max(float(np.interp(sent, self._bits[near], self._edges[near])) - joins, 0.0)
