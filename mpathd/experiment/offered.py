"""The peak if every flow sent its whole offered rate, on the split that it has.

A link's carried load stops at its capacity, and falls when a law holds traffic back. So only this
peak can be set beside the least one.
"""

from collections import defaultdict
from collections.abc import Mapping

from mpathd.experiment.plan import Planned
from mpathd.experiment.timeline import Direction, Phase
from mpathd.experiment.trace import FlowTrace, RouteKey, Trace
from mpathd.routing.paths import PathKey, path_key
from mpathd.wire.constants import MAX_HOPS

_STRAY = 1e-6  # of the traffic; mean splits can hold a loop where a link was reversed


def offered_peak(planned: Planned, trace: Trace) -> float | None:
    """None where there is no least peak, or if a split is unknown."""
    phase, best, _ = planned
    if best.peak is None:
        return None
    outgoing: dict[str, list[Direction]] = defaultdict(list)  # by tag
    for direction in sorted(trace.links):
        outgoing[direction.source].append(direction)
    loads: dict[Direction, float] = defaultdict(float)
    sources: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))  # by egress
    for name, paths in best.paths.items():
        if not paths:
            continue
        first, rate = path_key(paths[0][0]), best.offered[name]
        if trace.routes:
            sources[first.nodes[-1]][first.nodes[0]] += rate
            continue
        split = _split(trace.flows.get(name, FlowTrace()), phase, outgoing) or {first: 1.0}
        for key, share in split.items():
            for direction in _hops(key, outgoing):
                loads[direction] += rate * share
    if not all(_spread(rates, to, phase, trace, loads) for to, rates in sources.items()):
        return None
    return max([load / phase.state.capacity(way) for way, load in loads.items()], default=0.0)


def _hops(key: PathKey, outgoing: Mapping[str, list[Direction]]) -> list[Direction]:
    return [outgoing[node][tag] for node, tag in zip(key.nodes, key.tags, strict=False)]


def _split(
    flow: FlowTrace, phase: Phase, outgoing: Mapping[str, list[Direction]]
) -> dict[PathKey, float]:
    """Over the paths that work. What was delivered would hide an overloaded path's share."""
    counts = {
        key: count
        for key, path in flow.paths.items()
        if (count := (path.sent or path.delivered).increase(phase.middle, phase.end)) > 0
        and all(phase.state.up[direction.link] for direction in _hops(key, outgoing))
    }
    total = sum(counts.values())
    return {key: count / total for key, count in counts.items()}


def _spread(
    rates: Mapping[str, float], to: str, phase: Phase, trace: Trace, loads: dict[Direction, float]
) -> bool:
    """Add to `loads` what the nodes' splits make of these rates. False if some does not arrive."""
    least = _STRAY * sum(rates.values())
    for _ in range(4 * MAX_HOPS):
        ahead: dict[str, float] = defaultdict(float)
        for node, rate in rates.items():
            shares = {
                direction: sum(hop.share.between(phase.middle, phase.end))
                for direction, hop in trace.routes.get(RouteKey(node, to), {}).items()
                if phase.state.up[direction.link]
            }
            if not (total := sum(shares.values())):
                return False
            for direction, share in shares.items():
                loads[direction] += rate * share / total
                ahead[direction.target] += rate * share / total
        if not (rates := {node: x for node, x in ahead.items() if node != to and x > least}):
            return True
    return False
