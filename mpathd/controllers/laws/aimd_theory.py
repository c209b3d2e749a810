"""What Wang et al. predict for multipath AIMD (sections 2 and 3), and where that holds."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from mpathd.config.errors import shown
from mpathd.config.units import format_rate
from mpathd.controllers.interface import FlowOutline, Review
from mpathd.routing.paths import Edge

_ROUNDING = 1 + 1e-9


def fair_share(capacity: float, loads: Iterable[float]) -> float:
    """Equations 1 and 6; infinite if every load fits. Unlike 3, this never divides by zero."""
    ordered = sorted(loads)
    for served, load in enumerate(ordered):
        share = capacity / (len(ordered) - served)
        if load > share * _ROUNDING:
            return share
        capacity = max(capacity - load, 0.0)
    return math.inf


def predict(flows: Sequence[FlowOutline], owned: bool) -> Review:
    """The fair rates and the least secondary traffic, if the network is that of figure 2."""
    flows = [flow for flow in flows if flow.paths]
    if not flows:
        return Review()
    if reason := _unlike_the_paper(flows):
        return Review(warnings=[f"multipath AIMD promises no fair shares here: {reason}"])
    pool = sum(edge.capacity for edge in {_bottleneck(path) for path in flows[0].paths})
    primaries = [_bottleneck(flow.paths[0]) for flow in flows]
    loads = [_load(flow) for flow in flows]
    kept = [0.0] * len(flows)
    if owned:  # equation 5
        kept = [min(load, edge.capacity) for load, edge in zip(loads, primaries, strict=True)]
    share = fair_share(pool - sum(kept), [x - own for x, own in zip(loads, kept, strict=True)])
    rates = [min(x, own + share) for x, own in zip(loads, kept, strict=True)]  # definition 1
    # Equation 15, with flows that have the same primary taken as one source.
    wanted: dict[Edge, float] = defaultdict(float)
    for edge, rate in zip(primaries, rates, strict=True):
        wanted[edge] += rate
    secondary = sum(max(rate - edge.capacity, 0.0) for edge, rate in wanted.items())
    return Review(
        theory={
            "fair_share_bps": None if math.isinf(share) else round(share),
            "fair_rates_bps": {f.name: round(x) for f, x in zip(flows, rates, strict=True)},
            "least_secondary_bps": round(secondary),
        }
    )


def contested_primary(flows: Sequence[FlowOutline]) -> str | None:
    """Why the flows cannot each own their primary path, on which they ignore congestion."""
    claims: dict[Edge, dict[str, float]] = defaultdict(dict)
    for flow in flows:
        for edge in flow.paths[0] if flow.paths else ():
            claims[edge][flow.name] = min(_load(flow), _bottleneck(flow.paths[0]).capacity)
    for edge, owners in claims.items():
        if (total := sum(owners.values())) > edge.capacity * _ROUNDING:
            first, second, *more = map(shown, owners)
            names = f"{first}, {second} and {len(more)} more" if more else f"{first} and {second}"
            return (
                f"each flow must own its primary path, but those of {names} share {_name(edge)} "
                f"and would send {format_rate(total)} into its {format_rate(edge.capacity)}; "
                "give them separate first paths, or use aimd or aimd-ppf"
            )
    return None


def ambiguous_primary(flows: Sequence[FlowOutline]) -> str | None:
    """Why routing vectors, which name a link by its ends, cannot tell who is on a primary path."""
    routed = [flow for flow in flows if flow.paths]
    users: dict[tuple[str, str], set[tuple[int, str]]] = defaultdict(set)
    for flow in routed:
        for path in flow.paths:
            for edge in path:
                users[edge.source, edge.target].add((edge.tag, flow.name))
    for flow in routed:
        narrowest = _bottleneck(flow.paths[0]).capacity
        for edge in flow.paths[0]:
            others = (tag for tag, name in users[edge.source, edge.target] if name != flow.name)
            if edge.capacity == narrowest and any(tag != edge.tag for tag in others):
                return (
                    f"routing vectors cannot tell parallel links apart, and {_name(edge)}, on the "
                    f"primary path of {shown(flow.name)}, has a twin that another flow uses; "
                    "put a node on one of them, or use aimd"
                )
    return None


def _unlike_the_paper(flows: Sequence[FlowOutline]) -> str | None:
    """In figure 2 every flow reaches every bottleneck, and nothing else limits a path."""
    feeds: dict[Edge, set[Edge]] = defaultdict(set)
    for flow in flows:
        for path in flow.paths:
            narrowest = _bottleneck(path)
            for edge in path:
                feeds[edge].add(narrowest)
    pool = {edge for fed in feeds.values() for edge in fed}
    for flow in flows:
        if missing := pool - {_bottleneck(path) for path in flow.paths}:
            return f"{shown(flow.name)} has no path whose bottleneck is {_name(min(missing))}"
    for edge, fed in feeds.items():
        if sum(narrowest.capacity for narrowest in fed) > edge.capacity * _ROUNDING:
            return f"paths with different bottlenecks compete for {_name(edge)}"
    return None


def _bottleneck(path: Sequence[Edge]) -> Edge:
    """Of equally narrow links the last, since paths to one egress merge towards it."""
    return min(reversed(path), key=lambda edge: edge.capacity)


def _load(flow: FlowOutline) -> float:
    return min(flow.offered, flow.max_rate)


def _name(edge: Edge) -> str:
    return f"the link from {shown(edge.source)} to {shown(edge.target)}"
