"""A fluid underlay in virtual time: a token bucket with a queue, and heartbeats through it."""

import math
import random
from collections import deque
from typing import NamedTuple

from mpathd.links.echoes import Counts
from mpathd.links.quality import Quality

STEP = 0.002
TICK = 10  # steps
PACKET, BEAT = 12e3, 544  # bits


class Moment(NamedTuple):
    time: float
    rate: float | None
    real: float
    delivered: float
    rival: float
    queue: float
    announced: float | None
    degraded: bool


class Reno:
    """Somebody else's download through the same queue."""

    def __init__(self, rtt):
        self.rtt, self.window = rtt, 10 * PACKET
        self._flying, self._acks, self._recovery, self._slow_start = 0.0, deque(), 0.0, True

    def send(self, now):
        while self._acks and self._acks[0][0] <= now:
            bits = self._acks.popleft()[1]
            self._flying -= bits
            self.window += bits if self._slow_start else bits * PACKET / self.window
        bits = max(self.window - self._flying, 0.0)
        self._flying += bits
        return bits

    def arrive(self, now, bits):
        self._acks.append((now + self.rtt, bits))

    def lose(self, now, bits, queue, chance):
        """A fluid loses parts of packets, so `chance` decides whether a whole one went."""
        self._flying -= bits
        if chance < bits / PACKET and now > self._recovery:
            self.window, self._slow_start = max(0.7 * self.window, 2 * PACKET), False
            self._recovery = now + 2 * (self.rtt + queue)


class Underlay:
    """With `latency=0` it is a policer. Attributes may be changed between runs.

    `real` and `offered` are bit/s, or functions of the time. The buffer is `latency` at the rate
    of the moment, unless `buffer` gives it in bits.
    """

    def __init__(
        self, real, configured=None, *, latency=0.05, burst=0.004, discover=True, seed=1, **more
    ):
        self.quality = Quality(configured, discover)
        self.real, self.latency, self.burst = real, latency, burst
        self.buffer = self.rival = None
        self.delay = 0.005
        self.jitter = self.wander = 0.0  # drawn for each step, and every 200 ms
        self.loss = self.drift = 0.0
        self.clock = 1000.0  # how far the peer's is ahead
        self.stalls = 0.0  # per second, at the receiver, of 5 to 20 ms each
        self.now = self.offered = 0.0
        vars(self).update(more)
        self._random = random.Random(seed)
        self._tokens = math.inf
        self._waiting, self._flying, self._echoes = deque(), deque(), []
        self._queue = self._sent = self._received = self._acked = self._stalled = 0.0
        self._steps = self._beats = 0
        self._arrival = self._clock = self._confirmed_time = self._shut_until = 0.0
        self._extra = self._back = self._returned = 0.0
        self.run(3.0 if self.jitter or self.wander else 0.2)
        self.offered = 3 * real if isinstance(real, float) else 1e9

    def run(self, seconds):
        return [self._step() for _ in range(round(seconds / STEP))]

    def miscount(self, sent, received):
        """Make the counters jump by so many bits."""
        self._sent += sent
        self._acked += sent
        self._received += received

    def _value(self, value):
        return value(self.now) if callable(value) else value

    def _step(self):
        self.now += STEP
        self._steps += 1
        quality, real = self.quality, self._value(self.real)
        if self._steps % 100 == 0:
            self._extra, self._back = (self._random.uniform(0, self.wander) for _ in range(2))
        if self._random.random() < self.stalls * STEP:
            self._stalled = self.now + self._random.uniform(0.005, 0.02)
        self._tokens = min(self._tokens, self.burst * real) + real * STEP
        self._send(real)
        ours, theirs = self._serve(real)
        while self._flying and self._flying[0][0] <= self.now:
            self._echoes.append(self._flying.popleft()[1])
            self._acked = max(self._acked, self._echoes[-1].sent)
        if self._steps % TICK == 0:
            quality.observe(self.now, self._echoes[-64:], self._beats + int(self._sent / PACKET))
            self._echoes = []
            if quality.control.pause:
                self._shut_until = self.now + quality.control.pause - STEP / 2
        degraded, queue = quality.health.degraded(self.now), self._queue / max(real, 1.0)
        rates = real, ours / STEP, theirs / STEP
        return Moment(self.now, quality.rate, *rates, queue, quality.announced, degraded)

    def _send(self, real):
        control = self.quality.control
        bits = min(self._value(self.offered), control.rate or math.inf) * STEP
        if control.window:
            bits = min(bits, max(control.window - (self._sent - self._acked), 0.0))
        if self.now < self._shut_until:
            bits = 0.0
        theirs = self.rival.send(self.now) if self.rival else 0.0
        room = (self.buffer or self.latency * real) + self._tokens - self._queue
        if self._steps % round(self.quality.beat(self.now) / STEP) == 0:
            self._beats += 1
            self._sent += BEAT
            self._queue += BEAT
            self._waiting.append([BEAT, (self.now, self._sent)])
        kept = min(max(room - BEAT, 0.0) / (bits + theirs), 1.0) if bits + theirs else 1.0
        if theirs:
            lost = (1 - kept) * theirs
            self.rival.lose(self.now, lost, self._queue / real, self._random.random())
        self._sent += bits
        for size, owner in (bits, "ours"), (theirs, "theirs"):
            if size * kept > 0:
                self._waiting.append([size * kept, owner])
                self._queue += size * kept

    def _serve(self, real):
        served, banked = {"ours": 0.0, "theirs": 0.0}, self._tokens - real * STEP
        spent = 0.0
        while self._waiting and self._tokens > 0:
            head = self._waiting[0]
            bits = min(head[0], self._tokens)
            head[0] -= bits
            self._tokens -= bits
            self._queue -= bits
            spent += bits
            if head[1] in served:
                served[head[1]] += bits
            if head[1] == "ours":
                packets = bits / PACKET
                spread = (packets * self.loss * (1 - self.loss)) ** 0.5
                self._received += bits - PACKET * self._random.gauss(packets * self.loss, spread)
            if head[0] <= 0:
                self._waiting.popleft()
                if head[1] not in served and self._random.random() >= self.loss:
                    self._beat(*head[1], self.now + max(spent - banked, 0.0) / max(real, 1.0))
        if served["ours"] > PACKET / 2:
            self._travel(self.now)
        if self.rival and served["theirs"]:
            self.rival.arrive(self.now, served["theirs"])
        return served.values()

    def _travel(self, left):
        """When something that leaves the queue arrives. Jitter keeps the order."""
        extra = self._extra + self._random.uniform(0, self.jitter + 3e-4)
        self._arrival = max(max(left, self._stalled) + self.delay + extra, self._arrival + 1e-6)
        return self._arrival

    def _beat(self, born, sent, left):
        self._received += BEAT
        arrival = self._travel(left)
        clock = self.clock + arrival * (1 + self.drift)
        # As the engine does, which lets no step of the peer's clock take the time back.
        self._confirmed_time += max(clock - self._clock, 0.0)
        self._clock = clock
        back = self.delay + self._back + self._random.uniform(0, self.jitter)
        rtt = arrival - born + back
        counts = Counts(self._confirmed_time, round(sent), round(self._received), clock - born, rtt)
        held = self.quality.beat(self.now) / 2
        self._returned = max(self._returned, arrival + held + back)
        self._flying.append((self._returned, counts))
