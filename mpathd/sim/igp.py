"""The routers of `ospf` in a simulation: their splits follow the links, and nothing else."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import cache, partial

from mpathd.config.errors import UserError, shown
from mpathd.config.flow import Flow
from mpathd.routing.igp import EqualSplits
from mpathd.routing.paths import Edge, Graph
from mpathd.routing.vector.router import NextHop
from mpathd.wire.constants import MAX_HOPS


class _Routing:
    """All routers while the links stay the same."""

    def __init__(self, graph: Graph) -> None:
        self.splits = cache(partial(EqualSplits, graph))
        self.parts = cache(self._parts)

    def _parts(self, source: str, to: str) -> dict[Edge, float]:
        """How much of the traffic between two nodes each link carries."""
        parts: dict[Edge, float] = defaultdict(float)
        here = {source: 1.0}
        for _ in range(MAX_HOPS + 1):
            ahead: dict[str, float] = defaultdict(float)
            for node, part in here.items():
                for edge in (edges := self.splits(node).edges.get(to, ())):
                    parts[edge] += part / len(edges)
                    ahead[edge.target] += part / len(edges)
            if not (here := ahead):
                return parts
        raise UserError(
            f"ospf: a least-cost path from {shown(source)} to {shown(to)} has over {MAX_HOPS} "
            "hops, the limit of a path; change the costs"
        )


class IgpRouters:
    """`graphs` has the links as the routers know them, and from when."""

    def __init__(
        self, graphs: Sequence[tuple[float, Graph]], numbers: Mapping[tuple[str, int], int]
    ) -> None:
        distinct = {graph.edges: _Routing(graph) for _, graph in graphs}
        self._all, self._numbers = list(distinct.values()), numbers
        self._coming = deque((time, distinct[graph.edges]) for time, graph in graphs)
        self._routing = self._all[0]
        self._needed: set[tuple[str, str]] = set()
        self.changed: set[tuple[str, str]] = set()  # node and destination; the reader clears it

    def links(self, flow: Flow) -> list[int]:
        """Those that the flow or its replies take at some time."""
        found = set()
        for routing in self._all:
            for source, to in (flow.source, flow.to), (flow.to, flow.source):
                edges = routing.parts(source, to)
                self._needed.update([(edge.source, to) for edge in edges])
                found.update([self._numbers[edge.source, edge.tag] for edge in edges])
        return sorted(found) or [0]  # the fluid has no lane without an entry

    def advance(self, tick: int, now: float) -> None:
        while self._coming and self._coming[0][0] <= now + 1e-9:
            self._routing, self.changed = self._coming.popleft()[1], set(self._needed)

    def next_hops(self, node: str, to: str) -> list[NextHop]:
        return self._routing.splits(node).next_hops(to) if (node, to) in self._needed else []

    def price(self, flow: Flow) -> float:
        return 0.0

    def capacity(self, flow: Flow) -> float:
        if flow.traffic == "udp":
            return self._routing.splits(flow.source).capacity(flow.to)
        # TCP slows down as soon as one branch loses packets.
        parts = self._routing.parts(flow.source, flow.to).items()
        return min([edge.capacity / part for edge, part in parts], default=0.0)
