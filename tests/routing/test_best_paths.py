import random
from itertools import combinations, pairwise

import pytest

from mpathd.routing.paths import MAX_HOPS, Edge, Graph, cost, nodes


def build(links):
    """Edges for (a, b, capacity[, degraded]); a link has one tag at both ends."""
    return [
        Edge(source, target, tag, capacity, 1500, bool(degraded and degraded[0]))
        for tag, (a, b, capacity, *degraded) in enumerate(links)
        for source, target in ((a, b), (b, a))
    ]


def every_path(edges, path, here, target):
    if here == target:
        yield path
        return
    for edge in edges:
        if edge.source == here and edge.target not in nodes(path):
            yield from every_path(edges, (*path, edge), edge.target, target)


def has_pair(paths):
    return any(not {e.tag for e in a} & {e.tag for e in b} for a, b in combinations(paths, 2))


def routes(paths):
    return ["".join(nodes(path)) for path in paths]


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_against_brute_force(k):
    for seed in range(400):
        rng = random.Random(seed)
        sick = rng.choice([0, 0.3])
        edges = build(
            (*rng.sample("abcdefg", 2), rng.choice([1e7, 3e7, 1e8, 1e9]), rng.random() < sick)
            for _ in range(rng.randint(4, 13))
        )
        found = Graph(edges).best_paths("a", "b", k)
        rng.shuffle(edges)
        assert Graph(edges).best_paths("a", "b", k) == found

        every = sorted(every_path(edges, (), "a", "b"), key=cost)
        least = min((sum(e.degraded for e in path) for path in every), default=0)
        every = [path for path in every if sum(e.degraded for e in path) == least]
        assert len(set(found)) == len(found) == min(k, len(every))
        assert set(found) <= set(every)
        # Only a disjoint pair may displace the dearest paths.
        exact = k if k == 1 or not has_pair(every) else max(1, k - 2)
        assert [*map(cost, found[:exact])] == pytest.approx([*map(cost, every[:exact])], abs=1e-15)
        if not least and has_pair(every):
            beside_best = any(has_pair([found[0], path]) for path in every)
            assert has_pair(found) == (k >= 3 or (k == 2 and beside_best))
        hops = Graph(edges).next_hops("a").get("b", [])
        cheapest = [path[0] for path in every if cost(path) <= cost(every[0]) * (1 + 1e-9)]
        assert set(hops) == set(cheapest)


def test_a_best_path_that_blocks_all_others_still_leaves_a_disjoint_pair():
    fast = [(a, b, 1e9) for a, b in ("sa", "ac", "cb", "cb", "cb", "bt")]
    graph = Graph(build([*fast, ("s", "b", 1e7), ("a", "t", 2e7)]))
    assert routes(graph.best_paths("s", "t", 3)) == ["sacbt", "sat", "sbt"]
    assert routes(graph.best_paths("s", "t", 2)) == ["sacbt", "sacbt"]


def test_costs_equal_up_to_rounding_go_to_the_shorter_path():
    graph = Graph(build([("a", "b", 3e8), ("b", "c", 3e8), ("c", "z", 3e8), ("a", "z", 1e8)]))
    assert routes(graph.best_paths("a", "z", 2)) == ["az", "abcz"]


def test_hop_limit():
    chain = [(str(a), str(b), 1e10) for a, b in pairwise(range(41))]
    assert len(Graph(build(chain)).best_paths("0", "32", 3)[0]) == MAX_HOPS
    assert Graph(build(chain)).best_paths("0", "33", 3) == []
    # The cheap way to node 20 leaves too few hops for the rest.
    graph = Graph(build([*chain, ("0", "20", 1e6), ("0", "40", 1e3)]))
    assert [len(path) for path in graph.best_paths("0", "40", 3)] == [21, 1]


def test_resolve_prefers_the_healthy_then_the_faster_parallel_link():
    graph = Graph(build([("a", "b", 1e7), ("a", "b", 1e8), ("a", "b", 1e9, True), ("b", "c", 1e8)]))
    assert [edge.tag for edge in graph.resolve(["a", "b", "c"])] == [1, 3]
    assert graph.resolve(["a", "c"]) is None
    assert graph.best_paths("a", "a", 3) == graph.best_paths("x", "a", 3) == []
