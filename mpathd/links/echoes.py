"""What heartbeat echoes say about the underlay: its queue, and the rates into and out of it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from mpathd.wire.constants import PACKET_BITS

_DRIFT = 2e-4  # two quartz clocks part more slowly than this


class Echo(NamedTuple):
    """One heartbeat, as the peer saw it arrive. Only differences of the counters mean anything."""

    time: float  # on the peer's clock
    sent: float  # bits that left before it
    received: float  # those of them that arrived
    queue: float  # its delay above the base


class BaseDelay:
    """The one-way delay of an empty underlay, which includes the offset between the clocks."""

    def __init__(self) -> None:
        self._base = math.inf
        self._time = 0.0

    def queue(self, time: float, one_way: float) -> float:
        self._base = min(self._base + _DRIFT * (time - self._time), one_way)
        self._time = time
        return one_way - self._base

    def forget(self) -> None:
        self._base = math.inf

    def lift(self, delay: float) -> None:
        """Take this much of what looked like a queue for a longer route."""
        self._base += delay


class Stretch:
    """Two or more echoes in a row."""

    def __init__(self, echoes: Sequence[Echo]) -> None:
        first, last = echoes[0], echoes[-1]
        self.echoes = echoes
        self.span = last.time - first.time
        sent, received = last.sent - first.sent, last.received - first.received
        self.packets = sent / PACKET_BITS
        self.loss = min(max(1 - received / sent, 0.0), 1.0) if sent > 0 else 0.0
        self.delivered = received / self.span
        self.offered = sent / max(self.span - last.queue + first.queue, self.span / 4)

    def pace(self) -> float:
        """The delivered rate as a median of slopes, which a stall at either end does not move."""
        echoes = self.echoes
        later = echoes[max(len(echoes) // 4, 1) :]
        pairs = zip(echoes, later, strict=False)
        return median((b.received - a.received) / (b.time - a.time) for a, b in pairs)

    def burst_pace(self) -> float | None:
        """The delivered rate between echoes that shared the queue, so that it cannot have run dry.

        None if there are too few.
        """
        paces = [
            (b.received - a.received) / (b.time - a.time)
            for a, b in pairwise(self.echoes)
            if b.queue >= b.time - a.time
        ]
        return median(paces) if len(paces) >= 3 else None

    def ends(self) -> tuple[float, float]:
        """The queue early and late in the stretch, without spikes."""
        queues, third = [echo.queue for echo in self.echoes], max(len(self.echoes) // 3, 1)
        return min(queues[:third]), min(queues[-third:])

    def loses_more_than(self, usual: float) -> bool:
        """Whether the loss is too far above `usual` to be chance."""
        expected = usual * self.packets
        excess = self.loss * self.packets - expected
        return excess > max(4 * math.sqrt(expected) + 3, 0.015 * self.packets)
