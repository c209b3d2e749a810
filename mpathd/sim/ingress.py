"""The flows of a simulation: source, ingress queue, probes and agent, timed as in the daemon."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from mpathd.config.scenario import Flow
from mpathd.controllers.agents import Feedback, FlowAgent, PathSpec
from mpathd.controllers.interface import TICK, Hop
from mpathd.routing.paths import PathKey
from mpathd.sim import codel
from mpathd.sim.engine_constants import (
    AFTER_TICK,
    IDLE_AFTER,
    IDLE_INTERVAL,
    LEAST_QUEUE,
    LEAST_STANDING,
    LONGEST_TIME,
    LONGEST_WAIT,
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

    def __init__(self, key: PathKey, number: int, route: list[int], links: Sequence[SimLink]):
        self.key, self.number, self.route = key, number, route
        self.links = [links[n] for n in route]
        self.entry = 0  # that of its first hop
        self._back = sum(link.delay_back + HOP_TIME for link in self.links)
        self._fair = [link.fair for link in self.links]
        self.stepped_bits = 0.0
        self.forget()

    def forget(self) -> None:
        self.rtt = self.loss = 0.0
        self.hops: list[Hop] = []
        self.probes: deque[Probe] = deque()
        self._marks = 0
        self._confirmed: tuple[float, float] | None = None

    def probe(self, tick: int, waits: list[float], mass_seconds: float, lag: float) -> None:
        elapsed, ticks = AFTER_TICK, []
        for entry, link in enumerate(self.links, self.entry):
            if not link.up:
                return
            if wait := waits[entry]:
                elapsed += link.wait_from(tick * TICK + elapsed, wait)
            passes = tick + math.floor(elapsed / TICK)
            ticks.append(passes)
            link.mass_seconds[passes + 1] += mass_seconds
            if link.lag < lag < LONGEST_TIME:
                link.lag = lag
            elapsed += link.delay
        elapsed += self._back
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
        route, marks = self.route, 0
        self.hops = hops = []
        for n, tick in enumerate(ticks):
            frame = frames[tick]
            hop = frame.hops[route[n]]
            if self._fair[n]:
                wait = frame.waits[self.entry + n]
                capacity, utilisation, _, loss, price, extra, _ = hop
                congested = wait > self.links[n].threshold
                hop = Hop(capacity, utilisation, wait, loss, price, extra, congested)
            hops.append(hop)
            marks += hop.congested
        self._marks = marks
        sent, lost = frame.sent[self.number], frame.lost[self.number]
        before, self._confirmed = self._confirmed, (sent, lost)
        self.loss = 0.0
        if before and sent > before[0] and lost > before[1]:
            self.loss = min((lost - before[1]) / (sent - before[0]), 1.0)

    def feedback(self, bits: float, dt: float) -> Feedback:
        sent, self.stepped_bits = (bits - self.stepped_bits) / dt, bits
        return Feedback(sent, self.rtt, self.loss, self._marks, self.hops)


class SimFlow:
    def __init__(self, settings: Flow, number: int, agent: FlowAgent) -> None:
        """`number` counts the flows of one ingress, which take turns."""
        self.name, self.source, self.agent = settings.name, settings.source, agent
        self.known: dict[PathKey, Lane] = {}  # every path that the flow has at some time
        self.lanes: list[Lane] = []  # those of now, best first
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
        self.lanes = lanes
        self.agent.set_paths(specs)

    def is_due(self, now: float) -> bool:
        return self.active and self._due <= now + TICK / 2

    def step(self, now: float, frame: Frame, notes: Mapping[str, Any], least_period: float) -> None:
        dt, self._stepped = now - self._stepped, now
        offered, self._offered = self._offered / dt, 0.0
        if not self._backlog and now - self._offered_at >= IDLE_AFTER:
            self.active = False
            self.agent.rest()
            return
        feedback = [lane.feedback(frame.sent[lane.number], dt) for lane in self.lanes]
        self.agent.step(now, dt, offered, self._backlog, feedback, notes)
        self.period = max(TICK, self.agent.interval, least_period)
        self._due = max(self._due + self.period, now + TICK)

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
        for lane, rate, mass in zip(self.lanes, agent.rates, agent.masses, strict=True):
            lane.probe(tick, frame.waits, mass * since, agent.lag if since and rate else 0.0)
        self._probed = now
        self._next_probe = max(self._next_probe, now - TICK / 2) + interval

    def send(self, now: float, rates: list[float]) -> None:
        """Pass one tick's offer through the ingress queue, and put each lane's part in `rates`."""
        paces, offer = self.agent.rates, self.offer
        allowed = sum(paces)
        rtt = spare = 0.0  # the longest round trip of the paths in use, and of all
        for n, lane in enumerate(self.lanes):
            if lane.rtt > rtt and paces[n]:
                rtt = lane.rtt
            if lane.rtt > spare:
                spare = lane.rtt
        if offer:
            self._offered_at = now
        if self._tcp:
            # An ideal sender, which holds the queue at CoDel's target.
            target = allowed * codel.target(rtt, spare)
            offer = min(offer, max(allowed + (target - self._backlog) / TICK, 0.0))
        self._offered += offer * TICK
        waiting = self._backlog + offer * TICK
        sent = min(waiting, allowed * TICK)
        least = LEAST_STANDING if self._codel.dropping else LEAST_QUEUE
        limit = min(max(allowed * (QUEUE_TIME + rtt), least), MOST_QUEUE)
        self._backlog = min(waiting - sent, limit, allowed * LONGEST_WAIT)
        if not self._tcp:
            self._backlog -= self._codel.drops(now, self._backlog, allowed, rtt, spare)
        for n, lane in enumerate(self.lanes):
            rates[lane.number] = paces[n] and paces[n] / allowed * sent / TICK
