"""How fast a link may send into an underlay that nobody has described, and how much at once.

A small queue is kept standing in the underlay. While it stands, what arrives is the capacity; if it
shrinks, the capacity has risen; and the window answers a fall before any news of it can. Numbers in
brackets are the equations of docs/internals/links.md.
"""

import math
from collections import deque
from itertools import pairwise

from mpathd.links.delivery import MEMORY, Bottleneck, Delivery
from mpathd.links.echoes import REACTION, BaseDelay, Echo
from mpathd.links.policer import Policer
from mpathd.links.rivals import Rivals
from mpathd.wire.constants import BEAT_INTERVAL, PACKET_BITS

FASTEST = 1.2e9  # above this, a queue at the peer is more likely its CPU than the underlay
SLOWEST = 64e3

_NOISE = 0.002  # with the jitter and two packets: delay that is no queue
_ALLOWANCE, _MOST_ALLOWANCE = 0.01, 0.06  # the standing queue, beyond the noise
_GROWTH = 0.1  # of the allowance, in seconds for each second that the queue is dry
_HALF_LIFE = 5.0  # of that growth
BOOST, MOST_BOOST = 0.25, 2.0
USED = 0.85  # of the capacity
_TRUTHFUL = 0.97  # framing alone keeps a link this far under its nominal rate
_EXCESS, _LASTING = 1.25, 0.3  # a queue this many targets long, for so long, may not be ours
_REFRESH = 20.0  # a base delay that no empty queue has confirmed for this long is measured anew
_RETEST = 1.0  # between pauses, while competing
_GAP = 1.0  # between echoes that have nothing to do with each other
_RECENT_ECHOES = 16


