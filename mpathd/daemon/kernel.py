"""The kernel's side of the TUN: its addresses and routes, and news of the other interfaces.

Everything set here belongs to the TUN, so the kernel undoes it when the daemon ends in any way.
"""

import asyncio
import errno
import logging
import os
import socket
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_interface, ip_network
from pathlib import Path
from typing import Any, Self

from pyroute2 import AsyncIPRoute, NetlinkError

from mpathd.config.errors import RunError
from mpathd.config.network import IPInterface, IPNetwork
from mpathd.config.node import LinkConfig, NodeConfig

PROTOCOL = 77
# Worse than any usual metric, so a route to the same prefix that someone adds later wins at once.
METRIC = 1 << 20
QUEUE_PACKETS = 4096

_COALESCE = 0.05
_RETRY = 5.0
_MAIN_TABLE = 254
_IFF_UP = 0x1
_IFA_F_NODAD = 0x2
_RTM_NEWROUTE = 24
_RTA_OIF = 4
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # Links; IPv4 and IPv6 addresses and routes.
_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_SYSCTLS = Path("/proc/sys/net")

log = logging.getLogger(__name__)


class Kernel:
    """Keeps one interface's addresses and routes as they were last asked for."""

    def __init__(self, interface: str) -> None:
        self.interface = interface
        self.on_change: Callable[[], None] = lambda: None
        self._addresses: list[IPInterface] = []
        self._wanted: set[IPNetwork] = set()
        self._refused: dict[IPNetwork, str] = {}
        self._stale = True
        self._others_changed = False
        self._news = asyncio.Event()
        self._lock = asyncio.Lock()
        self._retry: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        self._index = socket.if_nametoindex(self.interface)
        # pyroute2 would queue and decode every event; here only the interface's index is read.
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._events.setblocking(False)
        self._events.bind((0, _GROUPS))
        self._netlink = AsyncIPRoute()
        asyncio.get_running_loop().add_reader(self._events, self._read_events)
        self._follower = asyncio.create_task(self._follow())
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
                self._loosen_filter()
                try:
                    await self._set_addresses(wanted, previous)
                except RunError:
                    await self._set_addresses(previous, wanted)
                    raise
                self._addresses = wanted
                await self._netlink.link(
                    "set", index=self._index, mtu=mtu, txqlen=QUEUE_PACKETS, state="up"
                )
                await self._reconcile()
            except NetlinkError as error:
                raise RunError(f"cannot set up {self.interface}: {_reason(error)}") from None

    async def set_routes(self, prefixes: set[IPNetwork]) -> dict[IPNetwork, str]:
        """Route just these prefixes into the interface; return the reason for each left out.

        Those are tried again as the host's routes change, and `on_change` tells of a new outcome.
        A call that has nothing new to do makes no system call.
        """
        async with self._lock:
            if self._stale or prefixes != self._wanted:
                self._wanted = set(prefixes)
                await self._reconcile()
            return dict(self._refused)

    def warnings(self, config: NodeConfig) -> list[str]:
        """The host's settings that would drop this node's traffic without a word."""
        found = []
        versions = {prefix.version for prefix in config.prefixes}
        for version, name in (4, "ipv4/ip_forward"), (6, "ipv6/conf/all/forwarding"):
            if version in versions and _sysctl(name) == 0:
                found.append(
                    f"IPv{version} forwarding is off, so hosts in `prefixes` are cut off; "
                    f"run `sysctl -w net.{name.replace('/', '.')}=1`"
                )
        if _filter(self.interface) == 1:
            found.append(
                "strict reverse-path filtering drops packets whose source is not routed through "
                f"{self.interface}; run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
            )
        for name, link in config.named_links().items():
            if _off_route(link) and any(_filter(other) == 1 for _, other in socket.if_nameindex()):
                found.append(
                    f"link {name}: the route to {link.remote} does not start at {link.local}, so "
                    "strict reverse-path filtering may drop what the neighbour sends; "
                    "run `sysctl -w net.ipv4.conf.all.rp_filter=2`"
                )
        return found

    def _loosen_filter(self) -> None:
        # The larger of "all" and the interface's value applies. Where both are 0, 2 would tighten.
        if _filter(self.interface) == 1:
            with suppress(OSError):
                (_SYSCTLS / "ipv4/conf" / self.interface / "rp_filter").write_text("2")

    async def _present_addresses(self) -> set[IPInterface]:
        return {
            ip_interface((item.get("IFA_ADDRESS"), item["prefixlen"]))
            async for item in await self._netlink.addr("dump")
            if item["index"] == self._index
        }

    async def _set_addresses(self, wanted: list[IPInterface], old: list[IPInterface]) -> None:
        for address in set(old) - set(wanted):
            with suppress(NetlinkError):  # It may have gone with its subnet's first address.
                await self._address("del", address)
        present = await self._present_addresses()
        for address in wanted:
            if address not in present:
                try:
                    await self._address("add", address)
                except NetlinkError as error:
                    reason = _reason(error)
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
            if link["flags"] & _IFF_UP:
                # Setting an interface down takes its IPv6 addresses as well as its routes.
                with suppress(RunError):  # The routes that need the address then say so.
                    await self._set_addresses(self._addresses, [])
                self._refused = await self._apply_routes()
            else:
                self._refused = dict.fromkeys(self._wanted, f"{self.interface} is down")
        except (NetlinkError, OSError) as error:
            self._refused = dict.fromkeys(self._wanted, self._try_later(error))

    async def _apply_routes(self) -> dict[IPNetwork, str]:
        sources = {address.version: str(address.ip) for address in reversed(self._addresses)}
        ours: dict[IPNetwork, str | None] = {}
        refused = {}
        async for route in await self._netlink.route("dump"):
            if (prefix := _destination(route)) is None:
                continue
            if route.get("RTA_OIF") != self._index:
                if prefix in self._wanted:
                    refused[prefix] = "the host has its own route to this prefix"
            elif route["proto"] == PROTOCOL:
                ours[prefix] = route.get("RTA_PREFSRC")
        wanted = self._wanted - refused.keys()
        for prefix in ours.keys() - wanted:
            with suppress(NetlinkError):  # Someone else was quicker.
                await self._route("del", prefix)
        for prefix in wanted:
            source = sources.get(prefix.version)
            if prefix not in ours or ours[prefix] != source:
                try:
                    action = "replace" if prefix in ours else "add"
                    await self._route(action, prefix, **({"prefsrc": source} if source else {}))
                except NetlinkError as error:
                    refused[prefix] = self._try_later(error)
        return refused

    async def _route(self, action: str, prefix: IPNetwork, **more: str) -> None:
        await self._netlink.route(
            action,
            family=_FAMILIES[prefix.version],
            dst=str(prefix),
            oif=self._index,
            proto=PROTOCOL,
            priority=METRIC,
            **more,
        )

    def _try_later(self, error: Exception) -> str:
        if self._retry is not None:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY, self._wake, False)
        return f"the kernel refused the route: {_reason(error)}"

    def _wake(self, others_changed: bool) -> None:
        self._stale = True
        self._others_changed |= others_changed
        self._news.set()

    def _read_events(self) -> None:
        for _ in range(256):
            try:
                data = self._events.recv(1 << 16)
            except BlockingIOError:
                return
            except OSError:  # ENOBUFS: events were lost, so anything may have changed.
                self._wake(True)
            else:
                for index in _interfaces(data):
                    self._wake(index != self._index)

    async def _follow(self) -> None:
        while True:
            await self._news.wait()
            await asyncio.sleep(_COALESCE)
            self._news.clear()
            changed, self._others_changed = self._others_changed, False
            try:
                before = self._refused
                async with self._lock:
                    if self._stale:
                        await self._reconcile()
                if changed or self._refused != before:
                    self.on_change()
            except Exception:
                log.exception("cannot follow a change of the host's network")


