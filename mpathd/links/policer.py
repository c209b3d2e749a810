"""A limit that shows as loss and not as delay: a policer, or a buffer too shallow to queue in.

Every cut is a trial. Loss that does not fall with the rate is no congestion, and the cut is undone.
"""

import math

from mpathd.links.echoes import Echo, Stretch
from mpathd.links.health import LOSSY

_SHORTEST, _LONGEST = 0.1, 1.0  # of a stretch
_PACKETS = 100  # fewer do not tell a loss rate
_CUT = 0.97
_FULL = 0.94
_REST = 1.5  # between a cut and the next rise
_FIRST_STEP, _STEP_GROWTH, _LAST_STEP = 0.005, 1.5, 0.25
_RETRIAL = 5.0
_MEMORY = 2000  # packets, of the usual loss


class Policer:
    def __init__(self) -> None:
        self.limit = math.inf  # bit/s
        self._usual = 0.0  # the loss at any rate
        self._first: Echo | None = None
        self._lossy: Stretch | None = None  # the last stretch, if it lost too much
        self._trial: tuple[float, float] | None = None  # the loss to end, and the limit before
        self._step = _FIRST_STEP
        self._effective = self._next_rise = -math.inf
        self._retrial = math.inf

    def interrupt(self) -> None:
        """The loss would have gone with the load, cut or no cut, so a trial proves nothing."""
        if self._trial:
            self.limit = self._trial[1]
        self._first = self._lossy = self._trial = None

    def observe(self, echo: Echo, queued: bool) -> None:
        """Loss behind a queue is for the window to answer."""
        if queued or echo.time < self._effective or self._first is None:
            self._first, self._lossy = echo, None
            return
        span, bits = echo.time - self._first.time, echo.sent - self._first.sent
        if span < _SHORTEST or bits <= 0:
            return
        stretch = Stretch(self._first, echo)
        in_doubt = stretch.loss or self._lossy or self._trial
        if stretch.packets >= _PACKETS or span >= _LONGEST or not in_doubt:
            self._first = echo
            self._judge(stretch, echo)

    def _judge(self, stretch: Stretch, echo: Echo) -> None:
        if echo.time > self._retrial:
            self._usual, self._retrial = 0.0, math.inf
        before = self._lossy
        self._lossy = stretch if stretch.loses_more_than(self._usual) else None
        full = stretch.offered >= _FULL * self.limit
        if self._trial:
            (tried, limit), self._trial = self._trial, None
            if stretch.loss > (tried + self._usual) / 2:
                self._usual, self._lossy, self.limit = min(stretch.loss, 0.9), None, limit
                # A wrong verdict of heavy loss would explain all congestion away, so it expires.
                self._retrial = echo.time + _RETRIAL if stretch.loss > LOSSY else math.inf
            elif not full:
                self.limit = limit
        elif self._lossy and before:
            self._trial = min(before.loss, stretch.loss), self.limit
            self.limit = _CUT * max(before.delivered, stretch.delivered) / (1 - self._usual)
            self._step, self._lossy = _FIRST_STEP, None
            self._effective, self._next_rise = echo.time + echo.rtt, echo.time + _REST
        elif not self._lossy:
            # At the limit, a little loss may be a policer's, and must not become the norm.
            if stretch.loss < self._usual or not full:
                weight = stretch.packets / (stretch.packets + _MEMORY)
                self._usual += weight * (min(stretch.loss, 0.9) - self._usual)
            if full and echo.time >= self._next_rise:
                self.limit *= 1 + self._step if self._step < _LAST_STEP else math.inf
                self._step *= _STEP_GROWTH
                self._effective = echo.time + echo.rtt
