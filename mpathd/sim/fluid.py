"""Fluid on paths: what leaves one link reaches the next, later and thinned by losses."""

from collections.abc import Sequence

import numpy as np

from mpathd.config.link import Link
from mpathd.controllers.interface import TICK
from mpathd.sim.engine_constants import FULL_PACKET, IDLE_CREDIT
from mpathd.sim.queues import TINY, Index, Queues, Vector

STEPS_PER_TICK = 2
STEP = TICK / STEPS_PER_TICK
TWO_PACKETS = 2 * FULL_PACKET  # the engine's least buffer, and its threshold of congestion
AGREEMENT = 1e-3
_LEAST_FOR_DATA = 0.05  # of a link, however many probes there are


class Fluid:
    """Lanes are paths, given as indices into `links`; an entry is one hop of one lane.

    The public arrays hold running totals in bits, or the means of the last tick.
    """

    def __init__(self, links: Sequence[Link], lanes: Sequence[Sequence[int]]) -> None:
        self._last: Index
        self._link_of, self._lengths = np.zeros((2, 0), dtype=np.intp)
        fair = np.array([link.queue != "fifo" for link in links], dtype=np.bool_)
        self._queues = Queues(self._link_of, fair, STEP, IDLE_CREDIT)
        self._buffers = np.array([link.buffer for link in links])
        # An emulated link's buffer keeps its size whatever the rate.
        self._sizes = np.array([x.buffer * x.capacity if x.underlay else 0.0 for x in links])
        self._link_survival = 1 - np.array([link.loss for link in links])
        self._link_steps = np.array([link.delay for link in links]) / STEP
        self._line = np.zeros((int(self._link_steps.max(initial=0)) + 2, 0))
        self._steps = 0
        self._owed, self._passing, self.waits = np.zeros((3, 0))
        self.sent, self.lost, self.delivered = np.zeros((3, 0))
        self.spilt: Vector = np.zeros(0)  # exact losses, counted at each hop as they happen
        self.carried: Vector = np.zeros(len(links))
        self.data, self.load, self.dropped, self.mean_wait = np.zeros((4, len(links)))
        self.configure([link.capacity for link in links], [True] * len(links))
        self.extend(lanes)

    def extend(self, lanes: Sequence[Sequence[int]]) -> None:
        """Add empty lanes. Those that exist keep their numbers and their entries."""
        added = np.array([n for lane in lanes for n in lane], dtype=np.intp)
        self._queues.extend(added)
        self._link_of = link_of = np.concatenate((self._link_of, added))
        lengths = np.array([len(lane) for lane in lanes], dtype=np.intp)
        self._lengths = np.concatenate((self._lengths, lengths))
        self._last = np.cumsum(self._lengths) - 1
        self.first = self._last - self._lengths + 1  # each lane's first entry
        self._hops = int(self._lengths.max(initial=0))
        self._up = self._link_up[link_of]

        # A delay falls between two whole steps, and each of them gets its part of the fluid.
        steps = self._link_steps[link_of]
        self._whole = steps.astype(np.intp)
        self._late = steps - self._whole
        self._entries = np.arange(len(link_of))
        self.set_survival(self._link_survival)

        self._line = np.pad(self._line, ((0, 0), (0, len(added))))
        self._owed, self.waits = np.pad([self._owed, self.waits], ((0, 0), (0, len(added))))
        self._passing = np.concatenate((self._passing, np.ones(len(added))))
        totals = np.pad(
            [self.sent, self.lost, self.delivered, self.spilt], ((0, 0), (0, len(lanes)))
        )
        self.sent, self.lost, self.delivered, self.spilt = totals

    def set_survival(self, parts: Vector) -> None:
        """The part of each link's traffic that random loss spares."""
        self._link_survival, self._survival = parts, parts[self._link_of]
        self._at_once = (self._whole == 0) * (1 - self._late) * self._survival
        self._at_once[self._lane_ends()] = 0.0

    def _lane_ends(self) -> Index:
        """The entries whose fluid goes on to no other."""
        return self._last

    def configure(
        self, capacities: Sequence[float], up: Sequence[bool], told: Sequence[float] | None = None
    ) -> None:
        """Waits are reckoned at the rates that the laws are `told`, where those differ."""
        self._capacity = np.array(capacities, dtype=np.float64)
        self._wait_scale = None if told is None else self._capacity / told
        self._link_up = np.array(up, dtype=np.float64)
        self._up = self._link_up[self._link_of]
        self._queues.backlog *= self._up
        self.set_background(np.zeros(len(capacities)))

    def set_background(self, rates: Vector) -> None:
        """Set aside part of each link for traffic that is not in a lane."""
        self._background = np.minimum(rates, (1 - _LEAST_FOR_DATA) * self._capacity)
        buffers = np.where(self._sizes, self._sizes, self._buffers * self._capacity)
        buffers = np.maximum(buffers, TWO_PACKETS)
        self._queues.configure(self._capacity - self._background, buffers)

    def tick(self, rates: Vector) -> None:
        """Send each lane's rate for one tick."""
        if not len(rates):
            return
        queues = self._queues
        steps = np.array([self._step(rates) for _ in range(STEPS_PER_TICK)])
        came, left, drops = steps.sum(axis=0) / STEPS_PER_TICK
        self.sent += rates * TICK
        self.lost += self._losses(rates, came, drops) * TICK
        self.spilt += np.add.reduceat(drops + left * (1 - self._survival), self.first) * TICK
        out = queues.total(left)
        self.carried += (out + self._background) * TICK
        self.data = queues.total(came)
        self.load = self.data + self._background
        self.dropped = queues.total(drops)
        before, self.waits = self.waits, queues.waits()
        if self._wait_scale is not None:
            self.waits *= self._wait_scale[self._link_of]
        self.mean_wait = queues.total((before + self.waits) * left) / (2 * out + TINY)

    def _losses(self, rates: Vector, came: Vector, drops: Vector) -> Vector:
        """The rate at which each lane loses fluid."""
        through = np.maximum(1 - drops / (came + TINY), 0.0) * self._survival * self._up
        return np.asarray(rates * (1 - np.multiply.reduceat(through, self.first)))

    def _travel(self) -> tuple[int, Vector]:
        """The delay line's row for this step, and what earlier steps bring to the links' ends."""
        line = self._line
        row = self._steps % len(line)
        self._steps += 1
        line[row] = 0.0
        rows = row - self._whole
        travelled = (1 - self._late) * line[rows, self._entries]
        travelled += self._late * line[rows - 1, self._entries]
        return row, travelled

    def _step(self, rates: Vector) -> Vector:
        """The entries' arrivals, departures and drops."""
        queues, line = self._queues, self._line
        row, travelled = self._travel()
        known = np.empty_like(travelled)
        known[1:] = (travelled + self._owed)[:-1]
        known[self.first] = rates

        # Over a link shorter than a step, arrivals depend on what passes upstream in this step.
        held = queues.backlog / STEP
        for _ in range(self._hops):
            gain = (self._at_once * self._passing * self._up)[:-1]
            base = known[1:] + gain * held[:-1]
            due = known.copy()
            for _ in range(self._hops - 1):
                due[1:] = base + gain * due[:-1]
            arrivals = np.maximum(due, 0.0) * self._up
            before, self._passing = self._passing, queues.passing(arrivals + held)
            if np.abs(self._passing - before).max() < AGREEMENT:
                break

        out, drops = queues.advance(arrivals)
        line[row] = out * self._survival
        # The forecast's error carries into the next step, so that fluid is conserved.
        owed = self._owed + travelled + self._at_once * out
        owed[:-1] -= np.maximum(due[1:], 0.0)
        owed[self._last] = 0.0
        self._owed = owed
        fresh = (self._whole == 0) * (1 - self._late) * line[row]
        self.delivered += (travelled + fresh)[self._last] * STEP
        return np.array((arrivals, out, drops))
