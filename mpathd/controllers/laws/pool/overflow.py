"""When a flow that has its best path to itself takes up the next ones, and when it leaves them.

Prices have little to say here, since nobody competes, and TCP makes two demands that they miss.
It slows to what it is given, so it would take the best path's capacity for the limit. And its
packets are put back in order, so the least share on a slower path delays them all: a sender whose
window does not cover that delay gets less from two paths than from one.
"""

from mpathd.controllers.interface import DRAIN_TIME, TICK, FlowReport, PathReport
from mpathd.controllers.laws.pool.params import AT_LIMIT
from mpathd.wire.constants import PACKET_BITS

GREEDY = 3.0  # a demand this many times the allowance comes from a sender that does not adapt
AMPLE_RATIO = 100.0  # a path this much wider than the flow will not notice it
DRIFT = 2e-4  # how fast a path's least round trip is let rise, in seconds a second
FIRST_FLIGHT = 10 * PACKET_BITS  # TCP's initial window, by whose arrival paths are compared
SOONER = 0.9  # a path must take this part of the time, or less, to come before a better-ranked one
LIGHT = 0.25  # a flow below this part of the best path is not split at all
FITS = 0.95  # a flow below this part of the best path needs no other
SPILL = 0.5  # the part of a free path's unused capacity that may be taken in one feedback loop
MOVING = 1.0  # for this long after a change of capacity, a rate below it is no sign of rivals
EXCESS_GAIN = 4.0  # how much more TCP is taken to want than the excess that it shows
LOCAL_STEP = 0.5  # the least part of a feedback loop that one step is, on a path of one hop
TRIAL = 0.2  # of the allowance in one feedback loop, for a sender that shows no excess
NOTICEABLE = 0.002  # a smaller difference in delay is lost among the pacer's bursts
LONGEST_WAIT = 0.04  # under the 50 ms that the ingress queue allows for the sake of a spare path
COVERED = 0.7  # the part of a path's extra delay that a lasting transfer must already queue for
PATIENCE = 10.0  # a path further behind than that opens after this many times its extra delay


def soonest(flow: FlowReport) -> int:
    """The path on which a short transfer would end first."""
    paths, first = flow.paths, 0
    for n in range(1, len(paths)):
        path, best = paths[n], paths[first]
        # One that has not answered yet may be farther. More hops take other flows' capacity.
        detour = len(path.nodes) > len(best.nodes)
        sooner = _sooner(path, best, SOONER / (1 + detour)) if _rtt(best) else not detour
        if (
            sooner
            and _rtt(path)
            and (not _contested(flow, path) or _later(best, path) > LONGEST_WAIT)
        ):
            first = n
    return first


def starting_rates(flow: FlowReport, first: int, rate: float) -> list[float]:
    """Sticky connections cannot move later, so they are offered every near, free path at once."""
    best = flow.paths[first]
    rates = [0.0] * len(flow.paths)
    for n in _for_sticky(flow, best):
        rates[n] = rate * flow.paths[n].capacity / best.capacity
    rates[first] = rate
    return rates


def overflow(
    flow: FlowReport, rates: list[float], caps: list[float], demand: float, step: float
) -> list[float]:
    """Amend the law's `rates`. `demand` is smoothed, and `step` is in feedback loops."""
    for path in flow.paths:
        # Queues are left out, or a flow would flee from its own, to and fro.
        if path.hops:
            risen = path.state.get("rtt", path.rtt) + DRIFT * flow.dt
            path.state["rtt"] = risen if risen < path.rtt else path.rtt
    first = soonest(flow)
    best = flow.paths[first]
    if not best.hops:
        return rates
    rates = list(rates)
    offered = flow.demand - flow.backlog / max(DRAIN_TIME, flow.dt)
    # Prices alone serve a flow that has rivals, or whose sender does not adapt.
    pressed = _contested(flow, best) or offered > GREEDY * sum(rates)
    full = rates[first] >= AT_LIMIT * caps[first]
    used = max(demand, flow.demand) / caps[first]
    filled_for = _lasted(best, "filled", used >= FITS, flow.dt)
    pressed_for = _lasted(best, "pressed", pressed, flow.dt)
    queue = flow.backlog / caps[first] + best.rtt - _rtt(best)  # here, and in the underlay
    shut, kept = set(), _for_sticky(flow, best)
    for n, path in enumerate(flow.paths):
        later = 0.0 if path is best else _later(path, best)
        far = later > LONGEST_WAIT
        if pressed and (not far or pressed_for > later):  # for a moment, slow start looks the same
            continue
        if n in kept:
            rates[n] = min(max(rates[n], path.sent + SPILL * _unused(path)), caps[n])
            continue
        # Until the queue is that long, a packet arrives sooner by waiting for the best path. A
        # transfer that has lasted is likely to go on, and its window will grow to cover the delay.
        wait = min(COVERED * later, LONGEST_WAIT) if filled_for > PATIENCE * later else later
        early = path.rate == 0 and queue < wait
        light = used < LIGHT and path.sent / path.capacity < LIGHT and path.hops
        needless = best.price == 0 and ((later and used < FITS) or (light and _sooner(best, path)))
        if (early and (far or full or best.price == 0)) or (needless and path.sent < _unused(best)):
            shut.add(n)
            rates[first], rates[n] = min(rates[first] + rates[n], caps[first]), 0.0
        elif later and path.capacity > AMPLE_RATIO * sum(rates) and not pressed:
            rates[n] = min(rates[n], path.rate)  # the law would move to it for being unmeasured
    if pressed:
        return rates

    others = [n for n in range(len(rates)) if n != first and n not in shut]
    return _spill(flow, rates, caps, [first, *others], step)


