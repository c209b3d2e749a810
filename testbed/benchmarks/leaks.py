"""Counts packets that leave outside the tunnel. As a program, it sends those that might."""

import json
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rig import Node

PORT = 9
_GAP = 0.005  # between addresses


def watch(router: "Node", addresses: Sequence[str]) -> Callable[..., int]:
    """Returns a function that counts what has reached the router for some of them, or for all."""
    rules = "".join(
        f"ip{'6' * (':' in address)} daddr {address} udp dport {PORT} "
        f'counter drop comment "{address}"; '
        for address in addresses
    )
    chain = f"type filter hook prerouting priority -300; {rules}"
    router.run("nft", f"table inet watch {{ chain leaks {{ {chain} }}; }}")

    def count(*chosen: str) -> int:
        listing = json.loads(router.run("nft", "-j", "list", "table", "inet", "watch").stdout)
        return sum(
            part["counter"]["packets"]
            for item in listing["nftables"]
            if "rule" in item and item["rule"]["comment"] in (chosen or addresses)
            for part in item["rule"]["expr"]
            if "counter" in part
        )

    return count


def keep_sending(node: "Node", addresses: Sequence[str]) -> None:
    sender = node.start(sys.executable, "-S", __file__, *addresses)
    assert sender.stdout
    sender.stdout.readline()


def _send(addresses: Sequence[str]) -> None:
    """By new sockets, and by old ones, which keep the source address that they first had."""

    def new(address: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        udp = socket.socket(family, socket.SOCK_DGRAM)
        with suppress(OSError):
            udp.connect((address, PORT))
        return udp

    old = {address: new(address) for address in addresses}
    print(flush=True)
    while True:
        for address in addresses:
            with new(address) as fresh:
                for udp in old[address], fresh:
                    with suppress(OSError):
                        udp.sendto(b"secret", (address, PORT))
            time.sleep(_GAP)


if __name__ == "__main__":
    _send(sys.argv[1:])
