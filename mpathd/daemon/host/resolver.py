"""Looks up the host names in `remote`, without holding up the event loop or the daemon's exit.

The system's resolver may lie beyond the very link that waits for it: behind the exit, or on a dead
uplink. So if it fails or is slow, the name servers are asked directly, the way that the link goes.
"""

import asyncio
import re
import selectors
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from itertools import chain, zip_longest
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from mpathd.config.network import IPAddress
from mpathd.daemon.host import netlink
from mpathd.daemon.host.sockets import udp_socket

RESOLV_CONF = Path("/etc/resolv.conf")

# What systemd-resolved and NetworkManager's dnsmasq forward to.
_UPSTREAMS = (
    Path("/run/systemd/resolve/resolv.conf"),
    Path("/run/NetworkManager/no-stub-resolv.conf"),
)
_FAR_AWAY = ip_address("192.0.2.1"), ip_address("2001:db8::1")  # to find a default route by
_HEAD_START = 1.0  # of the system's resolver
_PATIENCE = 2.0
_OTHER_VERSION = 0.05  # the wait for its addresses, as in RFC 8305

Outcome = list[IPAddress] | str  # the addresses, best first, or why there are none


class Lookup(NamedTuple):
    name: str
    version: int | None = None
    device: str | None = None
    mark: int = 0


def nameservers(file: Path = RESOLV_CONF) -> list[tuple[Any, ...]]:
    """Their socket addresses, each with its family first."""
    found: list[tuple[Any, ...]] = []
    with suppress(OSError):
        for text in re.findall(rb"(?m)^nameserver\s+([^\s#;]+)", file.read_bytes()):
            with suppress(OSError):
                family, *_, address = socket.getaddrinfo(text, 53, flags=socket.AI_NUMERICHOST)[0]
                found.append((family, *address))
    return found


def resolve(lookup: Lookup) -> Outcome:
    """Blocks."""
    system: SimpleQueue[Outcome] = SimpleQueue()
    _in_background(lambda: system.put(_ask_system(lookup)))
    try:
        outcome = system.get(timeout=_HEAD_START)
    except Empty:
        return _usable(_ask_servers(lookup)) or system.get()
    return (_usable(_ask_servers(lookup)) or outcome) if isinstance(outcome, str) else outcome


def resolve_later(lookup: Lookup, take: Callable[[Outcome], None]) -> None:
    loop = asyncio.get_running_loop()

    def work() -> None:
        outcome = resolve(lookup)
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(take, outcome)

    _in_background(work)


def _in_background(work: Callable[[], None]) -> None:
    """Not in an executor, whose threads are waited for at exit."""
    threading.Thread(target=work, name="mpathd-resolver", daemon=True).start()


def _ask_system(lookup: Lookup) -> Outcome:
    family = netlink.FAMILIES[lookup.version] if lookup.version else socket.AF_UNSPEC
    try:
        found = socket.getaddrinfo(lookup.name, None, family, socket.SOCK_DGRAM)
    except OSError as error:
        return error.strerror or str(error)
    addresses = [ip_address(item[4][0]) for item in found]
    kind = "a link-local address" if addresses[0].is_link_local else "not one host"
    return _usable(addresses) or f"it stands for {addresses[0]}, which is {kind}"


def _usable(addresses: Iterable[IPAddress]) -> list[IPAddress]:
    """The IP versions take turns, so that a dead one holds up the other by one try at most."""
    by_version: dict[int, list[IPAddress]] = {}
    for x in dict.fromkeys(addresses):
        if not (x.is_unspecified or x.is_multicast or (x.version == 6 and x.is_link_local)):
            by_version.setdefault(x.version, []).append(x)
    return list(filter(None, chain(*zip_longest(*by_version.values()))))


def _servers(lookup: Lookup) -> set[tuple[Any, ...]]:
    """Those that the host knows, and the uplink's router, which is mostly one too."""
    listed = chain(*map(nameservers, (RESOLV_CONF, *_UPSTREAMS)))
    found = {server for server in listed if not ip_address(server[1]).is_loopback}
    for address in _FAR_AWAY:
        route = netlink.route_to(address, lookup.device, lookup.mark)
        if route and route.gateway:
            scope = (0, route.interface) if address.version == 6 else ()
            family = netlink.FAMILIES[address.version]
            found.add((family, str(ip_address(route.gateway)), 53, *scope))
    return found


def _ask_servers(lookup: Lookup) -> list[IPAddress]:
    # Most daemons never come here, and are spared the memory.
    import dns.exception
    import dns.message

    kinds = [kind for version, kind in ((6, "AAAA"), (4, "A")) if lookup.version in (None, version)]
    found: list[IPAddress] = []
    with ExitStack() as stack:
        waiting = stack.enter_context(selectors.DefaultSelector())
        for _, *server in _servers(lookup):
            for kind in kinds:
                with suppress(OSError, dns.exception.DNSException):
                    version, query = (
                        ip_address(server[0]).version,
                        dns.message.make_query(lookup.name, kind),
                    )
                    udp = stack.enter_context(udp_socket(version, lookup.device, lookup.mark))
                    udp.connect(tuple(server))
                    udp.send(query.to_wire())
                    waiting.register(udp, selectors.EVENT_READ, (udp, query))
        deadline = time.monotonic() + _PATIENCE
        while waiting.get_map() and (ready := waiting.select(deadline - time.monotonic())):
            for udp, query in (key.data for key, _ in ready):
                waiting.unregister(udp)
                with suppress(OSError, dns.exception.DNSException):
                    response = dns.message.from_wire(udp.recv(4096))
                    if query.is_response(response) and isinstance(
                        response, dns.message.QueryMessage
                    ):
                        records = response.resolve_chaining().answer or ()
                        found += [ip_address(record.to_text()) for record in records]
            if found:
                deadline = min(deadline, time.monotonic() + _OTHER_VERSION)
    return found
