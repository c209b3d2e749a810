"""Which prefix belongs to which node. No effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_network
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.network import IPAddress, IPNetwork
from mpathd.config.node import NodeConfig
from mpathd.wire.names import name_id


class Route(NamedTuple):
    prefix: IPNetwork
    node: str
    excluded: str | None  # why it is not used


@dataclass
class RouteTable:
    routes: list[Route] = field(default_factory=list)
    owners: dict[IPNetwork, str] = field(default_factory=dict)  # the routes in use
    exits: set[IPNetwork] = field(default_factory=set)  # those of them that `exit_node` takes
    warnings: list[str] = field(default_factory=list)


def own_prefixes(config: NodeConfig) -> list[IPNetwork]:
    """What a node announces: each address as a host prefix, then the networks behind it."""
    hosts = [ip_network(address.ip) for address in config.addresses]
    return list(dict.fromkeys([*hosts, *config.prefixes]))


@lru_cache(maxsize=16384)
def _parse(text: str) -> IPNetwork:
    return ip_network(text, strict=False)


def build_table(
    config: NodeConfig, announced: Mapping[str, Sequence[str]], neighbours: Mapping[IPAddress, str]
) -> RouteTable:
    """Rival claims go to the first name in order, so that all nodes choose alike."""
    table = RouteTable()
    own = set(own_prefixes(config))
    # A file with neither key may date from when a default route was a prefix like any other.
    needs_exit = config.exit_node or any(map(config.encrypts, config.links))
    ids = {name_id(config.name): config.name}
    for node in sorted(announced.keys() - {config.name}):
        twin, collision = ids.setdefault(name_id(node), node), None
        if twin != node:
            collision = f"the names {shown(twin)} and {shown(node)} hash alike; rename one"
            table.warnings.append(collision)
        for prefix in dict.fromkeys(map(_parse, announced[node])):
            if prefix.prefixlen == 0 and needs_exit:
                unchosen = None if node == config.exit_node else "it is not this node's `exit_node`"
                table.routes.append(Route(prefix, node, unchosen or collision))
                if not (unchosen or collision):
                    table.owners[prefix] = node
                    table.exits.add(prefix)
                continue
            if prefix in own:
                reason = "this node announces it too"
            elif prefix in table.owners:
                reason = f"{shown(table.owners[prefix])} announces it too"
            elif covered := next((address for address in neighbours if address in prefix), None):
                reason = (
                    f"it covers {covered}, the underlay address of {shown(neighbours[covered])}, "
                    "so the tunnel would be routed into itself"
                )
                if prefix.prefixlen == 0:
                    reason += f"; to use it, set exit_node = {shown(node)}"
            else:
                table.routes.append(Route(prefix, node, collision))
                if not collision:
                    table.owners[prefix] = node
                continue
            table.routes.append(Route(prefix, node, reason))
            table.warnings.append(f"{prefix} from {shown(node)} is not used: {reason}")
    if config.exit_node and announced.get(config.exit_node) and not table.exits:
        table.warnings.append(
            f"the exit node {shown(config.exit_node)} announces no default route; "
            'add "0.0.0.0/0" to its `prefixes`'
        )
    return table


def engine_routes(config: NodeConfig, table: RouteTable) -> list[tuple[IPNetwork, int]]:
    """Own and excluded prefixes drop, so that a wider route does not carry their packets off."""
    dropped = [*own_prefixes(config), *(route.prefix for route in table.routes)]
    used = {prefix: name_id(node) for prefix, node in table.owners.items()}
    return list((dict.fromkeys(dropped, 0) | used).items())
