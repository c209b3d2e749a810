"""Reads rtnetlink's dumps and events, without decoding what is of no interest.

pyroute2 makes most changes. It takes about 50 µs to decode a message, which would stall the event
loop on a large routing table, and it gives up on a dump that a change interrupted.
"""

import asyncio
import errno
import os
import socket
import struct
import sys
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from ipaddress import ip_address, ip_interface, ip_network
from typing import NamedTuple, TypeVar

from pyroute2 import NetlinkError
from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_DUMP,
    NLM_F_DUMP_INTR,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
)
from pyroute2.netlink.rtnl import (
    RTM_DELROUTE,
    RTM_DELRULE,
    RTM_GETADDR,
    RTM_GETROUTE,
    RTM_GETRULE,
    RTM_NEWROUTE,
    RTM_NEWRULE,
    RTM_SETLINK,
)

from mpathd.config.network import IPAddress, IPInterface, IPNetwork

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
ROUTE_EVENTS = RTM_NEWROUTE, RTM_DELROUTE
MAIN_TABLE = 254
PROTOCOL = 77  # of mpathd's routes and rules
UNICAST, UNREACHABLE, THROW = 1, 7, 9  # kinds of route

_SOL_NETLINK, _GET_STRICT_CHK = 270, 12
_RTM_F_CLONED, _RTM_F_FIB_MATCH = 0x200, 0x2000
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_PREFSRC = 1, 4, 5, 6, 7
_RTA_TABLE, _RTA_MARK = 15, 16  # a rule's table and priority have the numbers of a route's
_IFA_ADDRESS = 1
_FRA_MARK, _FRA_SUPPRESS_LENGTH, _FRA_PROTOCOL = 10, 14, 21
_TO_TABLE, _INVERT = 1, 0x2
_IFLA_AF_SPEC, _IFLA_INET_CONF = 26, 1
_LAN_PROTOCOLS = 2, 9, 16  # the kernel's, router advertisements and DHCP
_TRIES = 20
_BUFFER = 1 << 16

_HEADER = struct.Struct("=IHHII")  # struct nlmsghdr
_ATTRIBUTE = struct.Struct("=HH")  # struct rtattr
_ROUTE = struct.Struct("=BBxxBBxBI")  # struct rtmsg: family, length, table, protocol, kind, flags
_ADDRESS = struct.Struct("=BBxxI")  # struct ifaddrmsg: family, length and interface

T = TypeVar("T")

PrefixKey = tuple[bytes, int]  # a prefix's packed address and its length: quick to make and hash


class Route(NamedTuple):
    prefix: PrefixKey
    interface: int  # 0 if it has none, or several
    protocol: int
    source: str | None
    kind: int
    metric: int
    table: int
    gateway: bytes | None
    message: bytes

    @property
    def network(self) -> IPNetwork:
        return ip_network(self.prefix, strict=False)

    @property
    def is_lan(self) -> bool:
        """Whether it leads to the subnet of an interface."""
        direct = self.interface and not self.gateway and self.kind == UNICAST
        return bool(direct and self.prefix[1] and self.protocol in _LAN_PROTOCOLS)


class Rule(NamedTuple):
    priority: int
    table: int
    protocol: int
    message: bytes


def prefix_key(prefix: IPNetwork) -> PrefixKey:
    return prefix.network_address.packed, prefix.prefixlen


