"""The default law: weighted proportional fairness over the fewest hops.

Links price their load, and each path's rate follows the gap between what a bit is worth to the
flow (weight / rate) and what the path charges. Every step is relative, and scaled by the time
that feedback takes, so one set of parameters serves all capacities and round trips.
"""

from collections.abc import Sequence

from pydantic import Field

from mpathd.controllers.interface import (
    TICK,
    Controller,
    FlowReport,
    LinkLaw,
    LinkReport,
    Number,
    Parameters,
    PathReport,
)
from mpathd.controllers.laws.pool.overflow import overflow
from mpathd.wire.constants import PACKET_BITS

BURST_TIME = 0.002  # a queue this short, plus two packets, comes from pacing and not from overload
DRAIN_LOOPS = 3.0  # a longer one is to be gone after this many feedback loops
REACH = 0.16  # the part of the flow by which even an empty path can move
PINNED = 0.05  # how much a path at its capacity still counts as answering to prices
MAX_GROWTH = 0.4  # bounds growth, which would otherwise outrun the prices and spill onto detours
DETOUR_WEIGHT = 8.0  # how much more a detour weighs for a satisfied flow on free paths
MAX_ERROR = 0.6  # a larger overload moves the price no faster
MAX_LEVEL = 1e12  # keeps a price finite under any overload
MOST_UNITS = 8.0  # at rest, the level is about one price that would move all of the load
STALE_LOOPS = 3.0  # a price that has left its link roomy for this many feedback loops is dropped
ROOMY = 0.8  # on links used less than this, a flow grows as fast as their room allows
CATCH_UP = 0.5  # the part of that gap, as a logarithm, that it closes in one feedback loop
START = 0.8  # the part of the best path that a flow starts with
SLACK = 2.5 * TICK  # what sampling at the link and at the ingress adds to a feedback loop


class PoolParams(Parameters):
    headroom: Number = Field(
        0.01, ge=0, le=0.5, description="The part of each link's capacity that is left unused."
    )
    hop_penalty: Number = Field(
        0.021, ge=0, le=0.5, description="How much cheaper a path must be for each extra hop."
    )
    rate_gain: Number = Field(
        0.33, ge=0.01, le=1, description="How far a rate follows the price in one feedback loop."
    )
    price_gain: Number = Field(
        0.65, ge=0.01, le=1, description="How far a price follows the load in one feedback loop."
    )
    damping: Number = Field(
        2.2, ge=0.1, le=5, description="How strongly a price anticipates the present overload."
    )


class PoolLink(LinkLaw):
    """A proportional-integral price on the load above the target."""

    params: PoolParams

    def __init__(self, params: PoolParams) -> None:
        super().__init__(params)
        self._level = 0.0  # times the capacity: the same flows pay in inverse proportion to it
        self._utilisation = 0.0
        self._mass = 0.0
        self._roomy_for = 0.0

    def update(self, link: LinkReport) -> float:
        params, loop = self.params, link.lag + SLACK
        packet = PACKET_BITS / link.capacity
        window = min(loop / 5, 0.06) + 3 * packet
        seen = min(link.load / link.capacity, 4 + packet / link.dt)
        self._utilisation += (seen - self._utilisation) * link.dt / (link.dt + window)
        queue = max(link.queue_delay - BURST_TIME - 2 * packet, 0.0)
        excess = self._utilisation - 1 + params.headroom
        error = min(excess + queue / (DRAIN_LOOPS * loop), MAX_ERROR)

        # Mass comes in lumps, one with each probe.
        self._mass += (link.mass - self._mass) * link.dt / (link.dt + link.lag)
        # The mass says how much load a unit of price moves, so this price would move all of it.
        # The bound holds while the mass is stale or the load is not this law's.
        unit = 4 * (self._level + 1)
        if self._mass * unit > link.capacity**2:
            unit = link.capacity**2 / self._mass
        step = params.price_gain * min(link.dt / loop, 1.0)
        # Load that ignores prices winds the level up, further than it could fall in good time.
        ceiling = MOST_UNITS * unit if error < 0 else MAX_LEVEL
        self._level = min(max(self._level + step * unit * error, 0.0), ceiling, MAX_LEVEL)
        self._roomy_for = self._roomy_for + link.dt if error < ROOMY - 1 else 0.0
        if self._roomy_for > STALE_LOOPS * loop:
            self._level = 0.0
        return max(self._level + params.damping * unit * error, 0.0) / link.capacity


