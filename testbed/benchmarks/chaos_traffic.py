"""A hashed TCP transfer: `receive ADDRESS`, and `send ADDRESS PORT RATE` until SIGTERM.

Each end prints a line when it is ready, and at last the number of bytes and their SHA-256.
"""

import hashlib
import os
import signal
import socket
import sys
import time

BLOCK = 16384


def receive(address: str) -> None:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    digest, count = hashlib.sha256(), 0
    with socket.create_server((address, 0), family=family) as server:
        print(server.getsockname()[1], flush=True)
        with server.accept()[0] as connection:
            while data := connection.recv(1 << 16):
                digest.update(data)
                count += len(data)
    print(count, digest.hexdigest())


def send(address: str, port: int, rate: float) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    digest, count = hashlib.sha256(), 0
    with socket.create_connection((address, port)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        # Little is then left to send at the end, however slow the way.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, BLOCK)
        print("connected", flush=True)
        while signal.SIGTERM not in signal.sigpending():
            due = time.monotonic() + 8 * BLOCK / rate
            data = os.urandom(BLOCK)
            connection.sendall(data)
            digest.update(data)
            count += BLOCK
            time.sleep(max(0.0, due - time.monotonic()))
    print(count, digest.hexdigest())


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["receive", address]:
            receive(address)
        case ["send", address, port, rate]:
            send(address, int(port), float(rate))
        case _:
            sys.exit(__doc__)