def open_socket(groups: int = 0, protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    netlink.setblocking(False)
    netlink.bind((0, groups))
    return netlink


def messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The type, flags and body of each message in a datagram."""
    start = 0
    while start + _HEADER.size <= len(data):
        length, kind, flags, _, _ = _HEADER.unpack_from(data, start)
        yield kind, flags, data[start + _HEADER.size : start + length]
        start += max(_HEADER.size, _aligned(length))


def interface_of(body: bytes) -> int:
    """The interface that a message about a link or an address names."""
    return int(_ADDRESS.unpack_from(body)[2])


def events(listener: socket.socket) -> Iterator[tuple[int, bytes] | None]:
    """The type and body of those that wait. None says that some were lost."""
    for _ in range(256):
        try:
            data = listener.recv(_BUFFER)
        except BlockingIOError:
            return
        except OSError:  # ENOBUFS
            yield None
        else:
            yield from ((kind, body) for kind, _, body in messages(data))


def parse_route(body: bytes) -> Route | None:
    """None for a cached path MTU or redirect, which is no route."""
    family, length, table, protocol, kind, flags = _ROUTE.unpack_from(body)
    if flags & _RTM_F_CLONED or family not in FAMILIES.values():
        return None
    found = _attributes(body, _ROUTE.size)
    return Route(
        (found.get(_RTA_DST) or bytes(4 if family == socket.AF_INET else 16), length),
        _number(found, _RTA_OIF),
        protocol,
        str(ip_address(found[_RTA_PREFSRC])) if _RTA_PREFSRC in found else None,
        kind,
        _number(found, _RTA_PRIORITY),
        _number(found, _RTA_TABLE) or table,
        found.get(_RTA_GATEWAY),
        body,
    )


async def routes(keep: Callable[[Route], bool], table: int = MAIN_TABLE) -> list[Route]:
    """Those of one table; or with 0, mpathd's own in any."""

    def parse(body: bytes) -> Route | None:
        route = parse_route(body)
        chosen = route and (route.table == table if table else route.protocol == PROTOCOL)
        return route if route and chosen and keep(route) else None

    found = []
    for family in FAMILIES.values():
        request = _ROUTE.pack(family, 0, 0, 0 if table else PROTOCOL, 0, 0)
        request += _attribute(_RTA_TABLE, table)
        # A kernel that lacks the family answers with the routes of all the others.
        found += await _dump(RTM_GETROUTE, request, parse, family)
    return found


def route_to(address: IPAddress, device: str | None = None, mark: int = 0) -> Route | None:
    """The route that a socket with this device and mark would take, if there is one."""
    family = FAMILIES[address.version]
    request = _ROUTE.pack(family, address.max_prefixlen, 0, 0, 0, _RTM_F_FIB_MATCH)
    request += _attribute(_RTA_DST, address.packed) + _attribute(_RTA_MARK, mark)
    try:
        request += _attribute(_RTA_OIF, socket.if_nametoindex(device) if device else 0)
        return parse_route(_ask(RTM_GETROUTE, request))
    except OSError:
        return None


def delete(entry: Route | Rule) -> None:
    """Of equal rules, the first goes."""
    try:
        _ask(RTM_DELROUTE if isinstance(entry, Route) else RTM_DELRULE, entry.message)
    except OSError as error:
        if error.errno not in (errno.ESRCH, errno.ENOENT, errno.ENODEV):  # someone was quicker
            raise


def add_rule(
    version: int, priority: int, table: int, *, least: int = 0, unless_mark: int = 0
) -> None:
    """Look up `table`, but take only routes of `least` bits or more. An equal rule may exist."""
    request = _ROUTE.pack(FAMILIES[version], 0, 0, 0, _TO_TABLE, _INVERT if unless_mark else 0)
    request += _attribute(_RTA_PRIORITY, priority) + _attribute(_RTA_TABLE, table)
    request += _attribute(_FRA_PROTOCOL, bytes([PROTOCOL])) + _attribute(_FRA_MARK, unless_mark)
    if least:
        request += _attribute(_FRA_SUPPRESS_LENGTH, least - 1)
    _ask(RTM_NEWRULE, request)


def set_ipv4_conf(interface: int, setting: int, value: int) -> None:
    """As a sysctl in net.ipv4.conf does, by its number in linux/ip.h."""
    inner = _attribute(socket.AF_INET, _attribute(_IFLA_INET_CONF, _attribute(setting, value)))
    _ask(RTM_SETLINK, struct.pack("=4xi8x", interface) + _attribute(_IFLA_AF_SPEC, inner))


async def addresses(interface: int) -> set[IPInterface]:
    def parse(body: bytes) -> IPInterface | None:
        _, length, index = _ADDRESS.unpack_from(body)
        if index != interface:
            return None
        return ip_interface((_attributes(body, _ADDRESS.size)[_IFA_ADDRESS], length))

    found = set()
    for family in FAMILIES.values():
        found.update(await _dump(RTM_GETADDR, _ADDRESS.pack(family, 0, interface), parse, family))
    return found


async def rules(version: int) -> list[Rule]:
    """In the order in which they apply."""

    def parse(body: bytes) -> Rule:
        found = _attributes(body, _ROUTE.size)  # struct fib_rule_hdr is as long
        numbers = (_number(found, kind) for kind in (_RTA_PRIORITY, _RTA_TABLE, _FRA_PROTOCOL))
        return Rule._make((*numbers, body))

    family = FAMILIES[version]
    with suppress(OSError):  # the kernel has no policy routing for this family
        return await _dump(RTM_GETRULE, _ROUTE.pack(family, 0, 0, 0, 0, 0), parse, family)
    return []


def _ask(kind: int, request: bytes) -> bytes:
    """The kernel has replied by the time that `send` returns, so this never waits."""
    with open_socket() as netlink:
        size = _HEADER.size + len(request)
        netlink.send(_HEADER.pack(size, kind, NLM_F_REQUEST | NLM_F_ACK, 1, 0) + request)
        reply, _, body = next(messages(netlink.recv(_BUFFER)))
    if reply == NLMSG_ERROR and (code := -struct.unpack_from("=i", body)[0]):
        raise OSError(code, os.strerror(code))
    return body


async def _dump(
    kind: int, request: bytes, parse: Callable[[bytes], T | None], family: int
) -> list[T]:
    """A dump that a change interrupted may have left entries out, so it is repeated."""
    for _ in range(_TRIES):
        found, interrupted = [], False
        async with aclosing(_replies(kind, request)) as replies:
            async for flags, body in replies:
                interrupted |= bool(flags & NLM_F_DUMP_INTR)
                if body and body[0] == family and (item := parse(body)):
                    found.append(item)
        if not interrupted:
            return found
    raise OSError(errno.EAGAIN, "the host's addresses or routes keep changing")


async def _replies(kind: int, request: bytes) -> AsyncGenerator[tuple[int, bytes], None]:
    """The flags and body of each reply. The last, which ends the dump, has no body."""
    with open_socket() as netlink:
        # With this the kernel applies the request's filter. Before Linux 4.20, only `parse` does.
        with suppress(OSError):
            netlink.setsockopt(_SOL_NETLINK, _GET_STRICT_CHK, 1)
        size = _HEADER.size + len(request)
        netlink.send(_HEADER.pack(size, kind, NLM_F_REQUEST | NLM_F_DUMP, 1, 0) + request)
        while True:
            data = await asyncio.get_running_loop().sock_recv(netlink, _BUFFER)
            for reply, flags, body in messages(data):
                if reply not in (NLMSG_DONE, NLMSG_ERROR):
                    yield flags, body
                    continue
                code = -struct.unpack_from("=i", body)[0]
                if code not in (0, errno.ENOENT):  # a table exists only once it has had a route
                    raise OSError(code, os.strerror(code))
                yield flags, b""
                return
            await asyncio.sleep(0)  # the next part is always ready, so nothing else would run


def _attributes(body: bytes, start: int) -> dict[int, bytes]:
    found = {}
    while start + _ATTRIBUTE.size <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, start)
        found[kind] = body[start + _ATTRIBUTE.size : start + length]
        start += max(_ATTRIBUTE.size, _aligned(length))
    return found


def _number(attributes: dict[int, bytes], kind: int) -> int:
    return int.from_bytes(attributes.get(kind, b""), sys.byteorder)


def _attribute(kind: int, value: bytes | int) -> bytes:
    data = struct.pack("=I", value) if isinstance(value, int) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def reason(error: Exception) -> str:
    if isinstance(error, NetlinkError):
        return os.strerror(error.code)
    return getattr(error, "strerror", None) or str(error)
