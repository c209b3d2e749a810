"""The records that a node holds, and the graph that follows from them, computed on demand."""

from typing import Any, NamedTuple

from mpathd.routing.linkstate.records import EMPTY, Advert, Key, Record, Section
from mpathd.routing.paths import Edge, Graph
from mpathd.wire.control import JSON, Rejected

MAX_RECORDS = 4096 * len(Section)
MAX_BYTES = 32 * 2**20


class NodeInfo(NamedTuple):
    """`controller` and `mode` are empty until the node's announcement has arrived."""

    addresses: list[str]
    prefixes: list[str]
    controller: str
    mode: str
    notes: dict[str, JSON]


class Database:
    def __init__(self, name: str) -> None:
        self.records: dict[Key, Record] = {}
        self._name = name
        self._bytes = 0
        self._reach: dict[str, list[Edge]] | None = None
        self._backups: set[Edge] = set()
        self._islands: dict[str, str] | None = None
        self._graph: Graph | None = None
        self._nodes: dict[str, NodeInfo] | None = None

    def value(self, key: Key) -> Any:
        record = self.records.get(key)
        return record.value if record else EMPTY[key[1]]

    def install(self, record: Record) -> bool:
        """Store a record. Returns whether its content is news."""
        old = self.records.get(record.key)
        size = self._bytes + len(record.data) - (len(old.data) if old else 0)
        full = size > max(MAX_BYTES, self._bytes) or (not old and len(self.records) >= MAX_RECORDS)
        if full and record.key[0] != self._name:
            raise Rejected("database_full")
        changed = bool(record.value != self.value(record.key))
        self.records[record.key], self._bytes = record, size
        if changed:
            self._nodes = None
            if record.key[1] is Section.LINKS:
                self._reach = self._islands = self._graph = None
        return changed

    def forget(self, origin: str) -> list[Key]:
        """Remove an unreachable node, which changes no view. Returns the keys removed."""
        keys = [(origin, section) for section in Section if (origin, section) in self.records]
        for key in keys:
            self._bytes -= len(self.records.pop(key).data)
        return keys

    def reachable(self) -> dict[str, list[Edge]]:
        """Each reachable node's edges: the links that both of their ends advertise."""
        if self._reach is None:
            self._reach, self._backups = {self._name: []}, set()
            ends: dict[str, dict[tuple[str, int], Advert]] = {}

            def adverts(node: str) -> dict[tuple[str, int], Advert]:
                if node not in ends:
                    ends[node] = {(a.peer, a.link): a for a in self.value((node, Section.LINKS))}
                return ends[node]

            queue = [self._name]
            for node in queue:
                for (peer, link), near in adverts(node).items():
                    far = adverts(peer).get((node, link))
                    if far is None or peer == node:
                        continue
                    mtu, backup = min(near.mtu, far.mtu), near.backup or far.backup
                    degraded = near.degraded or far.degraded or backup
                    edge = Edge(node, peer, near.tag, near.capacity, mtu, degraded, near.cost)
                    self._reach[node].append(edge)
                    if backup:
                        self._backups.add(edge)
                    if peer not in self._reach:
                        self._reach[peer] = []
                        queue.append(peer)
        return self._reach

    def graph(self) -> Graph:
        """Without the backup links that are not needed."""
        if self._graph is None:
            self._graph = Graph(
                edge
                for edges in self.reachable().values()
                for edge in edges
                if not (edge.degraded and edge in self._backups and self.joined(*edge[:2]))
            )
        return self._graph

    def backups(self) -> set[Edge]:
        self.reachable()
        return self._backups

    def joined(self, one: str, other: str) -> bool:
        """Whether two nodes reach each other without any backup link."""
        if self._islands is None:
            reach, self._islands = self.reachable(), {}
            for first in reach:
                queue = [first]
                for node in queue:
                    if node not in self._islands:
                        self._islands[node] = first
                        queue += [edge.target for edge in reach[node] if edge not in self._backups]
        return one in self._islands and self._islands[one] == self._islands.get(other)

    def clear_links(self) -> list[tuple[str, str]]:
        """The pairs of reachable nodes that a link joins without encryption."""
        pairs = {
            (min(node, advert.peer), max(node, advert.peer))
            for node in self.reachable()
            for advert in self.value((node, Section.LINKS))
            if not advert.encrypted
        }
        return sorted(pairs)

    def nodes(self) -> dict[str, NodeInfo]:
        if self._nodes is None:
            self._nodes = {}
            for node in sorted(self.reachable()):
                addresses, prefixes, controller, mode = self.value((node, Section.FACTS))
                notes = dict(self.value((node, Section.NOTES)))
                self._nodes[node] = NodeInfo(
                    list(addresses), list(prefixes), controller, mode, notes
                )
        return self._nodes
