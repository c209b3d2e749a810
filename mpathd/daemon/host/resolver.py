"""Host names, looked up without holding up the event loop or the daemon's exit."""

import asyncio
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

from mpathd.config.network import IPAddress

_FAMILIES = {None: socket.AF_UNSPEC, 4: socket.AF_INET, 6: socket.AF_INET6}


def resolve(name: str, version: int | None) -> list[IPAddress] | str:
    """The name's addresses, best first, or why it has none. Blocks."""
    try:
        found = socket.getaddrinfo(name, None, _FAMILIES[version], socket.SOCK_DGRAM)
    except OSError as error:
        return error.strerror or str(error)
    addresses = dict.fromkeys(ip_address(item[4][0]) for item in found)
    usable = [x for x in addresses if not (x.is_unspecified or x.is_multicast)]
    return usable or "it names no single host"


def resolve_later(
    name: str, version: int | None, take: Callable[[list[IPAddress] | str], None]
) -> None:
    """Not in the loop's executor, whose threads are waited for at exit."""
    loop = asyncio.get_running_loop()

    def work() -> None:
        outcome = resolve(name, version)
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(take, outcome)

    threading.Thread(target=work, name="mpathd-resolver", daemon=True).start()
