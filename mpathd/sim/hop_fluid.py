"""Fluid that every node splits over its links, by destination."""

from collections.abc import Sequence

import numpy as np

from mpathd.config.link import Link
from mpathd.sim.fluid import AGREEMENT, STEP, Fluid
from mpathd.sim.queues import Index, Vector

Pair = tuple[int, int]  # of node numbers: from, to
_PRECISION = 1e-6


class HopFluid(Fluid):
    """A lane is a flow, with an entry on each link that it may take. `shares` is by entry."""

    def __init__(
        self,
        links: Sequence[Link],
        ends: Sequence[Pair],
        flows: Sequence[Pair],
        lanes: Sequence[Sequence[int]],
    ) -> None:
        super().__init__(links, lanes)
        tails, heads = np.array(ends, dtype=np.intp).T
        self.link_of, self.flow_of = self._link_of, np.repeat(np.arange(len(flows)), self._lengths)
        self.shares: Vector = np.zeros(len(self.link_of))
        nodes = int(tails.max()) + 1

        # A place is one flow at one node.
        at_links = self.flow_of * nodes + np.array([tails, heads])[:, self.link_of]
        at_ends = np.arange(len(flows)) * nodes + np.array(flows, dtype=np.intp).reshape(-1, 2).T
        places = np.unique(np.hstack([at_links, at_ends]))
        self._from, self._to = np.searchsorted(places, at_links)
        self._entrances, self._exits = np.searchsorted(places, at_ends)
        self._places, self._nodes = len(places), nodes
        self._owed = np.zeros(self._places)

    def trip(self, shares: Vector, costs: Vector, back: bool = False) -> Vector:
        """Each flow's mean sum of the entries' `costs`, from its ingress or `back` to it."""
        ahead: Vector = np.zeros(self._places)
        for _ in range(self._nodes):
            before = ahead
            sums = np.bincount(self._from, shares * (costs + ahead[self._to]), self._places)
            ahead = sums.astype(np.float64, copy=False)
            if (before == ahead).all():
                break
        return np.asarray(ahead[self._exits if back else self._entrances])

    def spread(self, shares: Vector, rates: Vector, back: bool = False) -> Vector:
        """The links' loads, if each flow sent at its rate and nothing queued."""
        here = np.zeros(self._places)
        here[self._exits if back else self._entrances] = rates
        loads = np.zeros(shares.size)
        for _ in range(self._nodes):
            if not here.any():
                break
            moved = shares * here[self._from]
            loads += moved
            here = self._gather(moved)
        return self._queues.total(loads)

    def _lane_ends(self) -> Index:
        return self._last[:0]

    def _gather(self, entries: Vector) -> Vector:
        return np.asarray(np.bincount(self._to, entries, self._places), dtype=np.float64)

    def _losses(self, rates: Vector, came: Vector, drops: Vector) -> Vector:
        lost = drops + (came - drops) * (1 - self._survival)
        return np.asarray(np.add.reduceat(lost, self.first))

    def _step(self, rates: Vector) -> Vector:
        queues = self._queues
        row, travelled = self._travel()
        known = self._gather(travelled) + self._owed
        known[self._entrances] += rates
        shares = self.shares * self._up

        # Over a link shorter than a step, arrivals depend on what passes upstream in this step.
        held, due = queues.backlog / STEP, known
        enough = _PRECISION * rates.max()
        for _ in range(self._nodes):
            gain = self._at_once * self._passing
            for _ in range(self._nodes):
                arrivals = shares * np.maximum(due, 0.0)[self._from]
                before, due = due, known + self._gather(gain * (arrivals + held))
                if np.abs(due - before).max() <= enough:
                    break
            arrivals = shares * np.maximum(due, 0.0)[self._from]
            before, self._passing = self._passing, queues.passing(arrivals + held)
            if not self._at_once.any() or np.abs(self._passing - before).max() < AGREEMENT:
                break

        out, drops = queues.advance(arrivals)
        self._line[row] = out * self._survival
        # The forecast's error carries into the next step, so that fluid is conserved.
        came = known + self._gather(self._at_once * out)
        self.delivered += came[self._exits] * STEP
        self._owed = came - np.maximum(due, 0.0)
        self._owed[self._exits] = 0.0
        return np.array((arrivals, out, drops))
