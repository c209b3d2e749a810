"""Whether a link that is up deserves traffic: not if it loses much, or has just been flapping."""

import math
from collections import deque

from mpathd.links.echoes import Echo

LOSSY = 0.10
HEALED = 0.04
LONGEST_HOLD = 16.0
FORGIVEN_AFTER = 30.0  # without a failure; longer than any hold

_SPAN = 0.5
_PACKETS = 40
_SPANS = 3  # in a row, so that neither chance nor one short outage counts
_CONGESTED = 0.005


class Health:
    def __init__(self) -> None:
        self.lossy = False
        self.failures = 0  # since the link was last steady
        self._losses: deque[float] = deque(maxlen=_SPANS)
        self._start: tuple[Echo, int] | None = None
        self._queued = 0  # echoes that met a queue, less those that did not
        self._held_until = -math.inf
        self._returned = -math.inf

    @property
    def loss(self) -> float:
        return sum(self._losses) / len(self._losses) if self._losses else 0.0

    @property
    def suspect(self) -> bool:
        """Whether the link is worth watching even while it is idle."""
        return self.lossy or (bool(self._losses) and self._losses[-1] >= LOSSY)

    def hold(self, now: float) -> float:
        """For how much longer the link is avoided because it flapped."""
        return max(self._held_until - now, 0.0)

    def degraded(self, now: float) -> bool:
        return self.lossy or now < self._held_until

    def went_down(self, now: float) -> None:
        self._start = None
        if not self.lossy:
            self._fail(now)

    def came_up(self, now: float) -> None:
        self._returned = now
        if self.failures > 1:
            self._held_until = now + min(2.0 ** min(self.failures - 2, 10), LONGEST_HOLD)

    def observe(self, echo: Echo, packets: int, now: float) -> None:
        """`packets` counts those sent so far."""
        first, before = self._start = self._start or (echo, packets)
        self._queued += 1 if echo.queue > _CONGESTED else -1
        if echo.time - first.time < _SPAN or packets - before < _PACKETS:
            return
        congested, self._queued, self._start = self._queued > 0, 0, (echo, packets)
        loss = 1 - (echo.received - first.received) / max(echo.sent - first.sent, 1.0)
        # A full queue's loss goes when the load does, so it is no reason to leave the link.
        # A link that was left has no load, and its delay is no excuse.
        self._losses.append(0.0 if congested and not self.lossy else min(max(loss, 0.0), 1.0))
        if len(self._losses) < _SPANS:
            return
        if not self.lossy and self.loss >= LOSSY and min(self._losses) > HEALED:
            self.lossy = True
            self._fail(now)
        elif self.lossy and self.loss < HEALED:
            self.lossy = False
            self.came_up(now)

    def _fail(self, now: float) -> None:
        self.failures = 1 if now - self._returned > FORGIVEN_AFTER else self.failures + 1
