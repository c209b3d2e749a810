"""The ingress half of `pool`: weighted proportional fairness over the fewest hops.

Each path's rate follows the gap between what a bit is worth to the flow and what the path charges.
Numbers in brackets are the equations of docs/internals/pool.md.
"""

import math
from collections.abc import Sequence

from mpathd.controllers.interface import TICK, Controller, FlowReport, PathReport
from mpathd.controllers.laws.pool.link import PoolLink
from mpathd.controllers.laws.pool.overflow import overflow, soonest, starting_rates
from mpathd.controllers.laws.pool.params import AT_LIMIT, SLACK, UNDERUSED, PoolParams
from mpathd.wire.constants import PACKET_BITS

START = 0.8  # the part of its best path that a flow starts with
REACH = 0.14  # the fraction of the flow that is added to a path's step, so an empty one grows
CAPPED_MASS = 0.05  # the fraction of its mass that a path at its capacity reports
MAX_GAP = 0.4  # with more, growth would outrun the prices and spill onto detours
DETOUR_WEIGHT = 8.0  # multiplies the hop penalty of a limited flow whose paths have no price
NARROW_COST = 0.5  # in hops: the most that a path's low capacity adds to its length
MAX_FACTOR = 2.0  # a step at most halves the total; demand is capped at twice the allowance
CATCH_UP = 0.5  # on unpriced links, a rate grows by `_room_to_grow` to this power per loop
LEAST_TOTAL = 1e-6  # of the allowance, so that a silent flow keeps its split


class Pool(Controller):
    """Fills every path that is worth its price, and prefers the short ones."""

    Params = PoolParams
    Link = PoolLink
    honours = frozenset({"weight", "min_rate"})
    settles = searches = True
    params: PoolParams

    def __init__(self, params: PoolParams) -> None:
        super().__init__(params)
        self._demand: float | None = None

    def start(self, flow: FlowReport) -> Sequence[float]:
        self._demand = None
        for path in flow.paths:
            path.state.clear()
            path.state["capacity"] = path.capacity
            if path.rtt:
                path.state["rtt"] = path.rtt  # before the flow's own queue is in it
        first = soonest(flow)
        best = flow.paths[first]
        rate = START * best.capacity
        if best.price * rate > flow.weight:
            rate = flow.weight / best.price
        return starting_rates(flow, first, max(rate, min(flow.min_rate, best.capacity)))

    def mass(self, path: PathReport) -> float:
        return float(path.state.get("mass", 0.0))

    def update(self, flow: FlowReport) -> Sequence[float]:
        paths = flow.paths
        for path in paths:
            if path.state.get("capacity") != path.capacity:
                self._follow_capacity(path, flow.now)
        allowed = sum([path.rate for path in paths])
        if not any(path.hops for path in paths):
            return [path.rate for path in paths]
        step = min(flow.dt / (flow.lag + SLACK), 1.0)
        paid = sum([path.price * path.rate for path in paths]) / allowed
        # A path that has not answered yet has no price, so it may not grow.
        caps = [(1 - self.params.headroom) * p.capacity if p.hops else p.rate for p in paths]

        # The law works on what the flow really sends, which may be far less than it is allowed.
        demand = min(flow.demand, MAX_FACTOR * allowed)
        if self._demand is not None:
            demand = self._demand + (demand - self._demand) * step
        self._demand = demand
        app_limited = demand < allowed
        total = max(demand, LEAST_TOTAL * allowed) if app_limited else allowed
        rates = [path.rate * total / allowed for path in paths]
        wanted, speeds = self._move(flow, rates, caps, paid, app_limited)

        # (9)
        high = total if app_limited else flow.max_rate
        rates = _within(wanted, caps)
        free = sum(rates)
        target = min(max(free, flow.min_rate, total / MAX_FACTOR), high)
        if target != free:
            rates = _project(wanted, speeds, caps, target)
        if app_limited and free >= target:
            # Leave room for a rise in demand: keep the split, and allow what the price would buy.
            room = min([cap / r for cap, r in zip(caps, rates, strict=True) if r > 0] or [1])
            if paid > 0:
                room = min(room, max(flow.weight / paid, flow.min_rate, target) / target)
            rates = [rate * room for rate in rates]
        return overflow(flow, rates, caps, demand, step)

    def _follow_capacity(self, path: PathReport, now: float) -> None:
        """A path keeps its share of a bottleneck that moves: prices would find the same, later."""
        before, path.state["capacity"] = path.state.get("capacity", path.capacity), path.capacity
        if before == path.capacity or not path.hops:
            return
        path.state["moved"] = now
        if path.rate >= UNDERUSED * (1 - self.params.headroom) * before:
            path.rate *= path.capacity / before
        elif min(path.hops, key=lambda hop: hop.capacity).price > 0:
            path.rate *= min(path.capacity / before, MAX_FACTOR)

    def _move(
        self,
        flow: FlowReport,
        rates: list[float],
        caps: list[float],
        paid: float,
        app_limited: bool,
    ) -> tuple[list[float], list[float]]:
        """Each path's rate after one step with no bounds, and how far a unit of gap moves it."""
        paths, total = flow.paths, sum(rates)
        limited = app_limited or total > AT_LIMIT * flow.max_rate
        # (5) The unit of price: what the flow pays, or its marginal utility if that is more.
        unit = max(paid, flow.weight / (max(total, paths[0].capacity) if limited else total))
        penalty = self.params.hop_penalty
        if limited:
            penalty *= 1 + DETOUR_WEIGHT * (1 - paid / unit) ** 2
        gaps = _gaps(paths, rates, caps, flow.weight / total, unit, penalty)
        if (afforded := flow.weight / total / unit) < 1:
            # Without the logarithm, paying a hundredfold would cut little faster than twofold.
            gaps = [gap + math.log(afforded) + 1 - afforded for gap in gaps]

        room = 1.0 if app_limited else _room_to_grow(paths)
        sampling = flow.lag + SLACK - max([path.rtt for path in paths if path.rate])
        wanted, speeds = [], []
        for path, rate, cap, gap in zip(paths, rates, caps, gaps, strict=True):
            step = flow.dt / max(path.rtt + sampling, flow.dt)
            reach = rate + REACH * min(total, path.capacity)
            speeds.append(step * reach)
            moved = rate + self.params.rate_gain * step * reach * gap  # (7)
            # A path that the flow is leaving for a better one has no catching up to do.
            wanted.append(max(moved, rate * room ** (CATCH_UP * step)) if gap > 0 else moved)
            elasticity = CAPPED_MASS if wanted[-1] > cap and not app_limited else 1.0
            path.state["mass"] = rate and elasticity * reach / unit * _bottlenecks(path)  # (8)
        return wanted, speeds


