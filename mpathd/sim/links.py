"""The links of a simulation: their agents, and the records that probes collect from them."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from mpathd.config.link import Link
from mpathd.controllers.agents import LinkAgent
from mpathd.controllers.interface import TICK, Controller, Hop, LinkReport, Parameters
from mpathd.experiment.timeline import Direction
from mpathd.sim.engine_constants import FAIR_MARK_DELAY, IDLE_AFTER
from mpathd.sim.fluid import TWO_PACKETS, Fluid

_LAG_MEMORY = 1.0
_TRICKLE = 1e-9  # of the capacity; less is no traffic


Law = tuple[type[Controller], Parameters]


class SimLink:
    """One direction of a link. A law's place in `laws` is its slot in all that goes by law."""

    def __init__(self, direction: Direction, settings: Link, laws: Sequence[Law]) -> None:
        self.direction = direction
        self.delay, self.fair = settings.delay, settings.queue != "fifo"
        self.delay_back, self.opposite = settings.delay, 0  # the other direction's, and its number
        self.agents = [LinkAgent(law, params, settings.capacity) for law, params in laws]
        # Mass times time, by tick.
        self.mass_seconds: list[defaultdict[int, float]] = [defaultdict(float) for _ in laws]
        self.lag = 0.0  # the longest that probes have told of lately
        self.changes: deque[tuple[float, float]] = deque()  # to come: when, and to what capacity
        self.moves = False  # whether its capacity ever changes
        self._earlier_lag = self._lag_since = 0.0
        self._busy_until = 0.0
        self._idle = True
        self.configure(settings.capacity, True)

    def configure(self, capacity: float, up: bool) -> None:
        self.capacity, self.up = capacity, up
        self.rate = capacity
        self.threshold = max(TWO_PACKETS / capacity, FAIR_MARK_DELAY if self.fair else 0.0)
        for agent in self.agents if self._idle else ():
            agent.rest(capacity)
        self._blank = [Hop(capacity, 0.0, 0.0, 0.0, *x.prices, False) for x in self.agents]

    def wait_from(self, joins: float, wait: float) -> float:
        """How long a probe queues from `joins`, behind what takes `wait` at this capacity."""
        if not self.changes:
            return wait
        time, capacity, ahead = joins, self.capacity, wait * self.capacity
        for at, following in self.changes:
            if at > time:
                if ahead <= (at - time) * capacity:
                    break
                time, ahead = at, ahead - (at - time) * capacity
            capacity = following
        return time - joins + ahead / capacity

    def step(
        self, tick: int, load: float, dropped: float, wait: float, carrying: bool
    ) -> list[Hop]:
        """Run the agents on the last tick's means. Returns what each law's probes now record."""
        now, capacity = tick * TICK, self.capacity
        while self.changes and self.changes[0][0] <= now:
            self.changes.popleft()
        masses = [seconds.pop(tick, 0.0) / TICK for seconds in self.mass_seconds]
        if now - self._lag_since >= _LAG_MEMORY:
            self._earlier_lag, self.lag, self._lag_since = self.lag, 0.0, now
        if carrying:
            self._busy_until, self._idle = now + IDLE_AFTER, False
        elif now >= self._busy_until:
            if not self._idle:
                self._idle = True
                self.configure(capacity, self.up)
            return self._blank
        lag = max(self.lag, self._earlier_lag)
        loss, hops = min(dropped / load, 1.0) if load else 0.0, []
        for agent, mass in zip(self.agents, masses, strict=True):
            agent.step(LinkReport(TICK, capacity, load, dropped, wait, mass, lag))
            hops.append(
                Hop(capacity, load / capacity, wait, loss, *agent.prices, wait > self.threshold)
            )
        return hops


class Frame(NamedTuple):
    """The network at one tick, kept for the probes that are under way."""

    hops: list[list[Hop]]  # by link, then by law
    waits: list[float]  # by entry
    sent: list[float]  # bits so far, by lane
    lost: list[float]


def step_links(links: Sequence[SimLink], fluid: Fluid, tick: int) -> Frame:
    means = fluid.load.tolist(), fluid.dropped.tolist(), fluid.mean_wait.tolist()
    hops = [
        link.step(tick, load, dropped, wait, data > _TRICKLE * link.capacity)
        for link, load, dropped, wait, data in zip(links, *means, fluid.data.tolist(), strict=True)
    ]
    return Frame(hops, fluid.waits.tolist(), fluid.sent.tolist(), fluid.lost.tolist())
