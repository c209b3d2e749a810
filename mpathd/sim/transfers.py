"""A flow that carries transfers: ideal TCP senders, which its ingress serves in turn."""

import heapq
import math
from collections import deque
from collections.abc import Sequence

from mpathd.controllers.interface import TICK
from mpathd.experiment.arrivals import Transfer
from mpathd.sim import codel
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import SimFlow
from mpathd.sim.links import Frame
from mpathd.wire.constants import DATAGRAM_BITS

LEAST_TIMEOUT = 0.2  # as Linux's TCP, before it resends what vanished with a link
_TAIL = 0.01  # of a transfer, up to a packet: a fluid queue never quite empties
_SMEAR = 2 * TICK  # by which spreading a tick's bits over the tick can delay the last of them


class TransferFlow(SimFlow):
    """Senders share the allowance equally, in continuous time, and resend what is lost."""

    def load(self, transfers: Sequence[Transfer], bits_per_byte: float) -> None:
        self.finished: dict[str, float] = {}
        self.first_start = transfers[0].start
        self._coming, self._bits_per_byte = deque(transfers), bits_per_byte
        self._service = 0.0  # what a sender that had always been there would have sent
        self._sending: list[tuple[float, Transfer]] = []  # a heap, by the service at which it ends
        self._services_due = 0.0  # the sum of those
        self._fresh = self._repair = 0.0  # bits sent for the first time, and waiting for another
        # What must have arrived in all for each to be whole, and when that is expected.
        self._landing: deque[tuple[float, float, str]] = deque()
        self._delivered = self._spilt = self._heard = self._transit = 0.0

    @property
    def over(self) -> bool:
        return not (self.active or self._coming or self._sending or self._landing)

    def follow(self, now: float, fluid: Fluid) -> None:
        """See what the last tick delivered and lost, and so whether there is anything to send."""
        if self.active or self._landing:
            self._acknowledge(now, fluid)
        if self.settings.stop is not None and now >= self.settings.stop:
            self._sending, self._services_due, self._repair = [], 0.0, 0.0
            self._coming.clear()
            self._landing.clear()
        arriving = self._coming and self._coming[0].start < now + TICK
        self.offer = math.inf if arriving or self._sending or self._repair else 0.0

    def _acknowledge(self, now: float, fluid: Fluid) -> None:
        numbers = [lane.number for lane in self.known.values()]
        delivered = float(sum([fluid.delivered[n] for n in numbers]))
        spilt = float(sum([fluid.spilt[n] for n in numbers]))
        if delivered > self._delivered + 1 or self._sending:
            self._heard = now
        self._repair += spilt - self._spilt
        self._delivered, self._spilt = delivered, spilt
        while self._landing and delivered >= self._landing[0][0]:
            _, expected, name = self._landing.popleft()
            self.finished[name] = max(expected, now - _SMEAR)
        if not (self._landing or self._sending):
            self._fresh, self._repair = min(self._fresh, delivered), 0.0
        elif now - self._heard > LEAST_TIMEOUT + 2 * self._transit:
            self._heard, self._repair = now, max(self._fresh - delivered, 0.0)

    def send(self, now: float, frame: Frame, rates: list[float]) -> None:
        allowed, sent, backlog = sum(self.agent.rates), 0.0, 0.0
        if self.offer:
            self._offered_at = now
            used = zip(self.lanes, self.agent.rates, strict=True)
            # The egress restores order, so a transfer is as late as its slowest path.
            self._transit = max([x.transit(frame.waits) for x, rate in used if rate], default=0.0)
            pace = min(allowed, (self.settings.rate or math.inf) * self._bits_per_byte / 8)
            sent = self._share(now, pace)
            if pace == allowed:
                unsent = self._services_due - len(self._sending) * self._service + self._repair
                backlog = min(max(unsent, 0.0), allowed * codel.target(*self._round_trips()))
        self._offered += max(sent + backlog - self._backlog, 0.0)
        self._backlog = backlog
        self._release(sent, rates)

    def _share(self, now: float, pace: float) -> float:
        """Serve the senders for one tick, and return the bits that they sent."""
        if not pace:
            return 0.0
        repaired = min(self._repair, pace * TICK)
        self._repair -= repaired
        time, end, before = now + repaired / pace, now + TICK, self._fresh
        while time < end:
            while self._coming and self._coming[0].start <= time:
                transfer = self._coming.popleft()
                due = self._service + transfer.size * self._bits_per_byte
                heapq.heappush(self._sending, (due, transfer))
                self._services_due += due
            until = min(self._coming[0].start, end) if self._coming else end
            time = self._serve(time, until, pace) if self._sending else until
        return repaired + self._fresh - before

    def _serve(self, time: float, until: float, pace: float) -> float:
        """Send until then, or until the first sender is through. Returns when that was."""
        count, (due, transfer) = len(self._sending), self._sending[0]
        needed = max(due - self._service, 0.0) * count
        bits = min(needed, pace * (until - time))
        self._service += bits / count
        self._fresh += bits
        if bits < needed:
            return until
        heapq.heappop(self._sending)
        self._services_due -= due
        time += bits / pace
        tail = min(_TAIL * transfer.size * self._bits_per_byte, DATAGRAM_BITS)
        self._landing.append((self._fresh - tail, time + self._transit, transfer.name))
        self._heard = time
        return time
