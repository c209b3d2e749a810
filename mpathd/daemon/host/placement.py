"""How learned prefixes fit among the host's own routes. No effects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_network
from typing import Any

from mpathd.config.errors import shown
from mpathd.config.network import IPAddress, IPNetwork, covers
from mpathd.daemon.host.netlink import PrefixKey, Route, prefix_key


@dataclass(frozen=True)
class Wanted:
    routed: frozenset[IPNetwork] = frozenset()  # into the TUN
    closed: frozenset[IPNetwork] = frozenset()  # unreachable, while they are not routed
    nodes: frozenset[IPNetwork] = frozenset()  # those of either that are nodes' own addresses
    neighbours: Mapping[IPAddress, str] = field(default_factory=dict)  # names, by underlay address

    def keys(self) -> set[PrefixKey]:
        """The prefixes of the host's routes that `place` needs, apart from those to a LAN."""
        prefixes = self.routed | self.closed
        found = set(map(prefix_key, prefixes))
        for address in self.neighbours:
            if not prefixes.isdisjoint(wider := list(supernets(ip_network(address)))):
                found.update(map(prefix_key, wider))
        return found


@dataclass
class Placement:
    refused: dict[IPNetwork, str] = field(default_factory=dict)  # with the reason
    holes: dict[IPNetwork, list[IPAddress]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    contested: bool = False  # one of the host's routes has a say

    def pieces(self, prefixes: Iterable[IPNetwork]) -> dict[IPNetwork, IPNetwork]:
        """The routes that cover these prefixes, less their holes, each with its prefix."""
        found: dict[IPNetwork, IPNetwork] = {}
        for prefix in set(prefixes) - self.refused.keys():
            parts: list[Any] = [prefix]
            for hole in self.holes.get(prefix, ()):
                [around] = [part for part in parts if hole in part]
                parts.remove(around)
                parts += around.address_exclude(ip_network(hole))
            found |= dict.fromkeys(parts, prefix)
        return found


def supernets(prefix: IPNetwork) -> Iterator[IPNetwork]:
    """The prefix itself, and then ever wider ones."""
    return (prefix.supernet(bits) for bits in range(prefix.prefixlen + 1))


def place(wanted: Wanted, routes: Sequence[Route]) -> Placement:
    """The host's route to the same prefix wins, and so does its LAN over a part of it."""
    placed, prefixes = Placement(), wanted.routed | wanted.closed
    hosts = {route.network for route in routes}
    lans = [route.network for route in routes if route.is_lan]
    for prefix in prefixes:
        lan = next((lan for lan in lans if covers(lan, prefix)), None)
        if prefix in hosts:
            placed.refused[prefix] = "the host has its own route to this prefix"
        elif lan and prefix not in wanted.nodes:
            placed.refused[prefix] = f"it is a part of this host's LAN, {lan}"
        elif lan:
            # Were the LAN to win, any network that the host joins could draw the overlay out.
            placed.warnings.append(
                f"the overlay address {prefix.network_address} is also in this host's LAN, {lan}, "
                "where a host with that address is cut off"
            )
    placed.contested = bool(placed.refused or placed.warnings)
    for address, peer in wanted.neighbours.items():
        for prefix in supernets(ip_network(address)):
            if prefix in hosts:
                placed.contested |= prefix.prefixlen > 0 and any(address in x for x in prefixes)
                break
            if prefix in prefixes and prefix not in placed.refused:
                placed.holes.setdefault(prefix, []).append(address)
                placed.warnings.append(
                    f"{prefix} covers {address}, the underlay address of {shown(peer)}, "
                    "so that one address stays outside the tunnel"
                )
    placed.warnings.sort()
    return placed
