"""Fluid that every node splits over its links, by destination."""

from collections.abc import Sequence

import numpy as np

from mpathd.config.link import Link
from mpathd.sim.fluid import AGREEMENT, STEP, Fluid
from mpathd.sim.queues import Index, Vector

Pair = tuple[int, int]  # of node numbers: from, to
_PRECISION = 1e-6


class HopFluid(Fluid):
    """A lane is a flow, and has an entry on every link. `shares` is by flow, then by link."""

    def __init__(self, links: Sequence[Link], ends: Sequence[Pair], flows: Sequence[Pair]) -> None:
        super().__init__(links, [range(len(links))] * len(flows))
        self._tails, self._heads = np.array(ends, dtype=np.intp).T
        self._sources, self._targets = np.array(flows, dtype=np.intp).reshape(-1, 2).T
        self._nodes = int(self._tails.max()) + 1
        self._flows = np.arange(len(flows))
        self.shares: Vector = np.zeros((len(flows), len(links)))

        # A place is one flow at one node.
        offsets = self._flows * self._nodes
        self._from = (offsets[:, None] + self._tails).ravel()
        self._to = (offsets[:, None] + self._heads).ravel()
        self._entrances, self._exits = offsets + self._sources, offsets + self._targets
        self._places = len(flows) * self._nodes
        self._owed = np.zeros(self._places)

    def trip(self, shares: Vector, costs: Vector, back: bool = False) -> Vector:
        """Each flow's mean sum of the entries' `costs`, from its ingress or `back` to it."""
        shares = shares.ravel()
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
        shares, loads = shares.ravel(), np.zeros(shares.size)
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
        return np.asarray(lost.reshape(self.shares.shape).sum(axis=1))

    def _step(self, rates: Vector) -> Vector:
        queues = self._queues
        row, travelled = self._travel()
        known = self._gather(travelled) + self._owed
        known[self._entrances] += rates
        shares = self.shares.ravel() * self._up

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
        # What that forecast missed is made good in the next step, so that no fluid is invented.
        came = known + self._gather(self._at_once * out)
        self.delivered += came[self._exits] * STEP
        self._owed = came - np.maximum(due, 0.0)
        self._owed[self._exits] = 0.0
        return np.array((arrivals, out, drops))
