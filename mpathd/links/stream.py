"""A reliable, ordered stream of frames over one session: window, acknowledgements, backoff."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpathd.wire.control import MAX_SEGMENT_DATA, Rejected, Segment

WINDOW = 16  # segments; the width of Segment.held
FIRST_TIMEOUT = 0.25
MIN_TIMEOUT = 0.05
MAX_TIMEOUT = 2.0

_PREFIX = 4  # bytes of length before each frame


@dataclass(slots=True)
class _Flight:
    data: bytes
    due: float = -math.inf
    tries: int = 0


def _stamp(now: float) -> int:
    return int(now * 1000) % 2**32 or 1


class Stream:
    """Frames are pulled from `source` only when the window has room, so they leave up to date."""

    def __init__(self, source: Callable[[], bytes | None], max_frame: int) -> None:
        self.deadline = math.inf
        self._source = source
        self._max_frame = max_frame
        self._unsent = bytearray()
        self._flights: dict[int, _Flight] = {}
        self._next = 0
        self._rtt: float | None = None
        self._returned = -math.inf  # when the link last came back
        self._expected = 0
        self._held: dict[int, bytes] = {}
        self._unread = bytearray()
        self._skip = 0
        self._echo: int | None = None  # set while an acknowledgement is owed

    def receive(self, segment: Segment, now: float) -> list[bytes]:
        """The frames that this segment completes. An oversized one is returned empty."""
        if segment.ack > self._next or (segment.data and segment.number >= self._expected + WINDOW):
            raise Rejected("malformed")
        for number in list(self._flights):
            if number < segment.ack or segment.held >> (number - segment.ack) & 1:
                del self._flights[number]
        age = (_stamp(now) - segment.echo) % 2**32
        if segment.echo and age <= (now - self._returned) * 1000 + 1:
            sample = min(age / 1000, MAX_TIMEOUT)
            self._rtt = sample if self._rtt is None else self._rtt + (sample - self._rtt) / 4
        if not segment.data:
            return []
        self._echo = segment.stamp
        if segment.number >= self._expected:
            self._held[segment.number] = segment.data
        while self._expected in self._held:
            self._unread += self._held.pop(self._expected)
            self._expected += 1
        return self._frames()

    def transmit(self, now: float) -> list[Segment]:
        """Whatever is due: repeats, new data, or else an acknowledgement."""
        self._fill()
        timeout = FIRST_TIMEOUT if self._rtt is None else max(MIN_TIMEOUT, 2 * self._rtt)
        due = []
        self.deadline = math.inf
        for number, flight in self._flights.items():
            if flight.due <= now:
                flight.due = now + min(timeout * 2 ** min(flight.tries, 8), MAX_TIMEOUT)
                flight.tries += 1
                due.append((number, flight.data))
            self.deadline = min(self.deadline, flight.due)
        if not due and self._echo is not None:
            due.append((0, b""))
        held = sum(1 << (number - self._expected) for number in self._held)
        echo, self._echo = self._echo or 0, None
        return [Segment(self._expected, held, _stamp(now), echo, *item) for item in due]

    def hurry(self, now: float) -> None:
        """The link has come back. Cancel the backoff, and the round trips that timed a stall."""
        self._rtt, self._returned = None, now
        for flight in self._flights.values():
            flight.due = min(flight.due, now + FIRST_TIMEOUT)
            if flight.tries > 1:
                flight.due, flight.tries = -math.inf, 0

    def _fill(self) -> None:
        limit = next(iter(self._flights), self._next) + WINDOW
        while self._next < limit:
            while len(self._unsent) < MAX_SEGMENT_DATA and (frame := self._source()):
                self._unsent += len(frame).to_bytes(_PREFIX) + frame
            if not self._unsent:
                return
            self._flights[self._next] = _Flight(bytes(self._unsent[:MAX_SEGMENT_DATA]))
            del self._unsent[:MAX_SEGMENT_DATA]
            self._next += 1

    def _frames(self) -> list[bytes]:
        frames: list[bytes] = []
        unread = self._unread
        while True:
            if self._skip:
                skipped = min(self._skip, len(unread))
                del unread[:skipped]
                self._skip -= skipped
            if len(unread) < _PREFIX:
                return frames
            end = _PREFIX + int.from_bytes(unread[:_PREFIX])
            if end > _PREFIX + self._max_frame:
                self._skip = end
                frames.append(b"")
            elif end <= len(unread):
                frames.append(bytes(unread[_PREFIX:end]))
                del unread[:end]
            else:
                return frames
