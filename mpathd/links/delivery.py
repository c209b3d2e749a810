"""The rate at which a link's underlay delivers."""

import math
from bisect import bisect_left
from collections import deque
from itertools import accumulate

from mpathd.links.echoes import Echo, Stretch
from mpathd.wire.constants import PACKET_BITS

MEMORY = 0.2  # of the highest rate

_SHORTEST, _LONGEST = 0.04, 0.4  # of a sample
_PACKETS = 8
_EVIDENCE, _PAIRS, _WITHIN = 0.1, 6, 1.0


class Delivery:
    """Samples of the delivered rate, in bit/s."""

    def __init__(self) -> None:
        self.latest = self.offered = 0.0
        self._echoes: deque[Echo] = deque()
        self._highest: deque[tuple[float, float]] = deque()  # times and falling rates

    @property
    def peak(self) -> float:
        return self._highest[0][1] if self._highest else 0.0

    def observe(self, echo: Echo, jitter: float) -> None:
        """Jitter stretches and squeezes the arrivals, so it takes longer samples."""
        echoes, shortest = self._echoes, _SHORTEST + 4 * jitter
        echoes.append(echo)
        while len(echoes) > 2:
            span, bits = echo.time - echoes[1].time, echo.received - echoes[1].received
            if span < shortest or (bits < _PACKETS * PACKET_BITS and span < _LONGEST):
                break
            echoes.popleft()
        if echo.time - echoes[0].time < shortest:
            return
        stretch, highest = Stretch(echoes[0], echo), self._highest
        self.latest, self.offered = stretch.delivered, stretch.offered
        while highest and highest[-1][1] <= self.latest:
            highest.pop()
        highest.append((echo.time, self.latest))
        while echo.time - highest[0][0] > MEMORY:
            highest.popleft()


class Bottleneck:
    """Finds the first sign of a limit: heartbeats that waited in one queue together.

    Between two such, the queue cannot have run dry, so what arrived did so at the underlay's rate.
    After a mere stall all that waited arrives at once, and the median rate is no limit at all. A
    sender that keeps the queue shorter than that, as BBR does, must keep it for longer.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[float, float, float]] = deque()  # when, how long, how many bits
        self._queued_since: Echo | None = None

    def observe(self, last: Echo, echo: Echo, noise: float) -> float:
        """The rate, or infinity."""
        pairs, span, bits = self._pairs, echo.time - last.time, echo.received - last.received
        if min(last.queue, echo.queue) < noise:
            self._queued_since = None
            return math.inf
        first = self._queued_since = self._queued_since or last
        if echo.time - first.time >= _LONGEST:
            self._queued_since = None
            stretch = Stretch(first, echo)
            return stretch.delivered if stretch.packets >= 4 * _PACKETS else math.inf
        if echo.queue < span:
            return math.inf
        if bits >= PACKET_BITS / 2:
            pairs.append((echo.time, span, bits))
        while pairs and echo.time - pairs[0][0] > _WITHIN + _PAIRS * span:
            pairs.popleft()
        if len(pairs) < _PAIRS or sum([span for _, span, _ in pairs]) < _EVIDENCE:
            return math.inf
        rates = sorted((bits / span, bits) for _, span, bits in pairs)
        totals = list(accumulate(bits for _, bits in rates))
        return rates[bisect_left(totals, totals[-1] / 2)][0]
