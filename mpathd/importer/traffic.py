"""Choose the flows: the file's demands, or a seeded pattern. Rates here are not yet scaled."""

import random
from collections import defaultdict
from functools import lru_cache, partial

import networkx as nx

from mpathd.config.errors import UserError, shown
from mpathd.config.scenario import MAX_ENTRIES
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


def _routable(
    topology: Topology, graph: nx.DiGraph, rates: dict[Pair, float], exact: bool
) -> dict[Pair, float]:
    reach = lru_cache(1)(partial(_within_reach, graph))
    lost: dict[str, list[Pair]] = defaultdict(list)
    for a, b in sorted(rates):
        if a not in graph or b not in graph:
            lost["have an end outside the largest connected part"].append((a, b))
        elif b not in reach(a):
            lost[f"need more than the limit of {MAX_HOPS} hops"].append((a, b))
    for reason, pairs in lost.items():
        a, b = (shown(topology.labels[end]) for end in pairs[0])
        problem = f"{len(pairs):,} demand(s), such as {a} to {b}, {reason}"
        if exact:
            raise UserError(f"--exact: {problem}; remove them, or import without --exact")
        share = sum(rates[pair] for pair in pairs) / sum(rates.values())
        topology.assume(f"{problem} and are dropped: {100 * share:.2g}% of the traffic")
    dropped = {pair for pairs in lost.values() for pair in pairs}
    return {pair: rate for pair, rate in rates.items() if pair not in dropped}


def from_demands(
    topology: Topology, graph: nx.DiGraph, count: int | None, exact: bool
) -> dict[Pair, float]:
    """One flow for each ordered pair: all if `exact`, or else the largest that can be routed."""
    rows: dict[str, dict[str, float]] = defaultdict(dict)
    for demand in topology.demands:
        if demand.b in rows[demand.a]:
            topology.assume("demands from one node to the same other are added up")
        rows[demand.a][demand.b] = rows[demand.a].get(demand.b, 0) + demand.rate
    rates = {(a, b): rate for a, row in rows.items() for b, rate in row.items() if rate and a != b}
    if idle := sum(map(len, rows.values())) - len(rates):
        topology.assume(f"{idle:,} demand(s) of zero, or from a node to itself, need no flow")
    if exact and len(rates) > MAX_ENTRIES:
        raise UserError(
            f"--exact: there are {len(rates):,} demands, and the limit is {MAX_ENTRIES:,} flows; "
            "without --exact, --flows keeps the largest"
        )
    usable = _routable(topology, graph, rates, exact)
    if exact:
        return usable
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
        topology.assume(f"flows end at {len(targets)} of the {len(nodes)} nodes, drawn at random")
    else:
        targets = nodes
    ends = set(nodes)
    pairs = [(a, b) for b in targets for a in _within_reach(graph, b) if a != b and a in ends]
    within = ""
    if far := 1 - len(pairs) / (len(targets) * (len(nodes) - 1)):
        within = f" within the limit of {MAX_HOPS} hops"
        topology.assume(f"flows join only nodes{within}; {100 * far:.2g}% of the pairs are farther")
    if count is not None and count > len(pairs):
        raise UserError(
            f"--flows {count}: {pattern} traffic has only {len(pairs)} pairs of nodes{within}"
        )
    # The smallest exponential keys are a weighted sample without replacement.
    pairs.sort(key=lambda pair: rng.expovariate(weight[pair[0]] * weight[pair[1]]))
    flows = {(a, b): weight[a] * weight[b] for a, b in pairs[:wanted]}
    topology.assume(
        f"{len(flows)} {pattern} flow(s) are generated with seed {seed}: {_PATTERNS[pattern]} "
        "(see --traffic, --flows and --seed)"
    )
    return flows
