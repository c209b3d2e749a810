"""A flow that carries transfers: TCP senders with windows, served in turn by its ingress."""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from mpathd.controllers.interface import TICK
from mpathd.experiment.arrivals import INITIAL_WINDOW, LEAST_TIMEOUT, SYN_TIMEOUT, Transfer
from mpathd.sim import codel
from mpathd.sim.fluid import Fluid
from mpathd.sim.ingress import HOP_TIME, SimFlow
from mpathd.sim.links import Frame
from mpathd.sim.losses import Losses
from mpathd.wire.constants import DATAGRAM_BITS, TCP_PAYLOAD

# A full queue drops more of a burst than of lone packets. The half is fitted to live runs.
_SYN = DATAGRAM_BITS / 2
_LEAST_HYSTART = 16 * TCP_PAYLOAD  # bytes; a smaller window stays in slow start
_AVOIDANCE, _BETA = 1.05, 0.7  # CUBIC's least growth in a round trip after that, and its cut
_RECOVERY = 1.01  # about its growth after a loss
_SHORT_RTT = TICK / 2  # below it a window regrows so fast that its cuts are not modelled
_TAIL = 0.01  # of a transfer, up to a packet: a fluid queue never quite empties
_TICK_ERROR = 2 * TICK  # the most that fluid, spread over ticks, delays a transfer's last bit


class Sender(NamedTuple):
    """A transfer at the start of a flight: the window of bits that it sends in one round trip."""

    begins: float  # in round trips, on its flow's clock
    name: str
    unsent: float
    window: float
    growth: float = 2.0  # of the window, from one flight to the next


