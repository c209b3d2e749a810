"""Finding the rate that a link's underlay really carries.

While a queue stands in the underlay, what comes out of it is its capacity. So that rate is
measured, not searched for. Every cut is then checked: delay or loss that does not fall with the
rate was not this link's doing, and the cut is undone.
"""

import math
from enum import Enum, auto

from mpathd.links.echoes import BaseDelay, Echo, Stretch
from mpathd.links.health import LOSSY
from mpathd.wire.constants import PACKET_BITS

MARGIN = 0.99  # the part of the real rate that is used
FASTEST = 1.2e9  # above this, a queue at the peer is more likely its CPU than the underlay
SLOWEST = 64e3

_TRUTHFUL = 0.97  # framing alone keeps a link this far under its nominal rate
_QUEUE = 0.002  # less delay than this, plus two packets, is noise
_STALL = 0.02  # and up to this much may be a busy host, unless it lasts
_STANDING = 0.12
_LASTING = 0.4
_BURSTS = 0.6
_STEP_TIME = 0.1
_ECHOES = 4  # the fewest that are judged together
_DRAIN_TIME = 0.25
_FULL = 0.94
_REST = 1.5  # between a measurement and the next probe
_FIRST_STEP, _STEP_GROWTH, _LARGEST_STEP = 0.005, 1.5, 0.25
_GAP = 1.0
_RETRIAL = 5.0


class _Phase(Enum):
    STEADY = auto()
    DRAINING = auto()  # under the estimate, to empty the underlay's queue
    TRIAL = auto()  # cut because of loss, to see whether the loss goes


