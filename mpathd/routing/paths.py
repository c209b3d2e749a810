"""The k best loop-free paths by the sum of their links' costs.

NetworkX finds the distances and the disjoint pair. Its `shortest_simple_paths` knows neither
parallel links nor a hop limit, so Yen's search for the next best path is done here, as A* over
those distances.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from heapq import heappop, heappush
from itertools import combinations, pairwise
from typing import NamedTuple

import networkx as nx

from mpathd.wire.constants import MAX_HOPS, MAX_PATHS
from mpathd.wire.names import name_id

# Weights are integers, so that sums do not depend on their order.
_SCALE = 10**21
_HOP = 1000  # larger than any rounding: of two equal costs, the one with fewer hops wins
_DEGRADED = 10**36  # larger than any sum of healthy weights
# Below a weight's last unit, ties are broken: first against links already taken, then at random.
_SCATTER = 1 << 16
_REUSE = _SCATTER * MAX_HOPS
_UNIT = _REUSE * MAX_HOPS * MAX_PATHS
_TIE = _UNIT * _HOP * (MAX_HOPS + 1)  # weights this close differ only by hops and rounding


class Edge(NamedTuple):
    """One direction of a link. `tag` is the link's number at `source`."""

    source: str
    target: str
    tag: int
    capacity: float
    mtu: int
    degraded: bool = False
    cost: float | None = None  # its IGP weight, if that is not 1/capacity


Path = tuple[Edge, ...]


class PathKey(NamedTuple):
    """What makes a path the same path, whatever its capacities."""

    nodes: tuple[str, ...]
    tags: tuple[int, ...]  # they tell parallel links apart


def path_key(path: Path) -> PathKey:
    return PathKey(tuple(nodes(path)), tuple(edge.tag for edge in path))


def cost(path: Path) -> float:
    return sum(edge.cost or 1 / edge.capacity for edge in path)


def nodes(path: Path) -> list[str]:
    """The nodes along a path, both ends included."""
    return [path[0].source, *(edge.target for edge in path)] if path else []


def disjoint(one: Path, other: Path) -> bool:
    """Whether two paths share no link, in either direction."""
    back = {(edge.target, edge.source) for edge in one}
    return not any(edge in one or edge[:2] in back for edge in other)


def scatter(edge: Edge, salt: int) -> float:
    """A number from 0 to 1 that looks random, and is the same on every node and in every run."""
    mixed = (_link_id(edge.source, edge.tag) ^ salt) * 0x9E3779B1 & 0xFFFFFFFF
    return ((mixed ^ mixed >> 15) * 0x85EBCA6B & 0xFFFFFFFF) / 2**32


@lru_cache(maxsize=1 << 16)
def _link_id(node: str, tag: int) -> int:
    return name_id(f"{node} {tag}")


def _salt(source: str, target: str) -> int:
    return name_id(source) ^ name_id(target) >> 1


def _degraded(path: Path) -> int:
    return sum(edge.degraded for edge in path)


def _weight(edge: Edge) -> int:
    # Costs count as they were written, so that 0.1 and 0.2 tie with 0.3.
    scaled = Decimal(repr(edge.cost)) * _SCALE if edge.cost else _SCALE / max(edge.capacity, 1.0)
    return _UNIT * (round(scaled) + _HOP + _DEGRADED * edge.degraded)


