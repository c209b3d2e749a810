"""The pricing step of column generation: paths that would improve a solution."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mpathd.experiment.path_program import Demand, Solution, Vector
from mpathd.routing.paths import Edge, Path
from mpathd.wire.constants import MAX_HOPS

_GAIN = 1e-4  # of what a bit is worth to the flow; a path that saves less is not added


class Columns:
    def __init__(self, links: Sequence[Edge]) -> None:
        self._links = links
        names = dict.fromkeys(name for edge in links for name in edge[:2])
        self._nodes = {name: n for n, name in enumerate(names)}
        self._sources = np.array([self._nodes[edge.source] for edge in links], dtype=np.int32)
        self._targets = np.array([self._nodes[edge.target] for edge in links], dtype=np.int32)
        self._pairs = self._sources.astype(np.int64) * len(names) + self._targets
        self._random = np.random.default_rng(0)

    def extend(self, demands: Sequence[Demand], solution: Solution) -> bool:
        """Give each free flow its cheapest route, if that beats its paths. False if none did."""
        by_source: dict[str, list[tuple[Demand, float]]] = defaultdict(list)
        for demand, worth in zip(demands, solution.worths.tolist(), strict=True):
            to_beat = min(map(solution.price, demand.paths)) - _GAIN * worth
            if demand.free and to_beat > 0:
                by_source[demand.paths[0][0].source].append((demand, to_beat))
        prices = np.array([solution.price([edge]) for edge in self._links])
        hop = _GAIN * solution.worths.min() / (4 * MAX_HOPS)
        found: list[tuple[Demand, Path, float]] = []
        for source, wanting in by_source.items():
            # Ties fall differently for each source, or all would crowd onto the same free links.
            last = self._tree(source, prices + hop * (1 + self._random.random(len(prices))))
            for demand, to_beat in wanting:
                path = _trace(last, demand.paths[0][-1].target)
                if 0 < len(path) <= MAX_HOPS and (saved := to_beat - solution.price(path)) > 0:
                    found.append((demand, path, saved))
        if sum(demand.maximum * saved for demand, _, saved in found) <= solution.enough:
            return False
        for demand, path, _ in found:
            demand.paths.append(path)
        return True

    def _tree(self, source: str, costs: Vector) -> dict[str, Edge]:
        """The last link of the cheapest route to each node."""
        order = np.argsort(costs)
        kept = order[np.unique(self._pairs[order], return_index=True)[1]]  # of parallel links
        sources, targets = self._sources[kept], self._targets[kept]
        matrix = sparse.csr_array((costs[kept], (sources, targets)), shape=(len(self._nodes),) * 2)
        _, before = dijkstra(matrix, indices=self._nodes[source], return_predecessors=True)
        return {self._links[n].target: self._links[n] for n in kept[before[targets] == sources]}


def _trace(last: dict[str, Edge], node: str) -> Path:
    path = []
    while node in last:
        path.append(last[node])
        node = last[node].source
    return tuple(reversed(path))
