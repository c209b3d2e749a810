"""Send UDP datagrams cheaply, in batches that the kernel cuts up, or count those that arrive."""

import argparse
import signal
import socket
import struct
import time

from udp_roles import run_role

PORT = 5301
_UDP_SEGMENT = 103
_SO_MEMINFO = 55


def send(udp: socket.socket, options: argparse.Namespace) -> None:
    """Print how many datagrams were sent."""
    udp.connect((options.address, PORT))
    udp.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, options.size)
    # At most a millisecond's worth, so that a slow link is offered an even load.
    count = max(1, int(min(64, 65000 / options.size, options.rate / 8000 / options.size)))
    batch = bytes(count * options.size)
    start, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < options.seconds:
        if (early := sent * options.size * 8 / options.rate - elapsed) > 0:
            time.sleep(early)
        udp.send(batch)
        sent += count
    print(sent)


def receive(udp: socket.socket, options: argparse.Namespace) -> None:
    """Print, at SIGTERM, how many datagrams reached the socket.

    Reading them as they come would make this process the limit. The kernel counts those that
    find the socket full, and the few that it holds are read at the end.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    udp.bind((options.address, PORT))
    udp.setblocking(False)
    print("ready", flush=True)
    signal.sigwait([signal.SIGTERM])
    arrived = struct.unpack("9I", udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
    try:
        while udp.recv(1):
            arrived += 1
    except BlockingIOError:
        print(arrived)


def add_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seconds", type=float, required=True)
    command.add_argument("--size", type=int, default=1200, help="bytes of payload")
    command.add_argument("--rate", type=float, default=float("inf"), help="bit/s of payload")


if __name__ == "__main__":
    run_role(__doc__, receive, send, add_options)