class Discovery:
    """`rate` is for the shaper, and moves often. `estimate` is the real rate, once one is found.

    Both are in bit/s. None means unshaped, and nothing found below the configured capacity.
    """

    def __init__(self, configured: float | None, base: BaseDelay) -> None:
        self.rate = configured
        self.estimate: float | None = None
        self.random_loss = 0.0
        self._configured = configured
        self._base = base
        self._phase = _Phase.STEADY
        self._undo: tuple[float | None, float | None] = (configured, None)
        self._recent: list[Echo] = []  # since the last judgement
        self._queued: list[Echo] = []  # the unbroken run that found a queue
        self._history: list[Echo] = []  # the last few tenths of a second, queue or none
        self._lossy: Stretch | None = None  # the last stretch, if it lost too much
        self._tried_loss = 0.0  # the loss that the present trial should end
        self._steps: list[float] = []  # the rates that the present probe has passed
        self._delay_before = 0.0  # the queue when that probe began
        self._cut_for: Stretch | None = None  # what led to the last cut for a queue
        self._doubts = 0
        self._retrial = math.inf
        self._time = -math.inf
        self._rtt = 0.0
        self._effective = -math.inf  # when echoes begin to show the last change of rate
        self._next_probe = -math.inf
        self._fast_until = -math.inf
        self._fast_since: Echo | None = None

    def observe(self, echo: Echo, rtt: float) -> None:
        paused = echo.time - self._time > _GAP
        self._time, self._rtt = echo.time, rtt
        if paused:
            self._recent, self._queued, self._history, self._lossy = [], [], [], None
            if self._phase is _Phase.TRIAL:
                self._revert()  # the loss would have gone with the load, cut or no cut
        if self._too_fast(echo) or echo.time < self._effective:
            return
        if echo.time > self._retrial:
            self.random_loss, self._retrial = 0.0, math.inf
        self._recent.append(echo)
        self._history.append(echo)
        # The threshold falls as a probe rises, so delay that was there before must not end it.
        earlier = self._delay_before + _QUEUE / 2 if self._steps else 0.0
        if echo.queue > max(self._threshold(self.rate or math.inf), earlier):
            self._queued.append(echo)
            self._on_queue()
        else:
            self._queued = []
            if self._phase is _Phase.DRAINING:
                self._settle()
        if stretch := _stretch(self._history, _BURSTS):
            self._history = self._history[len(self._history) // 2 :]
            self._on_bursts(stretch)
        if not self._queued and (stretch := _stretch(self._recent, _STEP_TIME)):
            self._on_clear(stretch)

    def _threshold(self, rate: float) -> float:
        return _QUEUE + 2 * PACKET_BITS / max(rate, 1.0)

    def _too_fast(self, echo: Echo) -> bool:
        """Whether a link with no configured capacity has lately outrun what is ever shaped."""
        since = self._fast_since = self._fast_since or echo
        if echo.time - since.time >= _LASTING:
            self._fast_since = echo
            if self._configured is None and Stretch([since, echo]).delivered > FASTEST:
                self._fast_until = echo.time + 2.0
                self._phase, self.estimate, self._steps = _Phase.STEADY, None, []
                self._set(None)
        return echo.time < self._fast_until

    def _on_queue(self) -> None:
        if self._steps and len(self._queued) >= 3:
            self._retreat()
        run = _stretch(self._queued, _STANDING)
        if run is None:
            return
        real = run.pace() / (1 - min(self.random_loss, run.loss))
        _, late = run.ends()
        overflows = run.loses_more_than(self.random_loss)
        if self._phase is _Phase.DRAINING:
            self._check_drain(run, real, overflows)
        elif self._configured is None and real > FASTEST:
            self._recent, self._queued = [], []
        elif late < self._threshold(real) and not overflows:
            # A wait behind one or two packets. The run is kept for a while, to count its loss.
            if run.span > _GAP:
                self._recent, self._queued = [], []
        elif (
            overflows
            or late > _STALL
            or run.span >= _LASTING
            or (self.rate is not None and real > 0.95 * self.rate)
        ):
            self._undo, self._doubts, self._cut_for = (self.rate, self.estimate), 0, run
            # A shallow dip is more often a stall than news, so it is only half believed.
            if self.estimate and 0.9 * self.estimate < real < self.estimate:
                real = (real + self.estimate) / 2
            self._drain(real, late)

    def _on_bursts(self, stretch: Stretch) -> None:
        """TCP over several unshaped links comes in bursts, between which each queue empties."""
        queues = sorted((echo.queue for echo in stretch.echoes), reverse=True)
        comes_and_goes = queues[-1] < _QUEUE and queues[len(queues) // 4] > _STALL / 2
        if self._phase is not _Phase.STEADY or not comes_and_goes or queues[1] < _STALL:
            return
        # On a longer route the pace is simply what is offered, so only a higher one counts.
        real = stretch.burst_pace()
        if real and 1.15 * stretch.delivered < real < 0.8 * (self.rate or FASTEST):
            self._believe(real)
            self._settle()
            self._next_probe = self._time  # the value is rough

    def _drain(self, real: float, queue: float) -> None:
        self._believe(real)
        self._phase = _Phase.DRAINING
        depth = min(max(queue / (_DRAIN_TIME + 2 * self._rtt), 0.04), 0.25)
        self._set(self._target() * (1 - depth))

    def _check_drain(self, run: Stretch, real: float, overflows: bool) -> None:
        early, late = run.ends()
        expected = run.span * (1 - (self.rate or 0.0) / self._target())
        if early - late > expected / 4:
            self._doubts = 0
            self._drain(max(real, self.estimate or math.inf), late)
        elif late - early > expected or (overflows and real < 0.9 * (self.rate or 0.0)):
            before, self._cut_for = self._cut_for, run
            if late - early <= expected and before and _same_loss(before, run):
                self._acquit(run, late)
            else:
                self._drain(real, late)
        elif self._doubts >= 2:
            self._acquit(run, late)
        else:
            self._doubts += 1
            self._queued = self._queued[-1:]

    def _acquit(self, stretch: Stretch, delay: float) -> None:
        """Sending less changed nothing: the route is longer, or loses packets at any rate."""
        self._base.lift(delay)
        self.random_loss = min(stretch.loss, 0.9)
        # A wrong verdict of heavy loss would explain all congestion away, so it expires.
        self._retrial = self._time + _RETRIAL if stretch.loss > LOSSY else math.inf
        self._revert()

    def _revert(self) -> None:
        rate, self.estimate = self._undo
        self._phase = _Phase.STEADY
        self._set(rate)

    def _on_clear(self, stretch: Stretch) -> None:
        lossy = stretch.loses_more_than(self.random_loss)
        in_doubt = stretch.loss or self._lossy or self._phase is _Phase.TRIAL
        if stretch.packets < 100 and stretch.span < _GAP and in_doubt:
            return  # too few to tell a loss rate
        before, self._lossy = self._lossy, stretch if lossy else None
        self._recent = self._recent[-1:]
        if self._phase is _Phase.TRIAL:
            if stretch.loss > (self._tried_loss + self.random_loss) / 2:
                self._acquit(stretch, 0.0)
            else:
                self._settle()
        elif lossy and before:
            self._try_less(before, stretch)
        elif not lossy:
            full = self.rate is not None and stretch.offered >= _FULL * self.rate
            # At the limit, a little loss may be a policer's, and must not become the norm.
            if stretch.loss < self.random_loss or not full:
                weight = stretch.packets / (stretch.packets + 2000)
                self.random_loss += weight * (min(stretch.loss, 0.9) - self.random_loss)
            if full and self._time >= self._next_probe:
                self._probe(stretch)

    def _try_less(self, *stretches: Stretch) -> None:
        real = max(stretch.delivered for stretch in stretches) / (1 - self.random_loss)
        if real < SLOWEST or (self._configured is None and real > FASTEST):
            return
        self._undo = self.rate, self.estimate
        self._believe(real)
        self._phase = _Phase.TRIAL
        self._set(0.96 * self._target())
        self._tried_loss = min(stretch.loss for stretch in stretches)

    def _probe(self, passed: Stretch) -> None:
        if self.rate is None or self.estimate is None:
            return
        step = min(_FIRST_STEP * _STEP_GROWTH ** min(len(self._steps), 20), _LARGEST_STEP)
        if not self._steps:
            self._delay_before = min(echo.queue for echo in passed.echoes)
        self._steps.append(self.rate)
        # A token bucket lets a little too much through for a while, so the estimate trails.
        self.estimate = max(self.estimate, min(passed.offered, self.rate) / 1.1)
        rate = self.rate * (1 + step)
        if rate >= (self._configured or FASTEST):
            if self.rate == self._configured or self._configured is None:
                self.estimate, self._steps = None, []
            self._set(self._configured)
        else:
            self._set(rate)

    def _retreat(self) -> None:
        """End a probe that met a queue. If the queue stays, it is measured as any other."""
        self.rate = self._steps[-2:][0]
        self._steps = []
        self._next_probe = self._time + 3 * _STEP_TIME

    def _believe(self, real: float) -> None:
        real = max(real, SLOWEST)
        if self._configured is None:
            self.estimate = min(real, FASTEST)
        else:
            self.estimate = None if real >= _TRUTHFUL * self._configured else real
        self._steps = []

    def _target(self) -> float:
        return MARGIN * self.estimate if self.estimate else self._configured or math.inf

    def _settle(self) -> None:
        self._phase = _Phase.STEADY
        self._next_probe = self._time + _REST
        self._set(self._target())

    def _set(self, rate: float | None) -> None:
        self.rate = rate
        self._effective = self._time + self._rtt
        self._recent, self._queued, self._history, self._lossy = [], [], [], None


def _same_loss(before: Stretch, after: Stretch) -> bool:
    """Whether a cut lowered the delivered rate, and left the loss as it was."""
    close = abs(after.loss - before.loss) < 0.25 * min(before.loss, 1 - before.loss)
    return close and after.delivered < 0.9 * before.delivered


def _stretch(echoes: list[Echo], span: float) -> Stretch | None:
    enough = len(echoes) >= _ECHOES and echoes[-1].time - echoes[0].time >= span
    return Stretch(echoes[:]) if enough else None
