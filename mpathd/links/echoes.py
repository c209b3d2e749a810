"""What heartbeat echoes say about the underlay: its queue, its jitter and its loss."""

import math
from collections import deque
from typing import NamedTuple

from mpathd.wire.constants import PACKET_BITS

MOST_JITTER = 0.06
REACTION = 0.04  # what the daemon's ticks add to a round trip

_DRIFT = 2e-4  # two quartz clocks part more slowly than this
_CALM = 0.2  # how long after its last load a link counts as lightly loaded
_CALM_ECHOES, _BATCH = 96, 8
_CALM_SPACING = 0.025  # quick heartbeats would crowd out all but the last second
_SPREAD = 1.5  # from the middle four fifths of the delays to about all of them


class Counts(NamedTuple):
    """One heartbeat, as the peer saw it arrive. Except for `rtt`, only differences matter."""

    time: float  # on the peer's clock
    sent: float  # bits that left before it
    received: float  # those of them that arrived
    one_way: float
    rtt: float


class Echo(NamedTuple):
    """As `Counts`, with the delay above that of an empty underlay."""

    time: float
    sent: float
    received: float
    queue: float
    rtt: float

    @property
    def left(self) -> float:
        """When it was sent, as the time at which it would have arrived with no queue."""
        return self.time - self.queue


def fills(bits: float, span: float, capacity: float) -> bool:
    """Small packets can fill a slow link with less than a full one between two heartbeats."""
    return span > 0 and bits > capacity * span / 2


class BaseDelay:
    """The one-way delay of an empty underlay, clocks' offset included, and how much it varies."""

    def __init__(self) -> None:
        self.jitter = 0.0
        self._base = math.inf
        self._time = 0.0
        self._calm: deque[float] = deque(maxlen=_CALM_ECHOES)
        self._fresh = 0
        self._loaded_at = self._next_calm = -math.inf

    def echo(self, counts: Counts, loaded: bool) -> Echo:
        time, sent, received, one_way, rtt = counts
        self._base = min(self._base + _DRIFT * (time - self._time), one_way)
        self._time = time
        if loaded:
            self._loaded_at = time
        elif time - (one_way - self._base) > self._loaded_at + _CALM and time >= self._next_calm:
            self._next_calm = time + _CALM_SPACING
            self._learn(one_way)
        return Echo(time, sent, received, max(one_way - self._base, 0.0), rtt)

    def forget(self) -> None:
        self._base = math.inf
        self._calm.clear()

    def lift(self, delay: float) -> None:
        """Take this much of what looked like a queue for a longer route."""
        self._base += delay
        self._calm.clear()

    def _learn(self, one_way: float) -> None:
        self._calm.append(one_way)
        self._fresh += 1
        if self._fresh % _BATCH or len(self._calm) < 2 * _BATCH:
            return
        delays, tenth = sorted(self._calm), len(self._calm) // 10
        self.jitter = min(_SPREAD * (delays[-1 - tenth] - delays[tenth]), MOST_JITTER)
        if len(delays) == _CALM_ECHOES:
            self._base = max(self._base, min(delays[0], one_way))


class Stretch:
    """What crossed the link between two echoes."""

    def __init__(self, first: Echo, last: Echo) -> None:
        self.span = last.time - first.time
        sent, received = last.sent - first.sent, last.received - first.received
        self.packets = sent / PACKET_BITS
        self.loss = min(max(1 - received / sent, 0.0), 1.0) if sent > 0 else 0.0
        self.delivered = received / self.span
        self.offered = sent / max(last.left - first.left, self.span / 4)

    def loses_more_than(self, usual: float) -> bool:
        """Whether the loss is too far above `usual` to be chance."""
        expected = usual * self.packets
        excess = self.loss * self.packets - expected
        return excess > max(4 * math.sqrt(expected) + 3, 0.015 * self.packets)