def _bottlenecks(path: PathReport) -> float:
    """The root of the number of bottlenecks: n links of equal price give sqrt(n)."""
    squares = path.price and sum([hop.price**2 for hop in path.hops])
    return max(path.price / math.sqrt(squares), 1.0) if squares else 1.0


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
    return UNDERUSED / busiest


def _gaps(
    paths: Sequence[PathReport],
    rates: list[float],
    caps: list[float],
    worth: float,
    unit: float,
    penalty: float,
) -> list[float]:
    """(6) By how much each path is worth more than it charges, in units of `unit`."""
    prices = [path.price / unit for path in paths]
    # Among paths of equal length, the cheaper one wins.
    lengths = [
        len(path.nodes) + max(1 - paths[0].cost / path.cost, 0.0) * NARROW_COST for path in paths
    ]
    charges = [price + penalty * length for price, length in zip(prices, lengths, strict=True)]

    # More traffic would go to the paths with room, so theirs is the price that counts.
    uncapped = [n for n, cap in enumerate(caps) if rates[n] < AT_LIMIT * cap]
    used = price = charge = 0.0
    for n in uncapped:
        used += rates[n]
        price += rates[n] * prices[n]
        charge += rates[n] * charges[n]
    if used > 0:
        price, charge = price / used, charge / used
    else:
        n = min(uncapped or range(len(paths)), key=charges.__getitem__)
        price, charge = prices[n], charges[n]
    # The penalty only ranks the paths: a flow's total does not pay for being far away.
    level = charge + min(worth / unit - price, MAX_GAP)
    return [level - charge for charge in charges]


def _project(
    wanted: list[float], speeds: list[float], caps: list[float], total: float
) -> list[float]:
    """Shift all rates by their speeds until, within [0, cap], they sum to `total`."""
    paths = list(zip(wanted, speeds, caps, strict=True))
    # The sum is piecewise linear in the shift: it bends where a path leaves 0 or meets its cap.
    bends = [(-rate / speed, speed) for rate, speed, _ in paths]
    bends += [((cap - rate) / speed, -speed) for rate, speed, cap in paths]
    bends.sort()
    shift, reached, slope = bends[0][0], 0.0, 0.0
    for at, change in bends:
        gained = slope * (at - shift)
        if gained > 0 and reached + gained >= total:
            shift += (total - reached) / slope
            break
        shift, reached, slope = at, reached + gained, slope + change
    return _within([rate + shift * speed for rate, speed, _ in paths], caps)


def _within(rates: list[float], caps: list[float]) -> list[float]:
    pairs = zip(rates, caps, strict=True)
    return [0.0 if rate < 0 else cap if rate > cap else rate for rate, cap in pairs]
