"""The kernel's side of the TUN: its addresses and routes, and news of the other interfaces.

What belongs to the TUN goes when the daemon ends in any way. Behind each route stands one of the
kind `unreachable`, which stays, so that the prefix's traffic never takes the default route.
"""

import asyncio
import errno
import logging
import socket
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Self

from pyroute2 import AsyncIPRoute, NetlinkError

from mpathd.config.errors import RunError
from mpathd.config.network import IPInterface, IPNetwork
from mpathd.daemon.faults import Faults
from mpathd.daemon.host import netlink, sysctls
from mpathd.daemon.host.netlink import PROTOCOL
from mpathd.daemon.host.placement import Placement, Wanted, place

# Worse than any usual metric, so a route to the same prefix that someone adds later wins at once.
# An unreachable route has this plus its daemon's port.
METRIC = 1 << 20
QUEUE_PACKETS = 4096

_COALESCE = 0.05
_RETRY = 5.0
_IFF_UP = 0x1
_IFA_F_NODAD = 0x2
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # Links; IPv4 and IPv6 addresses and routes.
_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}

log = logging.getLogger(__name__)


class Kernel:
    """Keeps one interface's MTU, addresses and routes as they were last asked for."""

    def __init__(self, interface: str, faults: Faults | None = None, port: int = 0) -> None:
        self._faults = faults or Faults()
        self.interface = interface
        self.on_change: Callable[[], None] = lambda: None
        self._addresses: list[IPInterface] = []
        self._mtu = 0
        self._port = port
        self._wanted: Wanted | None = None  # until then, what a crash left behind stays
        self._wanted_keys: set[netlink.PrefixKey] = set()
        self._placed = Placement()
        self._stale = True
        self._others_changed = False
        self._news = asyncio.Event()
        self._lock = asyncio.Lock()
        self._retry: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        self._index = socket.if_nametoindex(self.interface)
        self._events = netlink.open_socket(_GROUPS)
        self._netlink = AsyncIPRoute()
        asyncio.get_running_loop().add_reader(self._events, self._read_events)
        self._follower = asyncio.create_task(self._faults.supervise("kernel", self._follow))
        return self

    async def __aexit__(self, *_: object) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()
        self._follower.cancel()
        await asyncio.wait([self._follower])
        if self._retry is not None:
            self._retry.cancel()
        self._netlink.close()

    async def configure(self, addresses: Iterable[IPInterface], mtu: int) -> None:
        """Bring the interface up with these addresses. A refused address changes none."""
        async with self._lock:
            previous, wanted = self._addresses, list(addresses)
            try:
                with suppress(NetlinkError):  # The host may have no IPv6.
                    await self._netlink.link("set", index=self._index, IFLA_AF_SPEC=_NO_LINK_LOCAL)
                sysctls.loosen_filter(self.interface)
                try:
                    await self._set_addresses(wanted, previous)
                except RunError:
                    await self._set_addresses(previous, wanted)
                    raise
                self._addresses, self._mtu = wanted, mtu
                await self._netlink.link(
                    "set", index=self._index, mtu=mtu, txqlen=QUEUE_PACKETS, state="up"
                )
                await self._reconcile()
            except (NetlinkError, OSError) as error:
                raise RunError(f"cannot set up {self.interface}: {netlink.reason(error)}") from None

    async def set_routes(self, wanted: Wanted) -> Placement:
        """What is left out is tried again as the host's routes change, and `on_change` tells.

        A call that has nothing new to do makes no system call.
        """
        async with self._lock:
            if self._stale or wanted != self._wanted:
                self._wanted, self._wanted_keys = wanted, wanted.keys()
                await self._reconcile()
            return self._placed

    async def _set_addresses(self, wanted: list[IPInterface], old: list[IPInterface]) -> None:
        for address in set(old) - set(wanted):
            with suppress(NetlinkError):  # It may have gone with its subnet's first address.
                await self._address("del", address)
        present = await netlink.addresses(self._index)
        for address in wanted:
            if address not in present:
                try:
                    await self._address("add", address)
                except NetlinkError as error:
                    reason = netlink.reason(error)
                    if address.version == 6 and error.code in (errno.EACCES, errno.EOPNOTSUPP):
                        reason = "IPv6 is off; see the sysctl net.ipv6.conf.default.disable_ipv6"
                    raise RunError(
                        f"addresses: cannot give {address} to {self.interface}: {reason}"
                    ) from None

    async def _address(self, action: str, address: IPInterface) -> None:
        await self._netlink.addr(
            action,
            index=self._index,
            address=str(address.ip),
            prefixlen=address.network.prefixlen,
            flags=_IFA_F_NODAD if address.version == 6 else 0,
        )

    async def _reconcile(self) -> None:
        self._stale = False
        try:
            (link,) = await self._netlink.link("get", index=self._index)
            if self._mtu and link.get("IFLA_MTU") != self._mtu:
                await self._restore_mtu(link.get("IFLA_MTU"))
            if link["flags"] & _IFF_UP:
                # Setting an interface down takes its IPv6 addresses as well as its routes.
                with suppress(RunError):  # The routes that need the address then say so.
                    await self._set_addresses(self._addresses, [])
            if self._wanted:
                self._placed = await self._apply_routes(self._wanted, link["flags"] & _IFF_UP)
        except (NetlinkError, OSError) as error:
            routed = self._wanted.routed if self._wanted else ()
            self._placed = Placement(refused=dict.fromkeys(routed, self._try_later(error)))
        except Exception:
            self._wake(ours=True)
            raise

    async def _restore_mtu(self, found: int) -> None:
        """Paths carry no more than `mtu`, and an MTU under 1,280 would turn IPv6 off."""
        await self._netlink.link("set", index=self._index, mtu=self._mtu)
        log.warning(
            "the MTU of %s was set to %d, and is %d again; change `mtu` in the node file instead",
            self.interface,
            found,
            self._mtu,
        )

    async def _apply_routes(self, wanted: Wanted, up: bool) -> Placement:
        sources = {address.version: str(address.ip) for address in reversed(self._addresses)}
        tunnelled, closed, hosts = {}, {}, []
        for route in await netlink.routes(self._concerns_us):
            if route.protocol == PROTOCOL and route.interface == self._index:
                tunnelled[route.network] = route
            elif route.protocol == PROTOCOL and route.kind == netlink.UNREACHABLE:
                if route.metric == METRIC + self._port:
                    closed[route.network] = route
            elif route.interface != self._index:
                hosts.append(route)
        placed = place(wanted, hosts)
        to_close, to_tunnel = placed.pieces(wanted.closed), placed.pieces(wanted.routed)
        if not up:
            to_tunnel = {}
            placed.refused |= dict.fromkeys(wanted.routed, f"{self.interface} is down")
        # Additions come first, so that a prefix is never without a route.
        changes: list[tuple[IPNetwork, str, IPNetwork, Mapping[str, object]]] = [
            (prefix, "replace", piece, {"type": "unreachable", "priority": METRIC + self._port})
            for piece, prefix in to_close.items()
            if piece not in closed
        ]
        for piece, prefix in to_tunnel.items():
            source, present = sources.get(piece.version), tunnelled.get(piece)
            if present is None or present.source != source:
                way = {"oif": self._index, "priority": METRIC, "prefsrc": source}
                changes.append((prefix, "replace" if present else "add", piece, way))
        for prefix, action, piece, more in changes:
            try:
                family = netlink.FAMILIES[piece.version]
                await self._netlink.route(
                    action, family=family, dst=str(piece), proto=PROTOCOL, **more
                )
            except NetlinkError as error:
                placed.refused[prefix] = self._try_later(error)
        for present_routes, kept in (tunnelled, to_tunnel), (closed, to_close):
            for piece in present_routes.keys() - kept.keys():
                netlink.delete(present_routes[piece])
                await asyncio.sleep(0)
        return placed

    def _concerns_us(self, route: netlink.Route) -> bool:
        ours = route.interface == self._index or route.protocol == PROTOCOL
        return ours or route.is_lan or route.prefix in self._wanted_keys

    def _try_later(self, error: Exception) -> str:
        if self._retry is not None:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY, self._wake, True)
        return f"the kernel refused the route: {netlink.reason(error)}"

    def _wake(self, ours: bool, others: bool = False) -> None:
        """Say whose state may have changed: the interface's and its routes', or other links'."""
        self._stale |= ours
        self._others_changed |= others
        self._news.set()

    def _read_events(self) -> None:
        for event in netlink.events(self._events):
            if event is None:  # anything may have changed
                self._wake(ours=True, others=True)
            else:
                self._take_event(*event)

    def _take_event(self, kind: int, body: bytes) -> None:
        if kind in netlink.ROUTE_EVENTS:
            if route := netlink.parse_route(body):
                own = route.interface == self._index or route.protocol == PROTOCOL
                main = route.table == netlink.MAIN_TABLE
                self._wake(ours=main and self._concerns_us(route), others=not own)
        else:
            own = netlink.interface_of(body) == self._index
            # A rival IPv4 route goes with its interface or address, and no event tells of that.
            self._wake(ours=own or self._placed.contested or self._lock.locked(), others=not own)

    async def _follow(self) -> None:
        while True:
            await self._news.wait()
            await asyncio.sleep(_COALESCE)
            self._news.clear()
            before = self._placed
            async with self._lock:
                if self._stale:
                    await self._reconcile()
            changed, self._others_changed = self._others_changed, False
            if changed or self._placed != before:
                self.on_change()
