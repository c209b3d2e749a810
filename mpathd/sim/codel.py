"""The engine's CoDel (RFC 8289) as a fluid: a rate of drops in place of their instants."""

import math

from mpathd.controllers.interface import TICK
from mpathd.sim.engine_constants import (
    CODEL_INTERVAL,
    CODEL_MEMORY,
    CODEL_TARGET,
    LONGEST_STANDBY,
    MAX_DATAGRAM,
)
from mpathd.wire.constants import DATAGRAM_BITS


def target(rtt: float, standby_rtt: float) -> float:
    """The wait to allow, given the longest round trips of the paths in use and of the others."""
    return max(CODEL_TARGET, rtt / 2, min(standby_rtt, LONGEST_STANDBY) / 2)


class Codel:
    """CoDel on a sender that ignores it. Only a slow flow's backlog notices the drops."""

    def __init__(self) -> None:
        self._count = self._last_count = self._above = 0.0
        self.dropping = False
        self._drop_next = -math.inf

    def drops(
        self, now: float, backlog: float, allowed: float, rtt: float, standby_rtt: float
    ) -> float:
        """The bits dropped in one tick."""
        excess = backlog - max(allowed * target(rtt, standby_rtt), 2 * MAX_DATAGRAM)
        if excess <= 0:
            self._above, self.dropping = 0.0, False
            return 0.0
        self._above += TICK
        interval = max(CODEL_INTERVAL, 2 * rtt)
        if not self.dropping:
            if self._above <= interval:
                return 0.0
            # Section 5.5: resume at the rate that last brought the queue under control.
            recent = now - self._drop_next < CODEL_MEMORY * interval
            delta = self._count - self._last_count
            self._count = self._last_count = delta if recent and delta > 1 else 1.0
            self.dropping = True
        gap = interval / math.sqrt(self._count)
        self._count += TICK / gap
        self._drop_next = now + gap
        return min(TICK / gap * DATAGRAM_BITS, excess + DATAGRAM_BITS)