class Pool(Controller):
    """Fills every path that is worth its price, and prefers the short ones."""

    Params = PoolParams
    Link = PoolLink
    honours = frozenset({"weight", "min_rate"})
    settles = True
    params: PoolParams

    def __init__(self, params: PoolParams) -> None:
        super().__init__(params)
        self._demand: float | None = None

    def start(self, flow: FlowReport) -> Sequence[float]:
        self._demand = None
        for path in flow.paths:
            path.state.clear()
        best = flow.paths[0]
        rate = START * best.capacity
        if best.price * rate > flow.weight:
            rate = flow.weight / best.price
        return [max(rate, min(flow.min_rate, best.capacity))] + [0.0] * (len(flow.paths) - 1)

    def mass(self, path: PathReport) -> float:
        return float(path.state.get("mass", 0.0))

    def update(self, flow: FlowReport) -> Sequence[float]:
        params, paths = self.params, flow.paths
        allowed = sum([path.rate for path in paths])
        if allowed <= 0 or not any(path.hops for path in paths):
            return [path.rate for path in paths]
        step = min(flow.dt / (flow.lag + SLACK), 1.0)

        # The law works on what the flow really sends, which may be far less than it is allowed.
        demand = min(flow.demand, 2 * allowed)
        if self._demand is not None:
            demand = self._demand + (demand - self._demand) * step
        self._demand = demand
        app_limited = demand < allowed
        total = max(demand, 1e-6 * allowed) if app_limited else allowed
        rates = [path.rate * total / allowed for path in paths]
        high = total if app_limited else flow.max_rate
        low = min(flow.min_rate, high)

        # A path that has not answered yet has no price, so it may not grow.
        caps = [(1 - params.headroom) * p.capacity if p.hops else p.rate for p in paths]
        worth = flow.weight / total
        paid = sum([path.price * path.rate for path in paths]) / allowed
        held = app_limited or total > 0.999 * flow.max_rate
        # Prices are judged against the going one; where there is none, against the first to come.
        unit = max(paid, flow.weight / max(total, paths[0].capacity) if held else worth)
        penalty = params.hop_penalty * (1 + DETOUR_WEIGHT * (1 - paid / unit) ** 2 if held else 1)
        gaps = _gaps(paths, rates, caps, worth, unit, penalty)

        growth = 1.0 if app_limited else _room_to_grow(paths) ** (CATCH_UP * step)
        reaches, wanted = [], []
        for path, rate, cap, gap in zip(paths, rates, caps, gaps, strict=True):
            reach = rate + REACH * min(total, path.capacity)
            reaches.append(reach)
            change = params.rate_gain * step * reach * max(gap, -2.0)
            # A path that the flow is leaving for a better one has no catching up to do.
            wanted.append(max(rate + change, rate * growth) if change > 0 else rate + change)
            # The mass is how much traffic a unit of price would move.
            answers = 0.0 if rate == 0 else PINNED if wanted[-1] > cap and not app_limited else 1.0
            path.state["mass"] = answers * reach / unit

        rates = [min(max(rate, 0.0), cap) for rate, cap in zip(wanted, caps, strict=True)]
        free = sum(rates)
        target = min(max(free, low, total / 2), high)
        if target != free:
            rates = _fit(wanted, reaches, caps, target)
        if not app_limited or free < target:
            return overflow(flow, rates, caps, demand, step)

        # Leave room for a rise in demand: keep the split, and allow what the price would buy.
        room = min([cap / rate for cap, rate in zip(caps, rates, strict=True) if rate > 0] or [1])
        if paid > 0:
            room = min(room, max(flow.weight / paid, flow.min_rate, target) / target)
        return overflow(flow, [rate * room for rate in rates], caps, demand, step)


def _room_to_grow(paths: Sequence[PathReport]) -> float:
    """By what factor all the traffic on the flow's links could grow, if they are free of charge.

    A price of zero does not say how far a link is from full, but its utilisation does. A factor
    is safe however many flows apply it at once.
    """
    busiest = 0.0
    for path in paths:
        if path.rate > 0 and (path.price > 0 or not path.hops):
            return 1.0
        for hop in path.hops if path.rate > 0 else ():
            # A link measures over one tick, in whole packets, and may have missed even our own.
            seen = hop.utilisation + PACKET_BITS / 2 / TICK / hop.capacity
            busiest = max(busiest, seen, path.rate / hop.capacity)
    return ROOMY / busiest


def _gaps(
    paths: Sequence[PathReport],
    rates: list[float],
    caps: list[float],
    worth: float,
    unit: float,
    penalty: float,
) -> list[float]:
    """By how much each path is worth more than it charges, in units of `unit`."""
    prices = [path.price / unit for path in paths]
    # Among paths of equal length, the cheaper one wins.
    lengths = [len(path.nodes) + max(1 - paths[0].cost / path.cost, 0.0) / 2 for path in paths]
    charges = [price + penalty * length for price, length in zip(prices, lengths, strict=True)]

    # More traffic would go to the paths with room, so theirs is the price that counts.
    roomy = [n for n, cap in enumerate(caps) if rates[n] < 0.999 * cap]
    used = price = charge = 0.0
    for n in roomy:
        used += rates[n]
        price += rates[n] * prices[n]
        charge += rates[n] * charges[n]
    if used > 0:
        price, charge = price / used, charge / used
    else:
        n = min(roomy or range(len(paths)), key=charges.__getitem__)
        price, charge = prices[n], charges[n]
    # The penalty only ranks the paths: a flow's total does not pay for being far away.
    level = charge + min(worth / unit - price, MAX_GROWTH)
    return [level - charge for charge in charges]


def _fit(wanted: list[float], reaches: list[float], caps: list[float], total: float) -> list[float]:
    """Shift all rates in proportion to their reach until, within [0, cap], they sum to `total`."""
    paths = list(zip(wanted, reaches, caps, strict=True))
    # The sum is piecewise linear in the shift: it bends where a path leaves 0 or meets its cap.
    bends = [(-rate / reach, reach) for rate, reach, _ in paths]
    bends += [((cap - rate) / reach, -reach) for rate, reach, cap in paths]
    bends.sort()
    shift, reached, slope = bends[0][0], 0.0, 0.0
    for at, change in bends:
        gained = slope * (at - shift)
        if gained > 0 and reached + gained >= total:
            shift += (total - reached) / slope
            break
        shift, reached, slope = at, reached + gained, slope + change
    return [min(max(rate + shift * reach, 0.0), cap) for rate, reach, cap in paths]
