"""A fluid underlay in virtual time: a token bucket with a queue, and heartbeats through it."""

import random
from collections import deque
from typing import NamedTuple

from mpathd.links.quality import Quality

STEP = 0.002
BEAT = 5  # steps
TICK = 10


class Moment(NamedTuple):
    time: float
    rate: float | None
    delivered: float
    queue: float
    announced: float | None
    degraded: bool


class Underlay:
    """With `latency=0` it is a policer. Attributes may be changed between runs."""

    def __init__(self, real, configured=None, *, latency=0.05, burst=0.004, discover=True, seed=1):
        self.quality = Quality(configured, discover)
        self.real, self.latency, self.burst = real, latency, burst
        self.offered = 3 * real
        self.delay = 0.005
        self.loss = self.drift = 0.0
        self.clock = 1000.0  # how far the peer's is ahead
        self.stalls = 0.0  # per second, at the receiver, of 5 to 20 ms each
        self.now = 0.0
        self._random = random.Random(seed)
        self._tokens = burst * real
        self._queue = self._sent = self._accepted = self._lost = self._stalled = 0.0
        self._steps = self._beats = 0
        self._flying = deque()
        self._echo = None
        self._arrival = self._confirmed_time = 0.0
        offered, self.offered = self.offered, 0.0
        self.run(0.2)
        self.offered = offered

    def run(self, seconds):
        return [self._step() for _ in range(round(seconds / STEP))]

    def miscount(self, sent, received):
        """Make the counters jump by so many bits."""
        self._sent += sent
        self._accepted += received

    def _step(self):
        self.now += STEP
        self._steps += 1
        quality = self.quality
        bits = min(self.offered, quality.rate or self.offered) * STEP
        self._sent += bits
        self._tokens += self.real * STEP
        out = min(self._queue + bits, self._tokens)
        self._tokens = min(self._tokens - out, self.burst * self.real)
        waiting = self._queue + bits - out
        self._queue = min(waiting, self.latency * self.real)
        self._accepted += bits - (waiting - self._queue)
        if self.loss:
            packets = out / 12e3
            spread = (packets * self.loss * (1 - self.loss)) ** 0.5
            self._lost += 12e3 * self._random.gauss(packets * self.loss, spread)
        if self._random.random() < self.stalls * STEP:
            self._stalled = self.now + self._random.uniform(0.005, 0.02)
        if self._steps % (BEAT if quality.wants_quick_beats(self.now) else 4 * BEAT) == 0:
            self._beat()
        while self._flying and self._flying[0][0] <= self.now:
            self._echo = self._flying.popleft()[1]
        if self._echo and self._steps % TICK == 0:
            quality.observe(self.now, **self._echo)
        degraded = quality.health.degraded(self.now)
        queue = self._queue / self.real
        return Moment(self.now, quality.rate, out / STEP, queue, quality.announced, degraded)

    def _beat(self):
        self._beats += 1
        self._sent += 600
        if self._random.random() < self.loss:
            return
        self._accepted += 600
        arrival = self.now + self._queue / self.real + self.delay
        arrival = max(arrival, self._stalled + self.delay) + self._random.uniform(0, 3e-4)
        clock = self.clock + arrival * (1 + self.drift)
        # As the engine does, which lets no step of the peer's clock take the time back.
        self._confirmed_time += max(clock - self._arrival, 0.0)
        self._arrival = clock
        echo = {
            "time": self._confirmed_time,
            "sent": round(self._sent / 8),
            "received": round((self._accepted - self._lost) / 8),
            "packets": self._beats + int(self._sent / 12e3),
            "one_way": clock - self.now,
            "rtt": arrival - self.now + self.delay,
        }
        self._flying.append((arrival + self.delay, echo))
