"""Reads rtnetlink's dumps and events, without decoding what is of no interest.

pyroute2 makes the changes. It takes about 50 µs to decode a message, which would stall the event
loop on a large routing table, and it gives up on a dump that a change interrupted.
"""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from ipaddress import ip_address, ip_interface
from typing import NamedTuple, TypeVar

from pyroute2.netlink import NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETADDR, RTM_GETROUTE, RTM_GETRULE, RTM_NEWROUTE

from mpathd.config.network import IPInterface, IPNetwork

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
ROUTE_EVENTS = RTM_NEWROUTE, RTM_DELROUTE

_SOL_NETLINK, _GET_STRICT_CHK = 270, 12
_MAIN_TABLE = 254
_RTM_F_CLONED = 0x200
_RTA_DST, _RTA_OIF, _RTA_PREFSRC = 1, 4, 7
_IFA_ADDRESS = 1
_FRA_PROTOCOL, _FRA_SPORT_RANGE = 21, 23
_TRIES = 20
_BUFFER = 1 << 16

_HEADER = struct.Struct("=IHHII")  # struct nlmsghdr
_ATTRIBUTE = struct.Struct("=HH")  # struct rtattr
_ROUTE = struct.Struct("=BBxxBBxxI")  # struct rtmsg: family, length, table, protocol and flags
_ADDRESS = struct.Struct("=BBxxI")  # struct ifaddrmsg: family, length and interface

T = TypeVar("T")

PrefixKey = tuple[bytes, int]  # a prefix's packed address and its length: quick to make and hash


class Route(NamedTuple):
    prefix: PrefixKey
    interface: int  # 0 if it has none, or several
    protocol: int
    source: str | None


def prefix_key(prefix: IPNetwork) -> PrefixKey:
    return prefix.network_address.packed, prefix.prefixlen


def open_socket(groups: int = 0) -> socket.socket:
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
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


def route_interface(body: bytes) -> int:
    """The interface of a route in any table; 0 if it has none, or several."""
    return int(struct.unpack("=I", _attributes(body, _ROUTE.size).get(_RTA_OIF, bytes(4)))[0])


def main_route(body: bytes) -> Route | None:
    """None for another table's route, and for a cached path MTU or redirect, which is no route."""
    family, length, table, protocol, flags = _ROUTE.unpack_from(body)
    if table != _MAIN_TABLE or flags & _RTM_F_CLONED or family not in FAMILIES.values():
        return None
    found = _attributes(body, _ROUTE.size)
    destination = found.get(_RTA_DST) or bytes(4 if family == socket.AF_INET else 16)
    (interface,) = struct.unpack("=I", found.get(_RTA_OIF, bytes(4)))
    source = str(ip_address(found[_RTA_PREFSRC])) if _RTA_PREFSRC in found else None
    return Route((destination, length), interface, protocol, source)


async def main_routes(keep: Callable[[Route], bool]) -> list[Route]:
    def parse(body: bytes) -> Route | None:
        route = main_route(body)
        return route if route and keep(route) else None

    found = []
    for family in FAMILIES.values():
        request = _ROUTE.pack(family, 0, _MAIN_TABLE, 0, 0)
        # A kernel that lacks the family answers with the routes of all the others.
        found += await _dump(RTM_GETROUTE, request, parse, family)
    return found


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


async def rule_ports(protocol: int) -> set[tuple[int, int]]:
    """The IP version and the source port of each rule that has one, and is of this protocol."""

    def parse(body: bytes) -> int | None:
        found = _attributes(body, _ROUTE.size)  # struct fib_rule_hdr is as long
        if found.get(_FRA_PROTOCOL) != bytes([protocol]) or _FRA_SPORT_RANGE not in found:
            return None
        return int(struct.unpack_from("=H", found[_FRA_SPORT_RANGE])[0])

    ports = set()
    for version, family in FAMILIES.items():
        with suppress(OSError):  # the kernel has no policy routing for this family
            found = await _dump(RTM_GETRULE, _ROUTE.pack(family, 0, 0, 0, 0), parse, family)
            ports |= {(version, port) for port in found}
    return ports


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


def _aligned(length: int) -> int:
    return (length + 3) & ~3
