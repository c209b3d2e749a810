"""Which paths carry the copies of a packet."""

from collections.abc import Sequence

from mpathd.routing.paths import PathKey


def companions(paths: Sequence[PathKey], count: int) -> list[list[int]]:
    """For each path, up to `count` others that share the fewest links, and then nodes."""
    if not count:
        return [[] for _ in paths]
    return [_apart_from(first, paths, count) for first in range(len(paths))]


def _apart_from(first: int, paths: Sequence[PathKey], count: int) -> list[int]:
    links = [set(zip(path.nodes, path.tags, strict=False)) for path in paths]
    chosen = [first]

    def overlap(n: int) -> tuple[int, int]:
        nodes = set(paths[n].nodes)
        return (
            sum(len(links[n] & links[other]) for other in chosen),
            sum(len(nodes.intersection(paths[other].nodes)) for other in chosen),
        )

    while len(chosen) <= count and (left := [n for n in range(len(paths)) if n not in chosen]):
        chosen.append(min(left, key=overlap))
    return chosen[1:]