def _spill(
    flow: FlowReport, rates: list[float], caps: list[float], order: list[int], step: float
) -> list[float]:
    """Give what the flow could use beyond its rates to the first path in `order` with room."""
    allowed, best = sum(rates), flow.paths[order[0]]
    busiest = max([hop.utilisation for hop in best.hops]) if best.sent > best.capacity / 3 else 0.0
    fill = best.state["fill"] = (1 - step) * best.state.get("fill", 0.0) + step * busiest
    # What waits here is TCP's spare window, which another path would turn over each round trip.
    spare = flow.backlog / (_rtt(best) + TICK) - NOTICEABLE / TICK * allowed
    unmet = EXCESS_GAIN * max(flow.demand - allowed, spare)
    full = rates[order[0]] >= AT_LIMIT * caps[order[0]]
    if best.capacity > AMPLE_RATIO * allowed:
        full = True
        unmet = allowed  # a link of unknown capacity is only ever measured once it is loaded
    for n in order:
        path = flow.paths[n]
        if rates[n] >= AT_LIMIT * caps[n] or not path.hops:
            continue
        if fill > FITS and not _later(path, best):
            unmet = max(unmet, TRIAL * allowed)  # BBR fills a path, and leaves no queue to show it
        moving = flow.now - path.state.get("moved", -MOVING) < MOVING and not _contested(flow, path)
        if unmet <= 0 or not (moving or (full and path.price == 0)):
            break
        # The ingress hears at once of its own links.
        part = max(step, LOCAL_STEP) if len(path.hops) == 1 else step
        more = min(step * unmet, part * SPILL * _unused(path), flow.max_rate - sum(rates))
        rates[n] = min(rates[n] + max(more, 0.0), caps[n])
        unmet -= caps[n] - path.rate
    return rates


def _later(path: PathReport, other: PathReport) -> float:
    """How much later than `other` the path delivers; 0 if that is too little to matter to TCP."""
    if not (path.hops and other.hops):
        return 0.0
    theirs = _rtt(other)
    later = (_rtt(path) - theirs) / 2
    return later if later >= theirs / 2 and later >= NOTICEABLE else 0.0


def _contested(flow: FlowReport, path: PathReport) -> bool:
    """Whether its price is more than the flow's own bursts would make."""
    return path.price * path.capacity >= flow.weight / 2


def _rtt(path: PathReport) -> float:
    least: float = path.state.get("rtt", path.rtt)
    return least


def _sooner(path: PathReport, other: PathReport, part: float = SOONER) -> bool:
    mine = _rtt(path) + FIRST_FLIGHT / path.capacity
    theirs = _rtt(other) + FIRST_FLIGHT / other.capacity
    return mine + NOTICEABLE / 2 < part * theirs


def _lasted(path: PathReport, key: str, holds: bool, dt: float) -> float:
    path.state[key] = lasted = float(path.state.get(key, 0.0)) + dt if holds else 0.0
    return lasted


def _for_sticky(flow: FlowReport, best: PathReport) -> list[int]:
    if not flow.sticky or best.price > 0:
        return []
    return [
        n
        for n, path in enumerate(flow.paths)
        if path.price == 0 and 0 < _rtt(path) < _rtt(best) + 2 * LONGEST_WAIT
    ]


def _unused(path: PathReport) -> float:
    return max(min([hop.capacity * (1 - hop.utilisation) for hop in path.hops] or [0]), 0.0)
