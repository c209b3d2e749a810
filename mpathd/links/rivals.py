"""Whose queue stands in the underlay, and how to compete if it is someone else's.

While a link sends nothing, a queue of its own shrinks by a second every second. What stays is other
people's traffic, or a longer route.
"""

import math
from itertools import takewhile

from mpathd.links.echoes import REACTION, Echo, fills
from mpathd.wire.constants import PACKET_BITS

_SILENT_BITS = PACKET_BITS / 2  # heartbeats and replies go on during a pause
_PATIENCE = 1.0  # beyond a round trip, for the echoes of a pause
_PAUSE_BEATS, _LONGEST_PAUSE = 4, 0.25
_FOREIGN = 0.15  # the least part of the queue that is worth a contest
_FLAT = 0.0015
_ALPHA, _BETA, _CUBIC = 0.53, 0.7, 0.4  # RFC 9438


class Rivals:
    def __init__(self) -> None:
        self.contest: Contest | None = None
        self.tested_at = -math.inf
        self._pause: Pause | None = None
        self._doubted = False
        self._level: float | None = None  # the delay that outlasted an earlier pause

    def interrupt(self) -> None:
        self.contest = self._pause = None
        self.tested_at = -math.inf

    def pause(self, latest: Echo, beat: float) -> float:
        """Begin a test, unless one is under way. Returns how long the link must send nothing."""
        if self._pause:
            return 0.0
        self._pause = Pause(latest)
        return min(_PAUSE_BEATS * beat, _LONGEST_PAUSE)

    def paused(self, echo: Echo) -> bool:
        """Whether the echo may show a queue that a pause has drained."""
        return self._pause is not None or echo.time - self.tested_at < echo.rtt + REACTION

    def observe(self, echo: Echo, noise: float, delivered: float, earlier: float) -> float:
        """`earlier` is the rate before the queue. Returns by how much the route proved longer."""
        if self.contest:
            self.contest.observe(echo, delivered)
        pause = self._pause
        if not pause or not pause.observe(echo, earlier):
            return 0.0
        self._pause, self.tested_at = None, echo.time
        if (foreign := pause.foreign(noise, earlier)) is None:
            return 0.0
        # A rival that has just backed off leaves no queue either, so it is given a second chance.
        doubted, self._doubted = self._doubted, foreign < _FOREIGN
        if self._doubted:
            self.contest = None if doubted else self.contest
            return 0.0
        # Other people's TCP never holds a queue at one length.
        level = pause.level()
        if level and self._level and abs(level - self._level) < _FLAT:
            self._level = None
            return level
        self._level = level or self._level
        if not self.contest:
            rate = earlier if level else max(earlier / 2, delivered)
            self.contest = Contest(max(rate * echo.rtt, 2 * PACKET_BITS), echo)
        return 0.0


class Pause:
    """Reads the heartbeats that were sent during one pause."""

    def __init__(self, latest: Echo) -> None:
        self._last = latest
        self._earliest = latest.left + latest.rtt  # those sent sooner were already on their way
        self._deadline = latest.time + latest.rtt + _PATIENCE
        self._echoes: list[Echo] = []

    def observe(self, echo: Echo, capacity: float) -> bool:
        """Returns whether all of them have come."""
        last, self._last = self._last, echo
        bits = echo.sent - last.sent
        loaded = bits >= _SILENT_BITS or fills(bits, echo.left - last.left, capacity)
        silent = not loaded and echo.left >= self._earliest
        if silent:
            self._echoes += [echo] if self._echoes else [last, echo]
        return (bool(self._echoes) and not silent) or echo.time > self._deadline

    def foreign(self, noise: float, capacity: float) -> float | None:
        """The part of the queue that did not drain; None if too few heartbeats tell."""
        if len(self._echoes) < 2:
            return None
        queued = list(takewhile(lambda echo: echo.queue > noise, self._echoes))
        if len(queued) < 2 or queued[-1].left <= queued[0].left:
            return 0.0
        first, last = queued[0], queued[-1]
        own = (last.sent - first.sent) / capacity  # on a thin link, heartbeats alone are much
        return (last.time - first.time - own) / (last.left - first.left)

    def level(self) -> float | None:
        """The delay that remained, if it was steady."""
        queues = [echo.queue for echo in self._echoes[-2:]]
        return min(queues) if max(queues) - min(queues) < _FLAT else None


class Contest:
    """A window in bits that answers loss as CUBIC does."""

    def __init__(self, window: float, echo: Echo) -> None:
        self.window = self._before_loss = window
        self._last = echo
        self._epoch = self._recovery = echo.time + echo.rtt
        self._answered = echo.sent - echo.received  # the bits lost so far

    def observe(self, echo: Echo, delivered: float) -> None:
        last, self._last = self._last, echo
        if echo.time <= self._recovery:
            self._answered = echo.sent - echo.received
        elif echo.sent - echo.received - self._answered >= PACKET_BITS / 2:
            self._answered = echo.sent - echo.received
            self._before_loss = self.window
            self.window = max(_BETA * self.window, 2 * PACKET_BITS)
            self._recovery = echo.time + echo.rtt + REACTION
            given_up = (self._before_loss - self.window) / PACKET_BITS
            self._epoch = echo.time + math.cbrt(given_up / _CUBIC)
        elif delivered * echo.rtt > _BETA * self.window:
            rounds = min((echo.time - last.time) / echo.rtt, 1.0)
            cubic = self._before_loss + _CUBIC * PACKET_BITS * (echo.time - self._epoch) ** 3
            reno = self.window + rounds * _ALPHA * PACKET_BITS
            self.window = max(reno, min(cubic, self.window * (1 + rounds / 2)))