class Graph:
    """An immutable directed multigraph. No result depends on the order of `edges`."""

    def __init__(self, edges: Iterable[Edge]) -> None:
        self.edges = tuple(sorted(edge for edge in edges if edge.capacity > 0))
        self._weight = {edge: _weight(edge) for edge in self.edges}
        self._out: dict[str, list[tuple[Edge, int]]] = {}
        self._cheapest: dict[tuple[str, str], Edge] = {}
        for edge, weight in self._weight.items():
            self._out.setdefault(edge.source, []).append((edge, weight))
            if weight < self._weight[self._cheapest.setdefault(edge[:2], edge)]:
                self._cheapest[edge[:2]] = edge
        self._distances: tuple[str, dict[str, float]] = "", {}  # to the target last asked for
        self._reversed: nx.DiGraph[str] = nx.DiGraph()
        self._reversed.add_weighted_edges_from(
            (edge.target, edge.source, self._weight[edge]) for edge in self._cheapest.values()
        )

    def best_paths(self, source: str, target: str, k: int) -> list[Path]:
        """Up to k paths, best first, with a link-disjoint pair among them where one fits.

        No path crosses more degraded edges than it takes to reach the target. Among paths of
        equal cost, each pair of nodes takes its own, which overlap little.
        """
        if k < 1 or source == target or target not in self._reversed:
            return []
        if self._distances[0] != target:
            self._distances = target, nx.single_source_dijkstra_path_length(self._reversed, target)
        distance = self._distances[1]
        best = self._search(source, target, distance)
        if best is None:
            return []
        paths = self._equal(best, k, distance)
        if len(paths) < k:
            paths = list(dict.fromkeys(paths + self._yen(best, k, distance)))[:k]
        if len(paths) == k > 1 and not any(disjoint(*two) for two in combinations(paths, 2)):
            needed = self._disjoint_pair(best, distance)
            kept = list(dict.fromkeys([best, *needed]))
            if len(kept) <= k:
                paths = list(dict.fromkeys(kept + paths))[:k]
        return [best, *sorted(paths[1:], key=self._rank)]

    def cheapest(
        self, source: str, target: str, link_cost: Callable[[Edge], float | None], below: float
    ) -> Path | None:
        """Dijkstra's path, if it costs less than `below`. A link whose cost is None is barred."""
        heap: list[tuple[float, Path]] = [(0.0, ())]
        done, least = set(), {source: 0.0}
        while heap:
            spent, path = heappop(heap)
            node = path[-1].target if path else source
            if node == target:
                return path
            if node in done:
                continue
            done.add(node)
            last = len(path) + 1 == MAX_HOPS
            for edge, _ in self._out.get(node, ()):
                ahead = edge.target
                if ahead in done or (last and ahead != target) or (more := link_cost(edge)) is None:
                    continue
                total = spent + more
                if total < below and total <= least.get(ahead, below):
                    least[ahead] = total
                    heappush(heap, (total, (*path, edge)))
        return None

    def renew(self, path: Path) -> Path | None:
        """A path of an earlier graph as it is in this one, if all its links are still there."""
        links = [e for hop in path for e, _ in self._out.get(hop.source, ()) if e[:3] == hop[:3]]
        return tuple(links) if len(links) == len(path) else None

    def resolve(self, nodes: Sequence[str]) -> Path | None:
        """The path through these nodes, on the best of any parallel links, if it exists."""
        if not 2 <= len(nodes) <= MAX_HOPS + 1:
            return None
        try:
            return tuple(self._cheapest[hop] for hop in pairwise(nodes))
        except KeyError:
            return None

    def next_hops(self, source: str) -> dict[str, list[Edge]]:
        """The first edges of all least-cost paths, to each node that `source` reaches."""
        if source not in self._reversed:
            return {}
        distance = nx.single_source_dijkstra_path_length(self._reversed.reverse(copy=False), source)
        first: dict[str, set[Edge]] = {}
        for node in sorted(distance, key=distance.__getitem__):
            for edge, weight in self._out.get(node, ()):
                if distance[node] + weight - distance[edge.target] < _TIE:
                    first.setdefault(edge.target, set()).update(first.get(node, [edge]))
        return {node: sorted(edges) for node, edges in first.items()}

    def _rank(self, path: Path) -> tuple[int, Path]:
        salt = _salt(path[0].source, path[-1].target)
        return sum(self._weight[e] + int(_SCATTER * scatter(e, salt)) for e in path), path

    def _equal(self, best: Path, k: int, distance: dict[str, float]) -> list[Path]:
        """Paths that cost what `best` does, each sharing the least with those before it."""
        paths = [best]
        while len(paths) < k:
            taken = Counter(edge for path in paths for edge in path)
            path = self._search(best[0].source, best[-1].target, distance, taken=taken)
            if not path or path in paths:
                break
            paths.append(path)
        return paths

    def _yen(self, best: Path, k: int, distance: dict[str, float]) -> list[Path]:
        paths, seen = [best], {best}
        source, target = best[0].source, best[-1].target
        candidates: list[tuple[tuple[int, Path], int]] = []
        fork = 0  # Lawler: earlier forks were tried from the path that this one left
        while len(paths) < k:
            for index in range(fork, len(paths[-1])):
                root = paths[-1][:index]
                taken = {path[index] for path in paths if path[:index] == root}
                found = self._search(source, target, distance, root, taken)
                if found and found not in seen and _degraded(found) == _degraded(best):
                    seen.add(found)
                    heappush(candidates, (self._rank(found), index))
            if not candidates:
                break
            (_, path), fork = heappop(candidates)
            paths.append(path)
        return paths

    def _search(
        self,
        source: str,
        target: str,
        distance: dict[str, float],
        root: Path = (),
        banned: Iterable[Edge] = (),
        taken: Counter[Edge] | None = None,
    ) -> Path | None:
        """The best path within the hop limit that starts with `root` and avoids `banned`."""
        avoid, salt = frozenset(banned), _salt(source, target)
        # A node is visited again only by a dearer path with fewer hops, and only if the hop
        # limit is what stopped the first pass.
        for revisit in (False, True):
            hops = {edge.source: 0 for edge in root}
            heap: list[tuple[float, Path, int]] = [(0, root, 0)]
            limited = False
            while heap:
                _, path, spent = heappop(heap)
                node = path[-1].target if path else source
                if node == target:
                    if limited and not revisit:
                        break
                    return path
                if node in hops and (not revisit or hops[node] <= len(path)):
                    continue
                hops[node] = len(path)
                if len(path) == MAX_HOPS:
                    limited = True
                    continue
                for edge, weight in self._out.get(node, ()):
                    ahead = edge.target
                    if ahead in distance and (revisit or ahead not in hops) and edge not in avoid:
                        total = spent + weight + int(_SCATTER * scatter(edge, salt))
                        total += _REUSE * taken[edge] if taken else 0
                        heappush(heap, (total + distance[ahead], (*path, edge), total))
            if not limited:
                break
        return None

    def _disjoint_pair(self, best: Path, distance: dict[str, float]) -> list[Path]:
        """Two link-disjoint paths, `best` among them if possible; else none."""
        source, target = best[0].source, best[-1].target
        back = [
            edge
            for hop in best
            for edge, _ in self._out.get(hop.target, ())
            if edge.target == hop.source
        ]
        other = self._search(source, target, distance, banned=[*best, *back])
        if other and _degraded(other) == _degraded(best):
            return [best, other]
        pair = self._suurballe(best, distance)
        usable = all(len(path) <= MAX_HOPS and _degraded(path) == _degraded(best) for path in pair)
        return pair if usable else []

    def _suurballe(self, best: Path, distance: dict[str, float]) -> list[Path]:
        """For a best path that cuts all others off: a second may undo some of its hops."""
        source, target = best[0].source, best[-1].target
        undo = {(edge.target, edge.source): edge for edge in best}
        spare = dict(self._cheapest)
        for hop in best:
            del spare[hop[:2]]
            parallel = [e for e, _ in self._out[hop.source] if e.target == hop.target and e != hop]
            if parallel:
                spare[hop[:2]] = min(parallel, key=self._weight.__getitem__)
        residual: nx.DiGraph[str] = nx.DiGraph()
        residual.add_node(source)
        residual.add_weighted_edges_from(
            (u, v, max(0, self._weight[edge] + distance[v] - distance[u]))
            for (u, v), edge in spare.items()
            if v in distance
        )
        residual.add_weighted_edges_from((u, v, 0) for u, v in undo)
        try:
            walk = list(pairwise(nx.dijkstra_path(residual, source, target)))
        except nx.NetworkXNoPath:
            return []
        undone = {undo[step] for step in walk if step in undo}
        leaving: dict[str, list[Edge]] = {}
        for edge in (*best, *(spare[step] for step in walk if step not in undo)):
            if edge not in undone:
                leaving.setdefault(edge.source, []).append(edge)
        pair = []
        for _ in range(2):
            path = [leaving[source].pop()]
            while path[-1].target != target:
                path.append(leaving[path[-1].target].pop())
            pair.append(tuple(path))
        return pair if all(len(set(nodes(path))) > len(path) for path in pair) else []
