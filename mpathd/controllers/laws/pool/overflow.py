"""When a flow that has its best path to itself takes up the next ones, and when it leaves them.

Prices have little to say here, since nobody competes, and TCP makes two demands that they miss.
It slows to what it is given, so it would take the best path's capacity for the limit. And its
packets are put back in order, so the least share on a slower path delays them all: a sender whose
window does not cover that delay gets less from two paths than from one.
"""

from collections.abc import Sequence

from mpathd.controllers.interface import FlowReport, PathReport
from mpathd.controllers.laws.pool.params import AT_LIMIT

GREEDY = 3.0  # a demand this many times the allowance comes from a sender that does not adapt
VAST = 100.0  # a path this much wider than the flow will not notice it
DRIFT = 2e-4  # how fast a path's least round trip is let rise, in seconds a second
ALIKE = 1.1  # paths whose costs are this close are told apart by their delay
FITS = 0.95  # a flow below this part of the best path needs no other
SPILL = 0.5  # the part of a free path's unused capacity that may be taken in one feedback loop
HIDDEN = 4.0  # how much more TCP is taken to want than the excess that it shows
NOTICEABLE = 0.002  # a smaller difference in delay is lost among the pacer's bursts
LONGEST_WAIT = 0.04  # under the 50 ms that the ingress queue allows for the sake of a spare path


def overflow(
    flow: FlowReport, rates: list[float], caps: list[float], demand: float, step: float
) -> list[float]:
    """Amend the law's `rates`. `demand` is smoothed, and `step` is in feedback loops."""
    for path in flow.paths:
        # Queues are left out, or a flow would flee from its own, to and fro.
        if path.hops:
            path.state["rtt"] = min(path.rtt, path.state.get("rtt", path.rtt) + DRIFT * flow.dt)
    first = _nearest_of_the_best(flow.paths)
    best = flow.paths[first]
    alone = best.hops and best.price * caps[first] < flow.weight / 2
    if not alone or flow.demand > GREEDY * sum(rates):
        return rates
    rates = list(rates)
    full = rates[first] >= AT_LIMIT * caps[first]
    fits = best.price == 0 and max(demand, flow.demand) < FITS * caps[first]
    shut = set()
    for n, path in enumerate(flow.paths):
        if not (later := _later(path, best)):
            continue
        # Until the queue is that long, a packet arrives sooner by waiting for the best path.
        short = flow.backlog < min(later, LONGEST_WAIT) * caps[first]
        early = short and path.rate == 0 and (full or best.price == 0)
        if early or (fits and path.sent < _unused(best)):
            shut.add(n)
            rates[first], rates[n] = min(rates[first] + rates[n], caps[first]), 0.0

    allowed = sum(rates)
    unmet = min(HIDDEN * (flow.demand - allowed), flow.max_rate - allowed)
    roomy = [n for n, cap in enumerate(caps) if rates[n] < AT_LIMIT * cap and n not in shut]
    # A link of unknown capacity ranks first, and is only ever measured once it is loaded.
    vast = caps[first] > VAST * allowed
    if (full or vast) and unmet > 0 and roomy:
        n = roomy[0]
        if flow.paths[n].hops and flow.paths[n].price == 0:
            rates[n] = min(rates[n] + step * min(SPILL * _unused(flow.paths[n]), unmet), caps[n])
    return rates


def _later(path: PathReport, other: PathReport) -> float:
    """How much later than `other` the path delivers; 0 if that is too little to matter to TCP."""
    if not (path.hops and other.hops):
        return 0.0
    later = float(path.state["rtt"] - other.state["rtt"]) / 2
    return later if later >= max(other.state["rtt"] / 2, NOTICEABLE) else 0.0


def _nearest_of_the_best(paths: Sequence[PathReport]) -> int:
    """The order of the paths goes by capacity, so among equals it is arbitrary."""
    first = 0
    for n, path in enumerate(paths):
        alike = path.cost <= ALIKE * paths[0].cost and len(path.nodes) <= len(paths[0].nodes)
        if alike and _later(paths[first], path):
            first = n
    return first


def _unused(path: PathReport) -> float:
    return max(min([hop.capacity * (1 - hop.utilisation) for hop in path.hops]), 0.0)
