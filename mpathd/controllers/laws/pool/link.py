"""The link half of `pool`: a proportional-integral price.

Numbers in brackets are the equations of docs/internals/pool.md.
"""

from mpathd.controllers.interface import LinkLaw, LinkReport
from mpathd.controllers.laws.pool.params import SLACK, UNDERUSED, PoolParams
from mpathd.wire.constants import PACKET_BITS

SMOOTHING = 0.1  # the load is averaged over this part of a feedback loop, and a burst
BURST_BITS = 3 * PACKET_BITS  # a queue of this much, and BURST_TIME, is pacing and not overload
BURST_TIME = 0.002
DRAIN_LOOPS = 3.0  # a longer one is to be gone after this many feedback loops
MAX_ERROR = 0.6  # a larger overload moves the price no faster, unless it is heavy
HEAVY = 1.5  # in capacities; the load beyond this counts in full
MAX_LOAD = 4.0  # in capacities; more would only take longer to forget
MAX_UNIT = 4.0  # in levels: the bound on a step while the mass is stale, or the load is not ours
MAX_LEVEL = 1e12  # keeps a price finite under any overload
MOST_UNITS = 8.0  # at rest, the level is about one unit
STALE_LOOPS = 3.0  # a link that is underused for this many feedback loops drops its price


class PoolLink(LinkLaw):
    """The integrator, `_level`, is price times capacity, so it stays right if capacity changes."""

    params: PoolParams

    def __init__(self, params: PoolParams) -> None:
        super().__init__(params)
        self._level = self._utilisation = self._mass = self._underused_for = 0.0

    def update(self, link: LinkReport) -> float:
        params, loop = self.params, link.lag + SLACK
        error, unit = self._error(link, loop), self._unit(link)
        step = min(link.dt / loop, 1.0)
        level = self._level + params.price_gain * step * unit * error  # (3)
        # Load that ignores prices winds the level up, further than it could fall in good time.
        self._underused_for = self._underused_for + step if error < UNDERUSED - 1 else 0.0
        ceiling = MOST_UNITS * unit if error < 0 else MAX_LEVEL
        if self._underused_for > STALE_LOOPS:
            ceiling = 0.0
        self._level = min(max(level, 0.0), ceiling, MAX_LEVEL)
        return max(self._level + params.damping * unit * error, 0.0) / link.capacity  # (4)

    def _error(self, link: LinkReport, loop: float) -> float:
        """(1) The load above the target, and that which would drain the queue, in capacities."""
        burst = BURST_BITS / link.capacity
        window = SMOOTHING * loop + burst
        seen = min(link.load / link.capacity, MAX_LOAD + burst / link.dt)
        self._utilisation += (seen - self._utilisation) * link.dt / (link.dt + window)
        queue = max(link.queue_delay - BURST_TIME - burst, 0.0)
        excess = self._utilisation - 1 + self.params.headroom
        most = max(MAX_ERROR, self._utilisation - HEAVY)
        return min(excess + queue / (DRAIN_LOOPS * loop), most)

    def _unit(self, link: LinkReport) -> float:
        """(2) The change of price that would move a whole capacity, or an overload, of traffic."""
        # Mass comes in lumps, one with each probe.
        self._mass += (link.mass - self._mass) * link.dt / (link.dt + link.lag)
        most = MAX_UNIT * (self._level + 1)
        # The mass grows with the load, which would slow the price down in overload, so a load above
        # capacity / UNDERUSED scales the step too. Below that, it would make late feedback swing.
        moved = link.capacity * max(link.capacity, UNDERUSED * link.load)
        return most if self._mass * most <= moved else moved / self._mass
