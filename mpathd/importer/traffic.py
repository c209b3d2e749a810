"""Choose the flows: the file's demands, or a seeded pattern. Rates here are not yet scaled."""

import random
from collections import defaultdict

import networkx as nx

from mpathd.config.errors import UserError
from mpathd.importer.topology import Topology
from mpathd.wire.constants import MAX_HOPS

Pair = tuple[str, str]
GENERATED_FLOWS = 12
KEPT_DEMANDS = 100
_MAX_PAIRS = 100_000
_PATTERNS = {
    "uniform": "random pairs, at equal rates",
    "gravity": "pairs and rates in proportion to the product of the two nodes' capacities",
    "hotspot": "random nodes send to one, at equal rates",
}


def _within_reach(graph: nx.DiGraph, node: str) -> dict[str, int]:
    return dict(nx.single_source_shortest_path_length(graph, node, MAX_HOPS))


def from_demands(topology: Topology, graph: nx.DiGraph, count: int | None) -> dict[Pair, float]:
    """The largest demands that can be routed, one flow for each ordered pair."""
    rates: dict[str, dict[str, float]] = defaultdict(dict)
    for demand in topology.demands:
        if demand.b in rates[demand.a]:
            topology.assume("demands from one node to the same other are added up")
        rates[demand.a][demand.b] = rates[demand.a].get(demand.b, 0) + demand.rate
    usable = {}
    for a, row in rates.items():
        reach = _within_reach(graph, a) if a in graph else {}
        usable.update({(a, b): rate for b, rate in row.items() if rate and reach.get(b)})
    if lost := sum(map(len, rates.values())) - len(usable):
        topology.assume(f"{lost} demand(s) are dropped: zero, to the node itself, or out of reach")
    largest = set(sorted(usable, key=lambda pair: -usable[pair])[: count or KEPT_DEMANDS])
    kept = {pair: rate for pair, rate in usable.items() if pair in largest}
    if len(kept) < len(usable):
        share = sum(kept.values()) / sum(usable.values())
        topology.assume(
            f"the largest {len(kept)} of {len(usable)} demands are kept, {share:.0%} of the "
            "traffic (--flows sets how many)"
        )
    return kept


def generate(
    topology: Topology, graph: nx.DiGraph, pattern: str, count: int | None, seed: int
) -> dict[Pair, float]:
    """Distinct ordered pairs with relative rates."""
    rng = random.Random(seed)
    nodes = topology.endpoints or list(graph)
    mass = dict(graph.out_degree(weight="capacity"))
    weight = mass if pattern == "gravity" else dict.fromkeys(nodes, 1.0)
    wanted = count or GENERATED_FLOWS
    if pattern == "hotspot":
        # Multipath needs a target with more than one way in.
        targets = rng.choices(nodes, [graph.out_degree(node) - 1 + 1e-9 for node in nodes])
    elif len(nodes) ** 2 > _MAX_PAIRS:
        # Listing every pair of a large network would take too long.
        targets = rng.sample(nodes, _MAX_PAIRS // len(nodes))
    else:
        targets = nodes
    ends = set(nodes)
    pairs = [(a, b) for b in targets for a in _within_reach(graph, b) if a != b and a in ends]
    if count is not None and count > len(pairs):
        raise UserError(f"--flows {count}: {pattern} traffic has only {len(pairs)} pairs of nodes")
    # The smallest exponential keys are a weighted sample without replacement.
    pairs.sort(key=lambda pair: rng.expovariate(weight[pair[0]] * weight[pair[1]]))
    flows = {(a, b): weight[a] * weight[b] for a, b in pairs[:wanted]}
    topology.assume(
        f"{len(flows)} {pattern} flow(s) are generated with seed {seed}: {_PATTERNS[pattern]} "
        "(see --traffic, --flows and --seed)"
    )
    return flows
