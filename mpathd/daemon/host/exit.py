"""Policy routing for `exit_node`.

Two rules send all that the main table has no narrow route for, unless it has the mark, to a table
of the daemon's own. There the exit's routes stand in front of an unreachable one. Only the exit's
routes go with the TUN, so the rest keeps traffic in while the daemon is dead.
"""

import asyncio
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ipaddress import ip_network
from typing import NamedTuple, Self

from pyroute2 import AsyncIPRoute, NetlinkError

from mpathd.config.errors import RunError
from mpathd.config.network import IPAddress, IPNetwork
from mpathd.daemon.host import firewall, leftovers, netlink, sysctls
from mpathd.daemon.host.netlink import MAIN_TABLE, PROTOCOL, THROW, UNICAST, UNREACHABLE

# Last before the main table's. The kernel puts a rule that has no priority ahead of the others.
PRIORITY = 32765

_WIDEST_LAN = {4: 8, 6: 7}  # a wider route of the host's is one more default route
_EVERYWHERE = ip_network("0.0.0.0/0"), ip_network("::/0")
_MULTICAST = ip_network("224.0.0.0/3")  # with broadcast; IPv6 has its own in the local table
_METRICS = {UNICAST: 1, THROW: 1, UNREACHABLE: 2}
_GROUPS = 0x1 | 0x40 | 0x80 | 0x400 | 0x40000  # Links; IPv4 and IPv6 routes and rules.
_RETRY = 5.0


class Exit(NamedTuple):
    prefixes: frozenset[IPNetwork]  # what the exit offers, while it is reachable
    addresses: Sequence[IPAddress]  # this node's
    lans: Sequence[IPNetwork]  # its `prefixes`
    resolvers: Sequence[IPAddress] | None  # as in `firewall.Policy`
    closed: bool


