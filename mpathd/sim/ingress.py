"""The flows of a simulation: source, ingress queue, probes and agent, timed as in the daemon."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from mpathd.config.flow import Flow
from mpathd.controllers import backoff
from mpathd.controllers.agents import Feedback, FlowAgent, PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.routing.paths import PathKey
from mpathd.sim import codel
from mpathd.sim.emulated import VaryingLink
from mpathd.sim.engine_constants import (
    AFTER_TICK,
    CODEL_TARGET,
    IDLE_AFTER,
    IDLE_INTERVAL,
    LEAST_QUEUE,
    LEAST_STANDING,
    LONGEST_TIME,
    LONGEST_WAIT,
    MAX_DATAGRAM,
    MOST_QUEUE,
    QUEUE_TIME,
)
from mpathd.sim.links import Frame, SimLink

_GOLDEN = 0.618034

HOP_TIME = 1e-4  # there and back through one node, so that no round trip is zero

# When it returns, its round trip, the tick at which it left, and that at which it passes each link.
# Not a NamedTuple, which takes ten times as long to make.
Probe = tuple[float, float, int, list[int]]


class Lane:
    """One path of one flow."""

    def __init__(
        self, key: PathKey, number: int, route: list[int], links: Sequence[SimLink], slot: int = 0
    ) -> None:
        """`slot` is that of the flow's law."""
        self.key, self.number, self.route, self._slot = key, number, route, slot
        self.links = [links[n] for n in route]
        self.entry = 0  # that of its first hop
        self._fair = any(link.fair for link in self.links)
        self.moves = any(link.moves for link in self.links)
        self.stepped_bits = 0.0
        self.forget()

    def forget(self) -> None:
        self.rtt = self.loss = 0.0
        self.hops: list[Hop] = []
        self.probes: deque[Probe] = deque()
        self._marks = 0
        self._confirmed: tuple[float, float] | None = None

    def probe(self, tick: int, waits: list[float], mass_seconds: float, lag: float) -> None:
        elapsed, back, ticks, slot = AFTER_TICK, 0.0, [], self._slot
        entry = self.entry
        for link in self.links:
            if not link.up:
                return
            if wait := waits[entry]:
                elapsed += link.wait_from(tick * TICK + elapsed, wait)
            passes = tick if elapsed < TICK else tick + int(elapsed / TICK)
            ticks.append(passes)
            if mass_seconds:
                link.mass_seconds[slot][passes + 1] += mass_seconds
            if link.lag < lag < LONGEST_TIME:
                link.lag = lag
            elapsed += link.delay
            back += link.delay_back + HOP_TIME
            entry += 1
        elapsed += back
        returns = tick * TICK + elapsed
        # A wait is a forecast, so a probe can overtake others. The engine ignores their replies.
        while self.probes and self.probes[-1][0] > returns:
            self.probes.pop()
        self.probes.append((returns, elapsed - AFTER_TICK, tick, ticks))

    def oldest_tick(self) -> int:
        """No probe under way will read an earlier frame."""
        _, _, left, _ = self.probes[0]
        return left

    def receive(self, now: float, frames: Mapping[int, Frame]) -> None:
        """Take the latest reply that has come back."""
        probes, probe = self.probes, None
        while probes and probes[0][0] <= now:
            probe = probes.popleft()
        if probe is None:
            return
        _, self.rtt, _, ticks = probe
        slot, frame = self._slot, frames[ticks[-1]]
        self.hops = [frames[t].hops[link][slot] for t, link in zip(ticks, self.route, strict=True)]
        if self._fair:
            self._see_own_queues(ticks, frames)
        self._marks = sum([hop.congested for hop in self.hops])
        sent, lost = frame.sent[self.number], frame.lost[self.number]
        before, self._confirmed = self._confirmed, (sent, lost)
        self.loss = 0.0
        if before and sent > before[0] and lost > before[1]:
            self.loss = min((lost - before[1]) / (sent - before[0]), 1.0)

    def _see_own_queues(self, ticks: list[int], frames: Mapping[int, Frame]) -> None:
        for n, (link, tick) in enumerate(zip(self.links, ticks, strict=True)):
            if link.fair:
                wait = frames[tick].waits[self.entry + n]
                capacity, utilisation, _, loss, price, extra, _ = self.hops[n]
                congested = wait > link.threshold
                self.hops[n] = Hop(capacity, utilisation, wait, loss, price, extra, congested)

    def transit(self, waits: list[float]) -> float:
        """How long a bit that leaves now takes to arrive."""
        queued = sum(waits[self.entry : self.entry + len(self.links)])
        return queued + sum([link.delay + HOP_TIME / 2 for link in self.links])

    def way_back(self, frame: Frame) -> float:
        """How long an acknowledgement takes. It passes a fair queue, and waits in any other."""
        queued = sum([frame.hops[x.opposite][0].queue_delay for x in self.links if not x.fair])
        return queued + sum([link.delay_back + HOP_TIME / 2 for link in self.links])

    def feedback(self, bits: float, dt: float) -> Feedback:
        sent, self.stepped_bits = (bits - self.stepped_bits) / dt, bits
        return Feedback(sent, self.rtt, self.loss, self._marks, self.hops)


