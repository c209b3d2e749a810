"""Link physics: fluid queues, in bits and bit/s.

An entry is one stream on one link. Nothing here knows where a stream comes from or goes to.
For each entry, dq/dt = arrivals - service - drops. Service and drops jump where a queue empties
or fills, which Runge-Kutta cannot follow, so a queue nears both ends with one step as its time
constant.
"""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Index = NDArray[np.intp]

TINY = 1e-30  # keeps 0/0 at 0
_EMPTY = 1e-7  # seconds; a shorter queue leaves at once


class Queues:
    """FIFO with drop tail, or fair queuing with drop from the longest queue, behind a shaper."""

    def __init__(self, link_of: Index, fair: NDArray[np.bool_], step: float, burst: float) -> None:
        """`burst` is the unused sending time that a link may save up."""
        self.backlog: Vector = np.zeros(0)
        self._link_of, self._fair, self._step, self._burst = link_of[:0], fair, step, burst
        self._credit: Vector = np.full(len(fair), np.inf)
        self._fair_rate: Vector = np.full(len(fair), np.inf)
        self._longest: Vector = np.full(len(fair), np.inf)
        self.configure(np.ones(len(fair)), np.ones(len(fair)))
        self.extend(link_of)

    def extend(self, link_of: Index) -> None:
        """Add empty entries after the present ones."""
        self._link_of = np.concatenate((self._link_of, link_of))
        self.backlog = np.concatenate((self.backlog, np.zeros(len(link_of))))
        self._fair_entry = self._fair[self._link_of]
        self._any_fair = bool(self._fair_entry.any())
        self._nothing: Vector = np.zeros(len(self._link_of))
        self._negligible = _EMPTY * self._capacity[self._link_of]

    def configure(self, capacity: Vector, buffer: Vector) -> None:
        """Set each link's rate, and its buffer in bits."""
        self._capacity, self._room = capacity, buffer / self._step
        self._negligible = _EMPTY * capacity[self._link_of]
        self._most_credit = self._burst / self._step * capacity

    def total(self, values: Vector) -> Vector:
        """Sum the entries of each link."""
        sums = np.bincount(self._link_of, values, len(self._fair))
        return sums.astype(np.float64, copy=False)

    def passing(self, ready: Vector) -> Vector:
        """The part that each entry may send now, of `ready`: arrivals plus backlog per step."""
        limit = self._capacity + np.minimum(self._credit, self._most_credit)
        return np.where(ready > 0, self._serve(ready, limit) / (ready + TINY), 1.0)

    def advance(self, arrivals: Vector) -> tuple[Vector, Vector]:
        """One step of classical Runge-Kutta. Returns the mean rates of departures and drops."""
        limit = self._capacity + np.minimum(self._credit, self._most_credit)
        held = self.backlog / self._step
        if not held.any() and (self.total(arrivals) <= limit).all():
            out, lost = arrivals, self._nothing
        else:
            out1, lost1 = self._rates(held, arrivals, limit)
            out2, lost2 = self._rates(held + (arrivals - out1 - lost1) / 2, arrivals, limit)
            out3, lost3 = self._rates(held + (arrivals - out2 - lost2) / 2, arrivals, limit)
            out4, lost4 = self._rates(held + (arrivals - out3 - lost3), arrivals, limit)
            lost = (lost1 + 2 * (lost2 + lost3) + lost4) / 6
            kept = held + arrivals - lost
            left = (kept - (out1 + 2 * (out2 + out3) + out4) / 6) * self._step
            self.backlog = left * (left > self._negligible * (left < self.backlog))
            out = np.maximum(kept - self.backlog / self._step, 0.0)
        self._credit = np.maximum(limit - self.total(out), 0.0)
        return out, lost

    def waits(self) -> Vector:
        """How long a bit that joins each entry now will queue."""
        shared: Vector = (self.total(self.backlog) / self._capacity)[self._link_of]
        if not self._any_fair:
            return shared
        rate = np.minimum(self._fair_rate, self._capacity)[self._link_of]
        return np.where(self._fair_entry, self.backlog / (rate + TINY), shared)

    def _rates(self, held: Vector, arrivals: Vector, limit: Vector) -> tuple[Vector, Vector]:
        """Service and drops, with the backlog at `held` times the step."""
        ready = np.maximum(held, 0.0) + arrivals
        out = self._serve(ready, limit)
        staying = ready - out
        excess = self.total(staying) - self._room
        if excess.max() <= 0:
            return out, self._nothing
        part = np.minimum(np.maximum(excess, 0.0) / (self.total(arrivals) + TINY), 1.0)
        lost = np.minimum(arrivals * part[self._link_of], staying)
        if self._any_fair:
            self._longest = self._level(staying, self._room, excess > 0, self._longest)
            cut = np.maximum(staying - self._longest[self._link_of], 0.0)
            lost = np.where(self._fair_entry, cut, lost)
        return out, lost

    def _serve(self, ready: Vector, limit: Vector) -> Vector:
        total = self.total(ready)
        out: Vector = ready * (limit / np.maximum(total, limit))[self._link_of]
        if not self._any_fair:
            return out
        self._fair_rate = self._level(ready, limit, total > limit, self._fair_rate)
        return np.where(self._fair_entry, np.minimum(ready, self._fair_rate[self._link_of]), out)

    def _level(self, wants: Vector, limit: Vector, over: NDArray[np.bool_], last: Vector) -> Vector:
        """Max-min sharing: the cut that brings a link's `wants` down to `limit`, if it is `over`.

        Newton's method on a piecewise linear sum: exact, and from the last level mostly at once.
        """
        over = over & self._fair
        if not over.any():
            return np.full(len(over), np.inf)
        level = last
        large = wants > level[self._link_of]
        for _ in range(len(wants) + 2):
            count = self.total(large.astype(np.float64))
            spare = np.maximum(limit - self.total(wants * ~large), 0.0)
            level = np.where(over, spare / np.maximum(count, 1.0), np.inf)
            before, large = large, wants > level[self._link_of]
            if (before == large).all():
                break
        return level