class ExitRoutes:
    def __init__(self, interface: str, port: int) -> None:
        self.on_damage: Callable[[], None] = lambda: None  # `set` is then to be called again
        self.failure: str | None = None
        self._interface = interface
        self._port = port
        self._table = leftovers.exit_table(port)
        self._watch: firewall.Watch | None = None
        self._policy: firewall.Policy | None = None
        self._retry: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        self._index = socket.if_nametoindex(self._interface)
        self._netlink = AsyncIPRoute()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stop_watching()
        self._netlink.close()

    async def check(self, addresses: Sequence[IPAddress]) -> None:
        """Raises RunError, having changed nothing, if this daemon cannot take an exit."""
        if self._watch:
            return
        for port, found in (await leftovers.find()).items():
            if found.exit and port != self._port and leftovers.runs(port):
                raise RunError(f"exit_node: the daemon on UDP port {port} has this host's exit")
        policy = firewall.Policy(self._interface, addresses, [], addresses, [], [])
        await firewall.nft(firewall.script(policy), "--check")

    async def clear(self) -> None:
        """Undo `set`, this daemon's or that of an earlier one on its port."""
        self._stop_watching()
        self.failure = None
        await leftovers.lift_exit(self._port, self._policy.switched if self._policy else ())
        self._policy = None

    async def set(self, wanted: Exit) -> dict[IPNetwork, str]:
        """Make it so, whatever others have removed. Returns why any prefix is not routed."""
        if self._watch is None:
            self._watch = firewall.Watch(self.on_damage)
            self._events = netlink.open_socket(_GROUPS)
            asyncio.get_running_loop().add_reader(self._events, self._read_events)
        self.failure = None
        refused = {
            prefix: f"`addresses` has no IPv{prefix.version} address to send from"
            for prefix in wanted.prefixes
            if all(address.version != prefix.version for address in wanted.addresses)
        }
        routed = wanted.prefixes - refused.keys()
        versions = (4, 6) if sysctls.has_ipv6() else (4,)
        # The routes come first, as `leftovers` finds the rest by them, and marks before the rules.
        for version in versions:
            with self._reporting(version):
                await self._set_routes(version, wanted, routed, refused)
        if self._policy is None:
            await self._set_firewall(wanted)
        for version in versions:
            with self._reporting(version):
                await self._set_rules(version)
        await self._set_firewall(wanted)
        return refused

    @contextmanager
    def _reporting(self, version: int) -> Iterator[None]:
        try:
            yield
        except (NetlinkError, OSError) as error:
            why = netlink.reason(error)
            self._fail(f"the kernel refused policy routing for IPv{version}: {why}")

    async def _set_firewall(self, wanted: Exit) -> None:
        assert self._watch
        old = self._policy
        dialled = old.dialled if old else firewall.udp_clients()
        switched = {*(old.switched if old else await firewall.switched()), *sysctls.heed_marks()}
        self._policy = firewall.Policy(
            self._interface,
            wanted.addresses,
            wanted.lans,
            wanted.resolvers,
            dialled,
            sorted(switched),
        )
        if self._watch.damaged() or self._policy != old:
            try:
                await firewall.nft(firewall.script(self._policy))
            except RunError as error:
                self._policy = self._policy._replace(interface="")  # so that it is tried again
                self._fail(str(error))

    async def _set_routes(
        self,
        version: int,
        wanted: Exit,
        routed: frozenset[IPNetwork],
        refused: dict[IPNetwork, str],
    ) -> None:
        source = next((str(x) for x in wanted.addresses if x.version == version), None)
        closed = _EVERYWHERE if wanted.closed else ()
        entries: list[tuple[IPNetwork, int, str | None]] = [
            *((prefix, UNREACHABLE, None) for prefix in closed),
            (_MULTICAST, THROW, None),
            *((prefix, UNICAST, source) for prefix in routed),
        ]
        found = await netlink.routes(lambda route: True, self._table)
        present = {(x.network, x.kind, x.source): x for x in found if x.network.version == version}
        for entry in entries:
            prefix, kind, prefsrc = entry
            if present.pop(entry, None) is not None or prefix.version != version:
                continue
            more = {"oif": self._index, "prefsrc": prefsrc} if kind == UNICAST else {}
            try:
                await self._netlink.route(
                    "replace", family=netlink.FAMILIES[version], dst=str(prefix), type=kind,
                    table=self._table, priority=_METRICS[kind], proto=PROTOCOL, **more,
                )  # fmt: skip
            except NetlinkError as error:
                if kind != UNICAST:
                    raise
                refused[prefix] = f"the kernel refused the route: {netlink.reason(error)}"
                self._try_later()
        for route in present.values():
            if not (route.kind == UNICAST and route.network in routed):  # else it was replaced
                netlink.delete(route)

    async def _set_rules(self, version: int) -> None:
        """Rules of one priority apply in the order of their making, so both are made anew."""
        rules = [rule for rule in await netlink.rules(version) if rule.priority <= PRIORITY]
        ours = [rule for rule in rules if rule.protocol == PROTOCOL]
        places = [(rule.priority, rule.table) for rule in ours]
        if ours == rules[-2:] and places == [(PRIORITY, MAIN_TABLE), (PRIORITY, self._table)]:
            return
        netlink.add_rule(version, PRIORITY, MAIN_TABLE, least=_WIDEST_LAN[version])
        netlink.add_rule(version, PRIORITY, self._table, unless_mark=firewall.MARK)
        for stale in reversed(ours):
            netlink.delete(stale)

    def _read_events(self) -> None:
        for event in netlink.events(self._events):
            route = event and event[0] in netlink.ROUTE_EVENTS and netlink.parse_route(event[1])
            if not route or route.table == self._table:
                self.on_damage()

    def _fail(self, text: str) -> None:
        self.failure = text
        self._try_later()

    def _try_later(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY, self.on_damage)

    def _stop_watching(self) -> None:
        if self._watch:
            self._watch.close()
            self._watch = None
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()
