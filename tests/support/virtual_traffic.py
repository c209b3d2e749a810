"""Senders for the virtual network. There is no TCP: that is tested live, on Linux's."""

import math
import struct
from bisect import bisect_left
from collections import deque
from itertools import pairwise

from virtual_loop import NS

_HEADERS = struct.Struct("!BBHHHBBH4s4sHHHH")
_STAMP = struct.Struct("!Qd")
_BATCH = 0.001


class Stream:
    """UDP through the overlay at `rate` bit/s of inner IP packets, which may be changed.

    Every packet that arrives must be intact. `arrivals` has the (time, number, delay) of each.
    """

    def __init__(self, source, to, rate, size=1400, port=None, dont_fragment=False):
        self.size, self.sent, self.arrivals, self.due = size, 0, [], math.inf
        self.port = port or 9000 + len(to.listeners)
        self._source, self._net = source, source.net
        self._head = _HEADERS.pack(
            *(0x45, 0, size, 0, 0x4000 * dont_fragment, 64, 17, 0),
            *(source.address.packed, to.address.packed, 9, self.port, size - 20, 0),
        )
        self._tail = (bytes(range(256)) * 256)[: size - _HEADERS.size - _STAMP.size]
        to.listeners[self.port] = self._arrive
        self.rate = rate

    @property
    def rate(self):
        return self._rate

    @rate.setter
    def rate(self, rate):
        self._rate, self._next = rate, self._net.now
        self._net.wake(self, self._net.ns)

    def step(self):
        now = self._net.now
        while self._rate and self._next <= now:
            self._source.send(self._head + _STAMP.pack(self.sent, now) + self._tail)
            self.sent += 1
            self._next += 8 * self.size / self._rate
        if self._rate:
            self._net.wake(self, math.ceil(max(self._next, now + _BATCH) * NS) + 1)

    def _arrive(self, packet):
        assert len(packet) == self.size and packet.endswith(self._tail)
        number, sent = _STAMP.unpack_from(packet, _HEADERS.size)
        now = self._net.now
        self.arrivals.append((now, number, now - sent))

    def since(self, time):
        return self.arrivals[bisect_left(self.arrivals, (time,)) :]

    def goodput(self, seconds):
        """Over the last so many seconds."""
        return 8 * self.size * len(self.since(self._net.now - seconds)) / seconds

    def gap(self, seconds):
        """The longest time without an arrival in the last so many seconds."""
        start = self._net.now - seconds
        times = [start, *(time for time, _, _ in self.since(start)), self._net.now]
        return max(b - a for a, b in pairwise(times))

    def finish(self):
        """Stop, let the rest arrive, and return how many packets were lost."""
        self.rate = 0
        self._net.run(1)
        numbers = {number for _, number, _ in self.arrivals}
        assert len(numbers) == len(self.arrivals), "a packet arrived twice"
        return self.sent - len(numbers)


class Download:
    """Somebody else's transfer through one direction of a cable, with an AIMD window."""

    PORT, SIZE = 80, 1472

    def __init__(self, end, way_back):
        """`way_back` is the delay of its acknowledgements, which are never lost."""
        self.running, self.due = True, math.inf
        self._end, self._net, self._way_back = end, end.host.net, round(way_back * NS)
        self._window, self._threshold = 10.0, math.inf
        self._sent = self._acked = self._recovery = 0
        self._acks = deque()
        end.bystanders[self.PORT] = self._arrive
        self.step()

    def _arrive(self, datagram):
        self._acks.append((self._net.ns + self._way_back, int.from_bytes(datagram[:8])))
        self._net.wake(self, self._acks[0][0])

    def step(self):
        if not self._acks and self._sent:  # a timeout
            self._acked, self._window, self._threshold = self._sent, 2.0, self._window / 2
        while self._acks and self._acks[0][0] <= self._net.ns:
            number = self._acks.popleft()[1]
            if number > self._acked >= self._recovery:
                self._threshold = self._window = max(0.7 * self._window, 2.0)
                self._recovery = self._sent
            self._window += 1 if self._window < self._threshold else 1 / self._window
            self._acked = max(self._acked, number + 1)
        while self.running and self._sent - self._acked < self._window:
            self._end.send(self.PORT, self.PORT, self._sent.to_bytes(8).ljust(self.SIZE))
            self._sent += 1
        if self.running:
            self._net.wake(self, self._acks[0][0] if self._acks else self._net.ns + NS // 2)
