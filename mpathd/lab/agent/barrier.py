"""How the nodes agree on a start, whatever their clocks say.

The scenario's first node leads. The others connect to it through the overlay, it measures each
one's clock against its own, and once all have come it tells each the start on that one's clock.
"""

import json
import socket
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any, NamedTuple

from mpathd.config.errors import RunError, shown

PORT = 9999  # just below the flows' ports
_EXCHANGES = 8
_NOTICE = 1.0  # from the last arrival to the start, besides the round trips
_RETRY = 0.2
_LONGEST_LINE = 4096


class Start(NamedTuple):
    time: float  # on this host's clock
    run: float  # on the leader's, which names the run
    offset: float  # how far this clock is ahead of the leader's
    error: float  # the offset's bound: half of the shortest round trip


class _Line:
    def __init__(self, connection: socket.socket, timeout: float, stack: ExitStack) -> None:
        self._socket = stack.enter_context(connection)
        connection.settimeout(timeout)
        connection.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
        self._file = stack.enter_context(connection.makefile("rb"))

    def send(self, message: object) -> None:
        self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self) -> Any:
        try:
            return json.loads(self._file.readline(_LONGEST_LINE))
        except ValueError:
            raise RunError("another node gave up before the start; see its message") from None


def lead(address: tuple[str, int], others: Collection[str], digest: str, patience: float) -> Start:
    deadline = time.monotonic() + patience
    arrived: dict[str, tuple[_Line, float, float]] = {}
    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(address, backlog=len(others)))
        while missing := [node for node in others if node not in arrived]:
            left = max(0.001, deadline - time.monotonic())
            server.settimeout(left)
            try:
                line = _Line(server.accept()[0], left, stack)
                match line.receive():
                    case [str(node), theirs] if node in missing and theirs == digest:
                        arrived[node] = line, *_measure(line)
                    case hello:
                        raise RunError(f"a node has another scenario or version: {shown(hello)}")
            except TimeoutError:
                names = ", ".join(map(shown, missing))
                raise RunError(f"{names} did not join the run in {patience:g} s") from None
        start = time.time() + _NOTICE + 4 * max(error for _, _, error in arrived.values())
        for line, offset, error in arrived.values():
            line.send(Start(start + offset, start, offset, error))
    return Start(start, start, 0.0, 0.0)


def _measure(line: _Line) -> tuple[float, float]:
    """The other clock's offset, and its bound."""
    trials = []
    for _ in range(_EXCHANGES):
        sent = time.time()
        line.send("time")
        theirs = line.receive()
        half = (time.time() - sent) / 2
        trials.append((half, theirs - sent - half))
    error, offset = min(trials)
    return offset, error


def follow(
    address: tuple[str, int],
    node: str,
    digest: str,
    patience: float,
    clock: Callable[[], float] = time.time,
) -> Start:
    deadline = time.monotonic() + patience
    while True:
        try:
            connection = socket.create_connection(address, max(_RETRY, deadline - time.monotonic()))
            break
        except OSError as error:
            if time.monotonic() > deadline:
                where = f"{address[0]} port {address[1]}"
                raise RunError(f"the first node did not answer at {where}: {error}") from None
            time.sleep(_RETRY)
    with ExitStack() as stack:
        line = _Line(connection, patience + _NOTICE, stack)
        line.send([node, digest])
        while (message := line.receive()) == "time":
            line.send(clock())
    return Start(*message)
