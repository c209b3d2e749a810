"""Whether the nodes and links that a scenario refers to exist."""

from collections import Counter
from itertools import pairwise

from mpathd.config.errors import shown, suggest
from mpathd.config.fields import (
    check_paths,
)
from mpathd.config.flow import Flow
from mpathd.config.link import Link
from mpathd.wire.constants import MAX_LINKS


class Adjacency:
    def __init__(self, links: list[Link]) -> None:
        self._neighbours: dict[str, Counter[str]] = {}
        for link in links:
            for here, there in (link.ends, link.ends[::-1]):
                self._neighbours.setdefault(here, Counter())[there] += 1
        self._component: dict[str, str] = {}
        for root, peers in self._neighbours.items():
            if peers.total() > MAX_LINKS:
                raise ValueError(f"link: node {shown(root)} has more than {MAX_LINKS} links")
            pending = [root]
            while pending:
                if (node := pending.pop()) not in self._component:
                    self._component[node] = root
                    pending.extend(self._neighbours[node])

    def check_node(self, key: str, node: str) -> None:
        if node not in self._neighbours:
            raise ValueError(f"{key}: unknown node {shown(node)}{suggest(node, self._neighbours)}")

    def count_links(self, key: str, a: str, b: str) -> int:
        self.check_node(key, a)
        self.check_node(key, b)
        if b not in self._neighbours[a]:
            raise ValueError(f"{key}: there is no link between {shown(a)} and {shown(b)}")
        return self._neighbours[a][b]

    def check_ends(self, key: str, sources: list[str], targets: list[str]) -> None:
        for side, nodes in ("from", sources), ("to", targets):
            for node in nodes:
                self.check_node(f"{key}.{side}", node)
        for a, b in [(sources[0], x) for x in targets] + [(x, targets[0]) for x in sources]:
            if self._component[a] != self._component[b]:
                raise ValueError(f"{key}: no links connect {shown(a)} to {shown(b)}")

    def check_flow(self, key: str, flow: Flow) -> None:
        self.check_ends(key, [flow.source], [flow.to])
        check_paths(f"{key}.paths", flow.paths or [], flow.source, flow.to)
        for number, path in enumerate(flow.paths or [], 1):
            for a, b in pairwise(path):
                self.count_links(f"{key}.paths[{number}]", a, b)
