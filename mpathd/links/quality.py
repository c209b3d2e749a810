"""All that is learned of one link from its heartbeats, and what the mesh is told of it."""

import math
from collections.abc import Iterable

from mpathd.links.control import LinkControl
from mpathd.links.echoes import BaseDelay, Counts, fills
from mpathd.links.health import Health
from mpathd.wire.constants import BEAT_INTERVAL, PACKET_BITS

_NEWS = 0.1  # a smaller change of capacity is not announced; probes carry the exact value
_ANNOUNCE_INTERVAL = 0.5
_BUSY_RATE = 2e6  # below it, quick heartbeats would be a noticeable part of the traffic
_BUSY_SPAN, _BUSY_TIME = 0.03, 1.0
_QUICK_BEAT = 0.01
_LIGHT = 0.125  # of the capacity, or less than a packet between heartbeats


class Quality:
    def __init__(
        self, configured: float | None, discover: bool, beat: float = BEAT_INTERVAL
    ) -> None:
        self.idle_beat = beat
        self.health = Health()
        self._base = BaseDelay()
        self._last: Counts | None = None
        self._latest = -math.inf  # the time of the newest echo, which outlasts an outage
        self._load_since: Counts | None = None
        self._busy_until = -math.inf
        self.configure(configured, discover)

    def configure(self, configured: float | None, discover: bool) -> None:
        """Start again from the configured capacity."""
        self.announced = configured
        self._configured, self._discover = configured, discover
        self.control = LinkControl(configured, self._base)
        self._next_announcement = -math.inf

    @property
    def rate(self) -> float | None:
        """For the shaper; None means unshaped."""
        return self.control.rate

    @property
    def discovered(self) -> float | None:
        return self.control.estimate

    def wants_quick_beats(self, now: float) -> bool:
        return self.health.suspect or (self._discover and now < self._busy_until)

    def beat(self, now: float) -> float:
        """The interval that the link's heartbeats should have."""
        return min(self.idle_beat, _QUICK_BEAT) if self.wants_quick_beats(now) else self.idle_beat

    def new_session(self) -> None:
        """The peer may have another clock now."""
        self._base.forget()
        self._last = None
        self.control.interrupt()

    def set_up(self, up: bool, now: float) -> None:
        """What was found of the capacity and the delay outlasts an outage."""
        self._last = None
        self.control.interrupt()
        if up:
            self.health.came_up(now)
        else:
            self.health.went_down(now)

    def observe(self, now: float, echoes: Iterable[Counts], packets: int) -> None:
        """Take the new echoes, and the count of packets sent. Those out of order are ignored."""
        echo = None
        self.control.pause = 0.0
        for counts in echoes:
            if counts.time <= self._latest:
                continue
            last, self._last, self._latest = self._last, counts, counts.time
            if last is None:
                continue  # its delay may be that of an earlier session
            self._time_the_load(counts, now)
            echo = self._base.echo(counts, self._loaded(last, counts))
            if self._discover:
                self.control.observe(echo)
        if echo is None:
            return
        self.health.observe(echo, packets, now)
        if self._discover:
            self.control.decide(self.beat(now))
            self._announce(now)

    def _loaded(self, last: Counts, counts: Counts) -> bool:
        bits, span = counts.sent - last.sent, counts.time - last.time
        light = max(_LIGHT * (self.discovered or 0) * min(span, BEAT_INTERVAL), PACKET_BITS)
        between_sends = span - (counts.one_way - last.one_way)
        return bits >= light or fills(bits, between_sends, self.discovered or math.inf)

    def _time_the_load(self, counts: Counts, now: float) -> None:
        first = self._load_since = self._load_since or counts
        if (span := counts.time - first.time) >= _BUSY_SPAN:
            self._load_since = counts
            if counts.sent - first.sent > _BUSY_RATE * span:
                self._busy_until = now + _BUSY_TIME

    def _announce(self, now: float) -> None:
        old, new = self.announced, self.discovered or self._configured
        if old == new or now < self._next_announcement:
            return
        if old is None or new is None or new == self._configured or abs(new / old - 1) > _NEWS:
            self.announced, self._next_announcement = new, now + _ANNOUNCE_INTERVAL
