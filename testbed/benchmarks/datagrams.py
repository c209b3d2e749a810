"""Send numbered UDP datagrams, or receive them and report which arrived and which were damaged."""

import argparse
import hashlib
import json
import signal
import socket
import time

from udp_roles import run_role

_UDP_SEGMENT = 103
_QUIET = 0.35  # longer than the egress holds any packet


def datagram(number: int, size: int) -> bytes:
    """Every byte depends on the number and the size, so that a cut or a merge shows."""
    head = number.to_bytes(4)
    return head + hashlib.shake_128(head + size.to_bytes(2)).digest(size - 4)


def send(udp: socket.socket, options: argparse.Namespace) -> None:
    udp.connect((options.address, options.port))
    start, number, due = time.monotonic(), 0, 0.0
    while due < options.seconds:
        time.sleep(max(0.0, start + due - time.monotonic()))
        size = options.sizes[number // options.batch % len(options.sizes)]
        batch = b"".join(datagram(number + i, size) for i in range(options.batch))
        if options.batch > 1:
            udp.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, size)
        udp.send(batch)
        number += options.batch
        due += len(batch) * 8 / options.rate
    print(number)


def receive(udp: socket.socket, options: argparse.Namespace) -> None:
    """Report at the first quiet spell after SIGTERM."""
    ending: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: ending.append(number))
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    udp.bind((options.address, 0))
    udp.settimeout(_QUIET)
    print(udp.getsockname()[1], flush=True)
    intact, damaged = [], 0
    while True:
        try:
            data = udp.recv(65535)
        except TimeoutError:
            if ending:
                break
            continue
        number = int.from_bytes(data[:4])
        if len(data) >= 4 and data == datagram(number, len(data)):
            intact.append(number)
        else:
            damaged += 1
    print(json.dumps({"intact": intact, "damaged": damaged}))


def add_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("port", type=int)
    command.add_argument("--rate", type=float, required=True, help="bit/s of payload")
    command.add_argument("--seconds", type=float, required=True)
    command.add_argument("--sizes", type=int, nargs="+", default=[1200], help="taken in turn")
    command.add_argument("--batch", type=int, default=1, help="datagrams in one send, by UDP GSO")


if __name__ == "__main__":
    run_role(__doc__, receive, send, add_options)
