"""Make a file's graph one that a scenario can hold: named, connected, with nothing left out."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import median_low

import networkx as nx

from mpathd.config.errors import UserError, shown
from mpathd.config.fields import MAX_NAME
from mpathd.config.scenario import MAX_ENTRIES
from mpathd.config.units import format_rate, format_time, parse_time
from mpathd.importer.topology import FIBRE_KM_PER_SECOND, Edge, Topology, great_circle
from mpathd.importer.weights import choose_costs

DEFAULT_CAPACITY = 1e9
DEFAULT_DELAY = 1e-3


@dataclass
class Link:
    a: str
    b: str
    capacity: float
    delay: float
    back_capacity: float  # from b to a
    back_delay: float
    cost: float | None
    back_cost: float | None

    def directions(self) -> list[tuple[str, str, float, float | None]]:
        """Each with its ends, capacity and cost."""
        return [
            (self.a, self.b, self.capacity, self.cost),
            (self.b, self.a, self.back_capacity, self.back_cost),
        ]


def printable_name(text: str) -> str:
    """A valid name, short enough to take a number after it."""
    spaced = "".join(char if char.isprintable() else " " for char in text)
    return " ".join(spaced.split())[: MAX_NAME - 8].rstrip()


def name_nodes(topology: Topology, keys: list[str]) -> dict[str, str]:
    """A unique name for each id."""
    wanted = {key: printable_name(topology.labels[key]) or "node" for key in keys}
    taken = set(wanted.values())
    counts: dict[str, int] = {}
    names = {}
    for key, base in wanted.items():
        name = base
        if base in counts:
            while name in taken:
                counts[base] += 1
                name = f"{base}-{counts[base]}"
            taken.add(name)
        counts.setdefault(base, 1)
        names[key] = name
        if name != topology.labels[key].strip():
            topology.assume("repeated or unusable labels get new names", shown(name))
    return names


def _one_way(topology: Topology, edge: Edge) -> bool:
    return topology.directed if edge.directed is None else edge.directed


def _two_way(topology: Topology, edges: list[Edge]) -> list[Edge]:
    topology.assume("each pair of opposite directions is one two-way link")
    single: dict[tuple[str, str], list[Edge]] = defaultdict(list)
    kept = []
    for edge in edges:
        if not _one_way(topology, edge):
            kept.append(edge)
            continue
        if not (waiting := single[edge.b, edge.a]):
            single[edge.a, edge.b].append(edge)
            kept.append(edge)
            continue
        waiting.pop(0).back = edge
    for waiting in single.values():
        for edge in waiting:
            topology.assume("one-way links become two-way", edge.place)
    return kept


def _connected_edges(topology: Topology) -> list[Edge]:
    edges = []
    for edge in topology.edges:
        if edge.a == edge.b:
            topology.assume("self-loops are dropped", shown(topology.labels[edge.a]))
        else:
            edges.append(edge)
    if not edges:
        raise UserError("no link joins two different nodes")
    halves = sum(_one_way(topology, edge) for edge in edges)
    if len(edges) - halves // 2 > MAX_ENTRIES:
        raise UserError(f"has {len(edges):,} edges; a scenario holds {MAX_ENTRIES:,} links")
    if halves:
        edges = _two_way(topology, edges)
    largest = max(nx.connected_components(nx.Graph([(e.a, e.b) for e in edges])), key=len)
    if lost := [shown(label) for key, label in topology.labels.items() if key not in largest]:
        topology.assume(
            f"{len(lost)} node(s) outside the largest connected part are dropped", *lost
        )
    edges = [edge for edge in edges if edge.a in largest]
    if extra := len(edges) - len({frozenset((edge.a, edge.b)) for edge in edges}):
        topology.assume(f"{extra} parallel link(s) are kept as links of their own")
    return edges


def _give_unit(topology: Topology, unit: str | None) -> None:
    if not (bare := [edge for edge in topology.edges if edge.bare_delay is not None]):
        return
    if not (unit := unit or topology.delay_unit):
        longest = max(bare, key=lambda edge: edge.bare_delay or 0)
        raise UserError(
            f"{longest.place}: the longest delay, {longest.bare_delay:g}, is very short for the "
            f"microseconds of {topology.kind}; name the unit with --delay-unit ms or us"
        )
    topology.assume(f"a delay without a unit is in {unit} (--delay-unit sets it)")
    for edge in bare:
        edge.delay = (edge.bare_delay or 0) * parse_time(f"1{unit}")


def _derive_delays(topology: Topology, edges: list[Edge]) -> None:
    at = topology.positions
    if len(at) > 1 and len(set(at.values())) == 1:
        topology.assume("every node has the same coordinates, so they are ignored")
        at.clear()
    degrees = topology.in_degrees
    for edge in edges:
        if edge.delay is not None:
            continue
        if edge.km is not None:
            topology.assume("delay is a link's `dist` in km, at 200 km/ms")
            edge.delay = edge.km / FIBRE_KM_PER_SECOND
        elif edge.a in at and edge.b in at and degrees:
            topology.assume("delay is the great-circle distance between a link's ends at 200 km/ms")
            edge.delay = great_circle(at[edge.a], at[edge.b]) / FIBRE_KM_PER_SECOND
        elif at and not degrees:
            topology.assume("the coordinates are not degrees, so they only place the nodes")


def _filler(
    topology: Topology, values: list[float | None], what: str, given: float | None, default: float
) -> float:
    known = [value for value in values if value is not None]
    if given is not None:
        value, reason = given, f"as --{what} says"
    elif known:
        value, reason = median_low(known), f"the median of the rest (--{what} sets it)"
    else:
        value, reason = default, f"the default (--{what} sets it)"
    if missing := len(values) - len(known):
        text = (format_rate if what == "capacity" else format_time)(value, 4)
        topology.assume(f"{missing} of {len(values)} links have no {what} and get {text}, {reason}")
    return value


def complete_links(
    topology: Topology,
    capacity: float | None,
    delay: float | None,
    delay_unit: str | None,
    weights: str | None,
) -> list[Link]:
    """The links of the largest connected part. `capacity` and `delay` fill the file's gaps."""
    _give_unit(topology, delay_unit)
    edges = _connected_edges(topology)
    choose_costs(topology, edges, weights)
    _derive_delays(topology, edges)
    capacity = _filler(
        topology, [e.capacity for e in edges], "capacity", capacity, DEFAULT_CAPACITY
    )
    delay = _filler(topology, [e.delay for e in edges], "delay", delay, DEFAULT_DELAY)
    links = []
    for edge in edges:
        # A direction that lacks a figure takes the other's.
        ways = [edge, edge.back or edge]
        rates = [
            next(filter(None, (x.capacity, y.capacity)), capacity) for x, y in (ways, ways[::-1])
        ]
        delays = [
            next((t for t in (x.delay, y.delay) if t is not None), delay)
            for x, y in (ways, ways[::-1])
        ]
        costs = (way.cost for way in ways)
        links.append(Link(edge.a, edge.b, rates[0], delays[0], rates[1], delays[1], *costs))
    return links