def _interfaces(data: bytes) -> Iterator[int]:
    """The interface that each netlink event is about, or 0 for a route that names none."""
    start = 0
    while start + 24 <= len(data):
        length, kind, index = struct.unpack_from("IH14xI", data, start)
        if kind >= _RTM_NEWROUTE:
            index, at = 0, start + 28
            while at + 8 <= min(start + length, len(data)):
                size, attribute, value = struct.unpack_from("HHI", data, at)
                index = value if attribute == _RTA_OIF else index
                at += max(4, (size + 3) & ~3)
        yield index
        start += max(16, (length + 3) & ~3)


def _destination(route: Any) -> IPNetwork | None:
    if route["table"] != _MAIN_TABLE or route["family"] not in _FAMILIES.values():
        return None
    anywhere = "0.0.0.0" if route["family"] == socket.AF_INET else "::"
    return ip_network((route.get("RTA_DST") or anywhere, route["dst_len"]), strict=False)


def _reason(error: Exception) -> str:
    return os.strerror(error.code) if isinstance(error, NetlinkError) else str(error)


def _sysctl(name: str) -> int | None:
    try:
        return int((_SYSCTLS / name).read_text())
    except (OSError, ValueError):
        return None


def _filter(interface: str) -> int:
    """The reverse-path filter in force: 0 none, 1 strict, 2 loose."""
    return max(_sysctl(f"ipv4/conf/{name}/rp_filter") or 0 for name in ("all", interface))


def _off_route(link: LinkConfig) -> bool:
    """Whether the host would reach an IPv4 neighbour from another address than `local`."""
    if link.local is None or link.local.version != 4:
        return False
    # Connecting a datagram socket looks the route up and sends nothing.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        if probe.connect_ex((str(link.remote), 9)) != 0:
            return False
        return bool(probe.getsockname()[0] != str(link.local))
