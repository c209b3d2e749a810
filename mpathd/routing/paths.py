"""The k best loop-free paths by the sum of their links' costs.

Yen's algorithm finds them, and Suurballe's a link-disjoint pair. Both run on `_dijkstra`, as does
the search on link prices. NetworkX would add a third to the daemon's memory, and has no hop limit.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache, lru_cache, partial
from heapq import heappop, heappush
from itertools import combinations, count, pairwise
from math import inf
from typing import NamedTuple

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
LinkCost = Callable[[Edge], float | None]  # None bars the link
_Adjacency = dict[str, list[tuple[str, Edge]]]  # each node's neighbours, and the edges to them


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


def _rank(link_cost: LinkCost, path: Path) -> tuple[float, Path]:
    return sum(filter(None, map(link_cost, path))), path


def _degraded(path: Path) -> int:
    return sum(edge.degraded for edge in path)


def _weight(edge: Edge) -> int:
    # Costs count as they were written, so that 0.1 and 0.2 tie with 0.3.
    scaled = Decimal(repr(edge.cost)) * _SCALE if edge.cost else _SCALE / max(edge.capacity, 1.0)
    return _UNIT * (round(scaled) + _HOP + _DEGRADED * edge.degraded)


def _without(edges: set[Edge], root: Path, link_cost: LinkCost) -> LinkCost:
    """Bar `edges`, and the nodes that `root` has left."""
    left = {edge.source for edge in root}
    return lambda edge: None if edge.target in left or edge in edges else link_cost(edge)


def _dijkstra(
    out: _Adjacency,
    link_cost: LinkCost,
    source: str,
    target: str | None = None,
    *,
    below: float = inf,
    most_hops: float = inf,
    revisit: bool = False,
    fifo: bool = False,
) -> tuple[dict[str, float], Path | None]:
    """The distances of the nodes reached, nearest first, and the path to `target` if there is one.

    `revisit` lets a dearer path with fewer hops pass a node again: slower, but exact under
    `most_hops`. Of equal paths, the first in sorted order wins, or with `fifo` the first found.
    """
    distance: dict[str, float] = {}
    hops: dict[str, int] = {}
    least: dict[str, float] = {}
    heap: list[tuple[float, int, Path, str]] = [(0, 0, (), source)]
    order = count(step=fifo)
    while heap:
        spent, _, path, node = heappop(heap)
        if node == target:
            return distance, path
        if node in hops and (not revisit or hops[node] <= len(path)):
            continue
        distance[node], hops[node] = spent, len(path)
        last = len(path) + 1 == most_hops
        for ahead, edge in out.get(node, ()):
            if (ahead in hops and not revisit) or (last and ahead != target):
                continue
            if (more := link_cost(edge)) is None or (total := spent + more) >= below:
                continue
            if (
                revisit
                or ahead not in least
                or (total < least[ahead] if fifo else total <= least[ahead])
            ):
                least[ahead] = total
                heappush(heap, (total, next(order), (*path, edge) if target else (), ahead))
    return distance, None


class Graph:
    """An immutable directed multigraph. No result depends on the order of `edges`."""

    def __init__(self, edges: Iterable[Edge]) -> None:
        self.edges = tuple(sorted(edge for edge in edges if edge.capacity > 0))
        self._weight = {edge: _weight(edge) for edge in self.edges}
        self._out: _Adjacency = {}
        self._in: _Adjacency = {}
        self._cheapest: dict[tuple[str, str], Edge] = {}  # of parallel links
        for edge, weight in self._weight.items():
            self._out.setdefault(edge.source, []).append((edge.target, edge))
            self._in.setdefault(edge.target, []).append((edge.source, edge))
            if weight < self._weight[self._cheapest.setdefault(edge[:2], edge)]:
                self._cheapest[edge[:2]] = edge
        self._distances: tuple[str, dict[str, float]] = "", {}  # to the target last asked for

    def best_paths(self, source: str, target: str, k: int) -> list[Path]:
        """Up to k paths, best first, with a link-disjoint pair among them where one fits.

        No path crosses more degraded edges than it takes to reach the target. Among paths of
        equal cost, each pair of nodes takes its own, which overlap little.
        """
        if k < 1 or source == target or target not in self._in:
            return []
        if self._distances[0] != target:
            self._distances = target, self._distances_from(target, self._in)
        distance, salt = self._distances[1], name_id(source) ^ name_id(target) >> 1

        @cache
        def reduced_cost(edge: Edge) -> float | None:
            """What the edge adds over the best way on. It turns Dijkstra's search into A*."""
            if edge.target not in distance:
                return None
            reduced = self._weight[edge] + distance[edge.target] - distance[edge.source]
            return reduced + int(_SCATTER * scatter(edge, salt))

        best = self._best(source, target, reduced_cost)
        if best is None:
            return []
        paths = self._equal(best, k, reduced_cost)
        if len(paths) < k:
            paths = list(dict.fromkeys(paths + self._yen(best, k, reduced_cost)))[:k]
        if len(paths) == k > 1 and not any(disjoint(*two) for two in combinations(paths, 2)):
            needed = self._disjoint_pair(best, reduced_cost, distance)
            kept = list(dict.fromkeys([best, *needed]))
            if len(kept) <= k:
                paths = list(dict.fromkeys(kept + paths))[:k]
        return [best, *sorted(paths[1:], key=partial(_rank, reduced_cost))]

    def cheapest(self, source: str, target: str, link_cost: LinkCost, below: float) -> Path | None:
        """The cheapest path by other costs than the links' own, if it costs less than `below`."""
        return _dijkstra(self._out, link_cost, source, target, below=below, most_hops=MAX_HOPS)[1]

    def renew(self, path: Path) -> Path | None:
        """A path of an earlier graph as it is in this one, if all its links are still there."""
        links = [e for hop in path for _, e in self._out.get(hop.source, ()) if e[:3] == hop[:3]]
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
        distance = self._distances_from(source, self._out)
        first: dict[str, set[Edge]] = {}
        for node, spent in distance.items():
            for ahead, edge in self._out.get(node, ()):
                if spent + self._weight[edge] - distance[ahead] < _TIE:
                    first.setdefault(ahead, set()).update(first.get(node, [edge]))
        return {node: sorted(edges) for node, edges in first.items()}

    def _distances_from(self, node: str, out: _Adjacency) -> dict[str, float]:
        return _dijkstra(out, self._weight.__getitem__, node, fifo=True)[0]

    def _equal(self, best: Path, k: int, reduced_cost: LinkCost) -> list[Path]:
        """Paths that cost what `best` does, each sharing the least with those before it."""
        paths, taken = [best], Counter(best)

        def penalised(edge: Edge) -> float | None:
            return (
                None if (more := reduced_cost(edge)) is None else more + _REUSE * taken.get(edge, 0)
            )

        while len(paths) < k:
            path = self._best(best[0].source, best[-1].target, penalised)
            if not path or path in paths:
                break
            paths.append(path)
            taken.update(path)
        return paths

    def _yen(self, best: Path, k: int, reduced_cost: LinkCost) -> list[Path]:
        paths, seen = [best], {best}
        source, target = best[0].source, best[-1].target
        candidates: list[tuple[tuple[float, Path], int]] = []
        fork = 0  # Lawler: earlier forks were tried from the path that this one left
        while len(paths) < k:
            for index in range(fork, len(paths[-1])):
                root = paths[-1][:index]
                taken = {path[index] for path in paths if path[:index] == root}
                found = self._best(source, target, _without(taken, root, reduced_cost), root)
                if found and found not in seen and _degraded(found) == _degraded(best):
                    seen.add(found)
                    heappush(candidates, (_rank(reduced_cost, found), index))
            if not candidates:
                break
            (_, path), fork = heappop(candidates)
            paths.append(path)
        return paths

    def _best(self, source: str, target: str, link_cost: LinkCost, root: Path = ()) -> Path | None:
        """The best path within the hop limit that starts with `root`."""
        start, room = root[-1].target if root else source, MAX_HOPS - len(root)
        _, rest = _dijkstra(self._out, link_cost, start, target)
        if rest and len(rest) > room:
            _, rest = _dijkstra(self._out, link_cost, start, target, most_hops=room, revisit=True)
        return rest and root + rest

    def _disjoint_pair(
        self, best: Path, reduced_cost: LinkCost, distance: dict[str, float]
    ) -> list[Path]:
        """Two link-disjoint paths, `best` among them if possible; else none."""
        source, target = best[0].source, best[-1].target
        back = [e for hop in best for node, e in self._in.get(hop.source, ()) if node == hop.target]
        other = self._best(source, target, _without({*best, *back}, (), reduced_cost))
        if other and _degraded(other) == _degraded(best):
            return [best, other]
        pair = self._suurballe(best, distance)
        usable = all(len(path) <= MAX_HOPS and _degraded(path) == _degraded(best) for path in pair)
        return pair if usable else []

    def _suurballe(self, best: Path, distance: dict[str, float]) -> list[Path]:
        """For a best path that cuts all others off: a second may undo some of its hops."""
        source, target = best[0].source, best[-1].target
        spare = dict(self._cheapest)
        for hop in best:
            del spare[hop[:2]]
            parallel = [e for node, e in self._out[hop.source] if node == hop.target and e != hop]
            if parallel:
                spare[hop[:2]] = min(parallel, key=self._weight.__getitem__)
        spare |= {(hop.target, hop.source): hop for hop in best}
        residual: _Adjacency = {}
        for (node, ahead), edge in spare.items():
            if ahead in distance:
                residual.setdefault(node, []).append((ahead, edge))

        def reduced_cost(edge: Edge) -> float:
            reduced = self._weight[edge] + distance[edge.target] - distance[edge.source]
            return 0 if edge in best else reduced

        _, second = _dijkstra(residual, reduced_cost, source, target, fifo=True)
        if not second:
            return []
        leaving: dict[str, list[Edge]] = {}
        for edge in best + second:
            if not (edge in best and edge in second):
                leaving.setdefault(edge.source, []).append(edge)
        pair = []
        for _ in range(2):
            path = [leaving[source].pop()]
            while path[-1].target != target:
                path.append(leaving[path[-1].target].pop())
            pair.append(tuple(path))
        return pair if all(len(set(nodes(path))) > len(path) for path in pair) else []