class LinkControl:
    """`observe` each echo, and then `decide`. Rates are bit/s, and None is no limit.

    `estimate` is the underlay's rate, if one was found below the configured capacity. `rate` is for
    the shaper and the laws, `window` in bits for the gate, and `pause` in seconds is to start now.
    """

    def __init__(self, configured: float | None, base: BaseDelay) -> None:
        self.rate = configured
        self.estimate: float | None = None
        self.window: float | None = None
        self.pause = 0.0
        self._configured = configured
        self._most = configured or FASTEST
        self._base = base
        self._policer = Policer()
        self._rivals = Rivals()
        self._capacity = math.inf  # until a queue has shown a limit
        self._before_queue = 0.0  # the capacity when the queue was last short
        self._allowance = _NOISE
        self._recent: deque[Echo] = deque(maxlen=_RECENT_ECHOES)

    @property
    def competing(self) -> bool:
        return self._rivals.contest is not None

    @property
    def lossless_rate(self) -> float | None:
        """The rate as delay alone would have it, whatever loss has taken off."""
        return self._capacity if self._capacity < math.inf else self._configured

    def interrupt(self) -> None:
        """The next echo does not follow from the last."""
        self._recent.clear()

    def observe(self, echo: Echo) -> None:
        if not self._recent or echo.time - self._recent[-1].time > _GAP:
            self._start(echo)
            return
        last = self._recent[-1]
        self._recent.append(echo)
        self._delivery.observe(echo, self._base.jitter)
        noise = self._noise()
        self._policer.observe(echo, echo.queue > noise + _ALLOWANCE)
        if self._capacity == math.inf:
            if (found := self._bottleneck.observe(last, echo, noise)) < _TRUTHFUL * self._most:
                self._capacity = self._before_queue = max(found, SLOWEST)
                self._start(echo)
                self._short_at = -math.inf  # ask at once whose queue it is
            return
        self._watch_queue(echo, echo.time - last.time, noise)
        self._follow(echo, noise + self._allowance)
        if longer := self._rivals.observe(echo, noise, self._delivery.latest, self._before_queue):
            self._base.lift(longer)
        outgrown = self._capacity >= _TRUTHFUL * self._most and self._free_for(echo) > MEMORY
        if longer or outgrown:
            self._capacity = math.inf
            self.interrupt()

    def decide(self, beat: float) -> None:
        """`beat` is the interval of the link's heartbeats."""
        policed = self._policer.limit
        limit = max(policed, SLOWEST) if policed < self._most else math.inf
        rate = min(self._capacity, limit)
        self.estimate = rate if rate < _TRUTHFUL * self._most else None
        self.window, self.pause = None, 0.0
        if self._capacity < math.inf and self._recent:
            rate, self.window = self._steer(beat)
            if self._wants_pause(self._recent[-1]):
                self.pause = self._rivals.pause(self._recent[-1], beat)
        rate = min(max(min(rate, limit), SLOWEST / 2), self._configured or math.inf)
        self.rate = rate if rate < math.inf else None

    def _start(self, echo: Echo) -> None:
        self._recent.clear()
        self._recent.append(echo)
        self._delivery, self._bottleneck = Delivery(), Bottleneck()
        self._policer.interrupt()
        self._rivals.interrupt()
        # When the queue was last within the noise; short; and not dry under a full load.
        self._empty_at = self._short_at = self._held_at = echo.time

    def _noise(self) -> float:
        rate = self._capacity if self._capacity < math.inf else max(self._delivery.peak, SLOWEST)
        return _NOISE + self._base.jitter + 2 * PACKET_BITS / rate

    def _loop(self) -> float:
        """How long a change of rate takes to be answered, with no queue."""
        echo = self._recent[-1]
        return max(echo.rtt - echo.queue, 0.0) + REACTION

    def _free_for(self, echo: Echo) -> float:
        return echo.time - self._held_at

    def _watch_queue(self, echo: Echo, dt: float, noise: float) -> None:
        dry = echo.queue < noise - self._base.jitter / 2
        least = min(max((echo.rtt - echo.queue) / 2, _NOISE), _ALLOWANCE)
        extra = max(self._allowance - least, 0.0) * 0.5 ** (dt / _HALF_LIFE)
        # A rate that keeps moving needs a longer queue, or each rise would go to waste.
        if (
            dry
            and self._delivery.offered >= USED * self._capacity
            and not self._rivals.paused(echo)
        ):
            extra += _GROWTH * dt
        self._allowance = min(least + extra, _MOST_ALLOWANCE)
        if echo.queue < noise:
            self._empty_at = echo.time
        if echo.queue < _EXCESS * (noise + self._allowance):
            self._short_at, self._before_queue = echo.time, self._capacity
        if not dry or self._delivery.latest < USED * self._capacity:
            self._held_at = echo.time

    def _follow(self, echo: Echo, target: float) -> None:
        """Only a queue that stood throughout proves that the link had no more to give."""
        delivery = self._delivery
        if not delivery.latest:
            return
        pushed = echo.queue > target or delivery.offered >= USED * self._capacity
        if echo.queue > target + self._loop() / 2 and self._recent[-2].queue > target:
            capacity = delivery.latest
        elif pushed and echo.time - self._empty_at >= MEMORY:
            capacity = delivery.peak
        else:
            capacity = max(self._capacity, delivery.latest)
        self._capacity = min(max(capacity, SLOWEST), self._most)

    def _steer(self, beat: float) -> tuple[float, float]:
        recent, loop, target = list(self._recent), self._loop(), self._noise() + self._allowance
        latest = recent[-1]
        queue = min([echo.queue for echo in recent[-2:]])  # one late heartbeat is no queue
        gain = (loop + target) / (loop + queue)  # (1)
        if (free := self._free_for(latest)) > 0:
            gain = max(gain, min(1 + BOOST * (1 + free / loop), MOST_BOOST))  # (2)
        # Echoes are late by the way back, queue included, and by the wait for a heartbeat each way.
        spacing = max([b.left - a.left for a, b in pairwise(recent)], default=0.0)
        back = max([max(echo.rtt - echo.queue, 0.0) for echo in recent])
        back += 2 * max(beat, min(spacing, BEAT_INTERVAL))
        rate = gain * self._capacity
        window = max(rate, self._capacity) * (back + target)  # (3)
        if contest := self._rivals.contest:
            rate = max(rate, contest.window / latest.rtt)
            window = max(window, rate * (back + latest.queue + target))
        return rate, window + 2 * PACKET_BITS

    def _wants_pause(self, echo: Echo) -> bool:
        tested = self._rivals.tested_at
        if self.competing:
            return echo.time - tested > _RETEST + echo.rtt
        excessive = echo.time - max(self._short_at, tested) > _LASTING + 2 * self._loop()
        return excessive or echo.time - max(self._empty_at, tested) > _REFRESH