class SimFlow:
    def __init__(
        self, settings: Flow, number: int, agent: FlowAgent, slot: int, may_back_off: bool
    ) -> None:
        """`number` counts the flows of one ingress, which take turns. `slot` is its law's."""
        self.settings, self.agent, self.slot = settings, agent, slot
        self.name, self.source = settings.name, settings.source
        self._may_back_off, self._backoff = may_back_off, backoff.Backoff()
        self._backed_off = False
        # The offer and the rates at which it last passed whole, with nothing queued.
        self._passed: tuple[float, list[float]] | None = None
        self.known: dict[PathKey, Lane] = {}  # every path that the flow has at some time
        self.lanes: list[Lane] = []  # those of now, best first
        self._moving: list[tuple[int, Lane]] = []  # those whose capacities move, by their places
        self.offer = 0.0
        self.active = False
        self.period = TICK
        self._number, self._tcp = number, settings.traffic == "tcp"
        self._backlog = self._offered = 0.0
        self._codel = codel.Codel()
        self._due = self._stepped = self._offered_at = 0.0
        self._probed, self._next_probe = -IDLE_INTERVAL, 0.0

    def set_paths(self, specs: Sequence[PathSpec], lanes: list[Lane], rates: list[float]) -> None:
        for lane in self.lanes:
            if lane not in lanes:
                rates[lane.number] = 0.0
                lane.forget()
        if lanes != self.lanes:
            self._next_probe = 0.0
            self._end_backoff()
        self.lanes, self._passed = lanes, None
        self._moving = [(n, lane) for n, lane in enumerate(lanes) if lane.moves]
        self.agent.set_paths(specs)

    def is_due(self, now: float) -> bool:
        return self.active and self._due <= now + TICK / 2

    def step(self, now: float, frame: Frame, notes: Mapping[str, Any], least_period: float) -> None:
        dt, self._stepped = now - self._stepped, now
        offered, self._offered = self._offered / dt, 0.0
        if not self._backlog and now - self._offered_at >= IDLE_AFTER:
            self.active = False
            self.agent.rest()
            self._end_backoff()
            return
        feedback = [lane.feedback(frame.sent[lane.number], dt) for lane in self.lanes]
        for n, lane in self._moving:
            if lane.hops:
                if isinstance(first := lane.links[0], VaryingLink):
                    hop = lane.hops[0]
                    used = hop.utilisation * hop.capacity / first.capacity
                    lane.hops[0] = hop._replace(capacity=first.capacity, utilisation=used)
                self.agent.paths[n].capacity = min([hop.capacity for hop in lane.hops])
        self.agent.step(now, dt, offered, self._backlog, feedback, notes, self._backed_off)
        if self._may_back_off:
            self._backoff.step(self.agent, dt)
            self._backed_off = bool(self._backoff)
        least = backoff.INTERVAL if self._backed_off else TICK
        self.period = max(least, self.agent.interval, least_period)
        self._due = max(self._due + self.period, now + TICK)

    def _end_backoff(self) -> None:
        if self._backed_off:
            self._backoff, self._backed_off = backoff.Backoff(), False
            self._due, self.period = self._stepped + TICK, max(TICK, self.agent.interval)

    def wake(self, now: float) -> None:
        self.active, self._stepped, self._next_probe = True, now, now
        self.period = max(TICK, self.agent.interval)
        self._due = now + TICK + (self.period - TICK) * (self._number * _GOLDEN % 1)

    def probe(self, tick: int, frame: Frame) -> None:
        now, agent = tick * TICK, self.agent
        interval = self.period if self.active else IDLE_INTERVAL
        if min(self._next_probe, self._probed + interval) > now + TICK / 2:
            return
        since = min(now - self._probed, 2 * interval) if self.active else 0.0
        # A backed-off flow is in no link's feedback loop.
        lag = agent.lag if since and not self._backed_off else 0.0
        for lane, rate, mass in zip(self.lanes, agent.rates, agent.masses, strict=True):
            lane.probe(tick, frame.waits, mass * since, lag if rate else 0.0)
        self._probed = now
        self._next_probe = max(self._next_probe, now - TICK / 2) + interval

    def send(self, now: float, frame: Frame, rates: list[float]) -> None:
        """Pass one tick's offer through the ingress queue, and put each lane's part in `rates`."""
        paces, offer = self.agent.rates, self.offer
        if self._passed == (offer, paces) and offer:
            self._offered_at, self._offered = now, self._offered + offer * TICK
            return
        allowed, (rtt, standby), queued = sum(paces), self._round_trips(), self._backlog
        if offer:
            self._offered_at = now
        if self._tcp:
            # An ideal sender, which holds the queue at CoDel's target.
            target = allowed * codel.target(rtt, standby)
            offer = min(offer, max(allowed + (target - self._backlog) / TICK, 0.0))
        self._offered += offer * TICK
        waiting = self._backlog + offer * TICK
        sent = min(waiting, allowed * TICK)
        least = LEAST_STANDING if self._codel.dropping else LEAST_QUEUE
        limit = min(max(allowed * (QUEUE_TIME + rtt), least), MOST_QUEUE)
        self._backlog = min(waiting - sent, limit, allowed * LONGEST_WAIT)
        if not self._tcp:
            self._backlog -= self._codel.drops(now, self._backlog, allowed, rtt, standby)
        whole = not (queued or self._backlog) and offer == self.offer and sent == waiting
        self._passed = (offer, paces) if whole else None
        self._release(sent, rates)

    def _round_trips(self) -> tuple[float, float]:
        """The longest of the paths in use, and of all."""
        rtt = standby = 0.0
        for lane, pace in zip(self.lanes, self.agent.rates, strict=True):
            if lane.rtt > rtt and pace:
                rtt = lane.rtt
            if lane.rtt > standby:
                standby = lane.rtt
        return rtt, standby

    def _release(self, bits: float, rates: list[float]) -> None:
        allowed = sum(self.agent.rates)
        for lane, pace in zip(self.lanes, self.agent.rates, strict=True):
            rates[lane.number] = pace and pace / allowed * bits / TICK
        if self._backed_off and self._backlog > max(allowed * CODEL_TARGET, 2 * MAX_DATAGRAM):
            self._end_backoff()
