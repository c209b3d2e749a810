"""Why a path carries no traffic, in words. Worked out only when somebody asks."""

from functools import lru_cache

from mpathd.config.errors import shown
from mpathd.daemon.flows.flow import Flow
from mpathd.daemon.node import Node
from mpathd.routing.paths import Graph, PathKey, path_key


def avoided(node: Node, flow: Flow, now: float) -> list[tuple[PathKey, str]]:
    """The paths that the flow would have if no link were degraded, and why it left them."""
    graph, config = node.mesh.graph(), node.settings.config
    if node.vector.running or not _degraded(graph):
        return []
    item = flow.policy.traffic_class
    if item and item.paths:
        wanted = [path for names in item.paths if (path := graph.resolve(names))]
    else:
        wanted = _healed(graph).best_paths(config.name, flow.to, config.max_paths)
    used = {(path.nodes, path.tags) for path in flow.paths}
    keys = map(path_key, wanted)
    return [(key, why) for key in keys if key not in used and (why := impairment(node, *key, now))]


def impairment(node: Node, names: tuple[str, ...], tags: tuple[int, ...], now: float) -> str | None:
    """What is wrong with the first degraded link of a path, if it has one."""
    degraded = _degraded(node.mesh.graph())
    for hop, (source, target, tag) in enumerate(zip(names, names[1:], tags, strict=False)):
        if (source, tag) not in degraded:
            continue
        link = node.links.by_tag.get(tag) if hop == 0 else None
        if link and link.degraded:
            return f"link {shown(link.name)} is degraded: {link.impairment(now)}"
        if any((edge.source, edge.tag) == (source, tag) for edge in node.mesh.backups()):
            return f"the link from {shown(source)} to {shown(target)} is a backup"
        return (
            f"the link from {shown(source)} to {shown(target)} is lossy or flapping; "
            f"`mpathd links` on {shown(source)} says which"
        )
    return None


def standby(flow: Flow, index: int, shares: list[float]) -> str:
    """Why a healthy path has next to no share."""
    paths = flow.agent.paths
    used = paths[max(range(len(shares)), key=shares.__getitem__)]
    if flow.agent.failure or flow.policy.controller == "shortest":
        return "not needed: the controller uses only the best path"
    if flow.agent.demand and paths[index].price > used.price:
        return "dearer: its links are more congested than those in use"
    if flow.agent.demand <= sum(flow.agent.rates):
        return "not needed: better paths carry all that is offered"
    return f"dearer: {shown(flow.policy.controller)} prefers the paths in use"


@lru_cache(maxsize=1)
def _degraded(graph: Graph) -> frozenset[tuple[str, int]]:
    return frozenset((edge.source, edge.tag) for edge in graph.edges if edge.degraded)


@lru_cache(maxsize=1)
def _healed(graph: Graph) -> Graph:
    return Graph(edge._replace(degraded=False) for edge in graph.edges)
