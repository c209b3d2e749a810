"""Which prefix belongs to which node. No effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_network
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.network import IPNetwork, default_routes
from mpathd.config.node import NodeConfig
from mpathd.daemon.state import Announcement
from mpathd.wire.names import name_id

NOBODY = ""  # the owner of a prefix that only the kernel remembers


class Route(NamedTuple):
    prefix: IPNetwork
    node: str
    excluded: str | None  # why it is not used


@dataclass
class RouteTable:
    routes: list[Route] = field(default_factory=list)
    owners: dict[IPNetwork, str] = field(default_factory=dict)  # the routes in use
    exits: set[IPNetwork] = field(default_factory=set)  # those of them that `exit_node` takes
    held: dict[IPNetwork, str] = field(default_factory=dict)  # their traffic is dropped
    warnings: list[str] = field(default_factory=list)


@lru_cache(maxsize=16384)
def _parse(text: str) -> IPNetwork:
    return ip_network(text, strict=False)


def announcement(addresses: Iterable[str], prefixes: Iterable[str]) -> Announcement:
    return Announcement(tuple(map(_parse, addresses)), tuple(map(_parse, prefixes)))


def own_announcement(config: NodeConfig) -> Announcement:
    hosts = tuple(ip_network(address.ip) for address in config.addresses)
    return Announcement(hosts, tuple(config.prefixes))


def build_table(
    config: NodeConfig, reachable: Mapping[str, Announcement], lost: Mapping[str, Announcement]
) -> RouteTable:
    """Rival claims go to the first name in order, so that all nodes choose alike."""
    table = RouteTable()
    own = set(own_announcement(config).networks)
    ids = {name_id(config.name): config.name}
    for node in sorted(reachable.keys() - {config.name}):
        twin, collision = ids.setdefault(name_id(node), node), None
        if twin != node:
            collision = f"the names {shown(twin)} and {shown(node)} hash alike; rename one"
            table.warnings.append(collision)
        defaults = default_routes(reachable[node].prefixes)
        for prefix in reachable[node].networks:
            reason = None
            if prefix in own and prefix not in defaults:
                reason = "this node announces it too"
            elif prefix in table.owners and prefix not in defaults:
                reason = f"{shown(table.owners[prefix])} announces it too"
            if reason:
                table.warnings.append(f"{prefix} from {shown(node)} is not used: {reason}")
            elif prefix in defaults and node != config.exit_node:
                reason = "it is a default route, and not of this node's `exit_node`"
            elif not collision:
                table.owners[prefix] = node
                if prefix in defaults:
                    table.exits.add(prefix)
            elif prefix not in defaults:
                table.held[prefix] = node
            table.routes.append(Route(prefix, node, reason or collision))
    for node, last in sorted(lost.items()):
        taken = {*own, *default_routes(last.prefixes)}
        who = "the node that announced it" if node == NOBODY else shown(node)
        for prefix in last.networks:
            if not (prefix in taken or prefix in table.owners or prefix in table.held):
                table.held[prefix] = node
                reason = f"{who} is unreachable, so its traffic is dropped"
                table.routes.append(Route(prefix, node, reason))
    return table


def engine_routes(config: NodeConfig, table: RouteTable) -> list[tuple[IPNetwork, int]]:
    """Own and held prefixes drop, so that a wider route does not carry their packets off."""
    dropped = [*own_announcement(config).networks, *table.held]
    used = {prefix: name_id(node) for prefix, node in table.owners.items()}
    return list((dict.fromkeys(dropped, 0) | used).items())
