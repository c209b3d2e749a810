"""Policy routing for `exit_node`.

The exit's default route stands in a table of its own. Two rules send there all that the main table
has no narrower route for, except the daemon's own datagrams. The routes go with the TUN, so rules
that a killed daemon has left behind change nothing, and the next start removes them.
"""

import errno
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from pyroute2 import AsyncIPRoute, NetlinkError

from mpathd.config.network import IPInterface, IPNetwork
from mpathd.daemon.host import netlink
from mpathd.daemon.host.kernel import PROTOCOL

FIRST_PRIORITY = 32700  # after the administrator's rules, and before the main table's
_MAIN_TABLE = 254
_INVERT = 0x2


class ExitRoutes:
    def __init__(self, interface: str, port: int) -> None:
        self._interface = interface
        self._port = port
        self._table = PROTOCOL << 16 | port
        self._routes: set[IPNetwork] = set()

    async def __aenter__(self) -> Self:
        self._index = socket.if_nametoindex(self._interface)
        self._netlink = AsyncIPRoute()
        for version, port in await netlink.rule_ports(PROTOCOL):
            if port == self._port or _is_free(port):
                await self._remove_rules(version, port)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.set(set(), [])
        self._netlink.close()

    async def set(
        self, defaults: set[IPNetwork], addresses: Iterable[IPInterface]
    ) -> dict[IPNetwork, str]:
        """Use just these default routes, and mend what others removed. Returns any refusals."""
        for prefix in self._routes - defaults:
            await self._remove_rules(prefix.version, self._port)
            with suppress(NetlinkError):  # it went when the interface was set down
                await self._route("del", prefix)
        self._routes, refused = set(defaults), {}
        sources = {address.version: str(address.ip) for address in reversed(list(addresses))}
        for prefix in defaults:
            if prefix.version not in sources:
                refused[prefix] = f"`addresses` has no IPv{prefix.version} address to send from"
                continue
            try:
                await self._add_rules(prefix.version)
                await self._route("replace", prefix, prefsrc=sources[prefix.version])
            except NetlinkError as error:
                refused[prefix] = f"the kernel refused policy routing: {os.strerror(error.code)}"
        return refused

    async def _route(self, action: str, prefix: IPNetwork, **more: str) -> None:
        family, table = netlink.FAMILIES[prefix.version], self._table
        await self._netlink.route(
            action, family=family, dst=str(prefix), oif=self._index, proto=PROTOCOL, table=table,
            **more,
        )  # fmt: skip

    async def _add_rules(self, version: int) -> None:
        for rule in _rules(version, self._port):
            try:
                await self._netlink.rule("add", **rule)
            except NetlinkError as error:
                if error.code != errno.EEXIST:
                    raise

    async def _remove_rules(self, version: int, port: int) -> None:
        for rule in reversed(_rules(version, port)):
            with suppress(NetlinkError):  # someone else was quicker
                await self._netlink.rule("del", **rule)


def _rules(version: int, port: int) -> list[dict[str, Any]]:
    not_ours = {
        "family": netlink.FAMILIES[version],
        "flags": _INVERT,
        "iifname": "lo",
        "ip_proto": socket.IPPROTO_UDP,
        "sport_range": f"{port}:{port}",
        "protocol": PROTOCOL,
    }
    return [
        not_ours | {"priority": FIRST_PRIORITY, "table": _MAIN_TABLE, "suppress_prefixlen": 0},
        not_ours | {"priority": FIRST_PRIORITY + 1, "table": PROTOCOL << 16 | port},
    ]


def _is_free(port: int) -> bool:
    """If so, the daemon that made the port's rules is gone."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        try:
            udp.bind(("", port))
        except OSError:
            return False
    return True
