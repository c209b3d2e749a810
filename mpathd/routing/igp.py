"""One router's splits under `ospf`, from link state. The daemon and the simulator share this."""

from mpathd.routing.paths import Graph
from mpathd.routing.vector.router import NextHop


class EqualSplits:
    def __init__(self, graph: Graph, node: str) -> None:
        self.edges = graph.next_hops(node)  # by destination

    def next_hops(self, to: str) -> list[NextHop]:
        edges = self.edges.get(to, ())
        return [NextHop(edge.tag, 1 / len(edges), 0.0, False) for edge in edges]

    def capacity(self, to: str) -> float:
        """The rate that fills the widest next hop. A narrower one drops, as a router's would."""
        edges = self.edges.get(to, ())
        return len(edges) * max([edge.capacity for edge in edges], default=0.0)
