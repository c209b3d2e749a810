"""All that is learned of one link from its heartbeats, and what the mesh is told of it."""

import math

from mpathd.links.capacity import Discovery
from mpathd.links.echoes import BaseDelay, Echo
from mpathd.links.health import Health

_NEWS = 0.1  # a smaller change of capacity is not announced; probes carry the exact value
_ANNOUNCE_INTERVAL = 0.5
_BUSY_RATE = 2e6  # below it, quick heartbeats would be a noticeable part of the traffic
_BUSY_TIME = 1.0


class Quality:
    def __init__(self, configured: float | None, discover: bool) -> None:
        self.health = Health()
        self._base = BaseDelay()
        self._last: Echo | None = None
        self._latest = -math.inf  # the time of the newest echo, which outlasts an outage
        self._busy_until = -math.inf
        self.configure(configured, discover)

    def configure(self, configured: float | None, discover: bool) -> None:
        """Start again from the configured capacity."""
        self.announced = configured
        self._configured, self._discover = configured, discover
        self._discovery = Discovery(configured, self._base)
        self._next_announcement = -math.inf

    @property
    def rate(self) -> float | None:
        """For the shaper; None means unshaped."""
        return self._discovery.rate

    @property
    def discovered(self) -> float | None:
        return self._discovery.estimate

    def wants_quick_beats(self, now: float) -> bool:
        return self.health.suspect or (self._discover and now < self._busy_until)

    def set_up(self, up: bool, now: float) -> None:
        """What was found of the capacity outlasts an outage, but the clocks' offset may not."""
        self._base.forget()
        self._last = None
        if up:
            self.health.came_up(now)
        else:
            self.health.went_down(now)

    def observe(
        self,
        now: float,
        *,
        time: float,
        sent: int,
        received: int,
        packets: int,
        one_way: float,
        rtt: float,
    ) -> None:
        """Take the counters of the latest echo, in bytes. One that was seen before is ignored."""
        if time < self._latest:
            return
        last, self._latest = self._last, time
        if last is None:
            # Until the next echo, the delay may be that of an earlier session.
            self._last = Echo(time, 8 * sent, 8 * received, 0.0)
            return
        if time == last.time:
            return
        echo = self._last = Echo(time, 8 * sent, 8 * received, self._base.queue(time, one_way))
        if echo.sent - last.sent > _BUSY_RATE * max(time - last.time, 0.03):
            self._busy_until = now + _BUSY_TIME
        self.health.observe(echo, packets, now)
        if self._discover:
            self._discovery.observe(echo, rtt)
            self._announce(now)

    def _announce(self, now: float) -> None:
        old, new = self.announced, self.discovered or self._configured
        if old == new or now < self._next_announcement:
            return
        if old is None or new is None or new == self._configured or abs(new / old - 1) > _NEWS:
            self.announced, self._next_announcement = new, now + _ANNOUNCE_INTERVAL