class TransferFlow(SimFlow):
    """Flights share the allowance equally, in continuous time, and what is lost is sent again.

    A transfer's first flight follows the handshake. Each next one begins a round trip after the
    last began, or when that has ended, and in slow start is twice as large.
    """

    def load(self, transfers: Sequence[Transfer], bits_per_byte: float) -> None:
        self.finished: dict[str, float] = {}
        self.first_start = transfers[0].start
        self._coming, self._bits_per_byte = deque(transfers), bits_per_byte
        self._service = 0.0  # virtual time, as in fair queuing: the bits served to each sender
        self._first_window = INITIAL_WINDOW * bits_per_byte
        self._pace = (self.settings.rate or math.inf) * bits_per_byte / 8
        self._losses = Losses()
        self._waiting: list[Sender] = []  # a heap of those that await an acknowledgement
        # A heap of flights: the service at which each ends, and its bits.
        self._sending: list[tuple[float, float, Sender]] = []
        self._services_due = 0.0  # the sum of those services
        self._fresh = self._repair = 0.0  # bits sent for the first time, and waiting for another
        # Transfers that are all sent: the flow's delivered bits at which each is complete, when
        # that is expected, the bits of its last flight, and its name.
        self._finishing: deque[tuple[float, float, float, str]] = deque()
        self._delivered = self._spilt = self._heard = 0.0
        self._transit = self._rtt = self._handshake = 0.0
        # Waits are counted in round trips, so that one which spans a stall ends soon after it.
        self._rounds = self._now = 0.0  # at the start of this tick

    @property
    def over(self) -> bool:
        return not (
            self.active or self._coming or self._waiting or self._sending or self._finishing
        )

    def follow(self, now: float, fluid: Fluid) -> None:
        """See what the last tick delivered and lost, and so whether there is anything to send."""
        if self.active or self._finishing:
            self._acknowledge(now, fluid)
        if self.settings.stop is not None and now >= self.settings.stop:
            self._sending, self._services_due, self._repair = [], 0.0, 0.0
            self._coming.clear()
            self._waiting.clear()
            self._finishing.clear()
        arriving = self._coming and self._coming[0].start < now + TICK
        self.offer = math.inf if arriving or self._waiting or self._sending or self._repair else 0.0

    def _acknowledge(self, now: float, fluid: Fluid) -> None:
        numbers = [lane.number for lane in self.known.values()]
        delivered = float(sum([fluid.delivered[n] for n in numbers]))
        spilt = float(sum([fluid.spilt[n] for n in numbers]))
        if delivered > self._delivered + 1 or self._sending:
            self._heard = now
        self._repair += spilt - self._spilt
        self._losses.observe(delivered - self._delivered, spilt - self._spilt, self._rtt)
        self._delivered, self._spilt = delivered, spilt
        while self._finishing and delivered >= self._finishing[0][0]:
            _, expected, flight, name = self._finishing.popleft()
            arrived = min(max(expected, now - _TICK_ERROR), now + _TICK_ERROR + self._transit)
            # A loss among the last packets is mended a round trip later.
            self.finished[name] = arrived + self._rtt * self._losses.chance(flight)
        if not (self._finishing or self._waiting or self._sending):
            self._fresh, self._repair = min(self._fresh, delivered), 0.0
        elif now - self._heard > LEAST_TIMEOUT + 2 * self._transit:
            self._heard, self._repair = now, max(self._fresh - delivered, 0.0)

    def send(self, now: float, frame: Frame, rates: list[float]) -> None:
        allowed, sent, backlog = sum(self.agent.rates), 0.0, 0.0
        if self.offer:
            self._offered_at = now
        if allowed and (self.offer or self._finishing):
            self._time_paths(frame)
        if allowed and self.offer:
            sent = self._share(now, allowed)
            if self._pace >= allowed:
                unsent = self._services_due - len(self._sending) * self._service + self._repair
                backlog = min(max(unsent, 0.0), allowed * codel.target(*self._round_trips()))
        self._offered += max(sent + backlog - self._backlog, 0.0)
        self._backlog = backlog
        self._release(sent, rates)

    def _time_paths(self, frame: Frame) -> None:
        """The egress restores order, so data is as late as its slowest path.

        A SYN and the acknowledgements take the nearest that is in use.
        """
        used = [lane for lane, rate in zip(self.lanes, self.agent.rates, strict=True) if rate]
        transits = [lane.transit(frame.waits) for lane in used]
        back = max(min([lane.way_back(frame) for lane in used]), HOP_TIME / 2)
        self._transit = max(transits)
        self._handshake, self._rtt = min(transits) + back, self._transit + back

    def _share(self, now: float, allowed: float) -> float:
        """Serve the senders for one tick, and return the bits that they sent."""
        self._now = now
        while self._coming and self._coming[0].start < now + TICK:
            name, start, size = self._coming.popleft()
            connected = self._rounds_at(max(start, now) + self._handshake)
            sender = Sender(connected, name, size * self._bits_per_byte, self._first_window)
            heapq.heappush(self._waiting, sender)
        repaired = min(self._repair, allowed * TICK)
        self._repair -= repaired
        time, end, before = now + repaired / allowed, now + TICK, self._fresh
        while time < end:
            while (until := self._next_begins()) <= time:
                self._begin_flight(heapq.heappop(self._waiting), allowed)
            until = min(until, end)
            time = self._serve(time, until, allowed) if self._sending else until
        self._rounds = self._rounds_at(end)
        return repaired + self._fresh - before

    def _rounds_at(self, time: float) -> float:
        return self._rounds + (time - self._now) / self._rtt

    def _next_begins(self) -> float:
        rounds = self._waiting[0].begins - self._rounds if self._waiting else math.inf
        return self._now + rounds * self._rtt

    def _begin_flight(self, sender: Sender, allowed: float) -> None:
        """By now the sender knows whether its SYN, or its last flight, lost a packet."""
        if sender.window == self._first_window:
            if self._losses.hit("SYN", _SYN):
                again = sender.begins + SYN_TIMEOUT / self._rtt
                heapq.heappush(self._waiting, sender._replace(begins=again))
                return
        elif self._rtt > _SHORT_RTT and self._losses.hit("data", sender.window / sender.growth):
            window = max(_BETA * sender.window, 2 * DATAGRAM_BITS)
            sender = sender._replace(window=window, growth=_RECOVERY)
        # A window that fills the path never waits for the next, so the rest is one flight.
        fills = sender.window > max(allowed * self._rtt, self._first_window)
        whole = fills and not (self._losses and self._rtt > _SHORT_RTT)
        flight = sender.unsent if whole else min(sender.window, sender.unsent)
        heapq.heappush(self._sending, (self._service + flight, flight, sender))
        self._services_due += self._service + flight

    def _serve(self, time: float, until: float, allowed: float) -> float:
        """Send until then, or until the first flight is through. Returns when that was."""
        count, (due, flight, sender) = len(self._sending), self._sending[0]
        # Linux does not pace the initial window.
        pace = allowed if sender.window == self._first_window else min(allowed, self._pace)
        needed = max(due - self._service, 0.0) * count
        bits = min(needed, pace * (until - time))
        self._service += bits / count
        self._fresh += bits
        if bits < needed:
            return until
        heapq.heappop(self._sending)
        self._services_due -= due
        time += bits / pace
        if flight < sender.unsent:
            heapq.heappush(self._waiting, self._next_flight(sender, time))
        else:
            tail = min(_TAIL * flight, DATAGRAM_BITS)
            self._finishing.append((self._fresh - tail, time + self._transit, flight, sender.name))
        self._heard = time
        return time

    def _next_flight(self, sender: Sender, ended: float) -> Sender:
        """A flight that outlasts its round trip has queued. HyStart and CoDel both answer that."""
        begins, name, unsent, window, growth = sender
        queued, dropped = self._rounds_at(ended) - begins - 1, False
        if queued > 0 and window > _LEAST_HYSTART * self._bits_per_byte and self._rtt > _SHORT_RTT:
            dropped = growth <= _AVOIDANCE and queued * self._rtt > codel.target(self._rtt, 0.0)
            growth = min(growth, _AVOIDANCE)
        following = _BETA * window if dropped else max(growth * window, window + DATAGRAM_BITS / 2)
        return Sender(begins + 1 + max(queued, 0), name, unsent - window, following, growth)
