"""Delivery to one neighbour: the newest row of each destination is sent until acknowledged."""

import json
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mpathd.routing.vector.messages import MAX_BYTES, Row

ACK_DELAY = 0.05  # long enough to ride on the next step's announcement
FIRST_RETRY = 0.25
LAST_RETRY = 4.0
WINDOW = 128  # unacknowledged messages
ACKS_PER_MESSAGE = 32


class Peer:
    def __init__(self, numbers: Iterator[int]) -> None:
        self._numbers = numbers
        self._epoch = next(numbers)
        self.heard_epoch = -1
        # Older messages are refused: they could revive a withdrawal that we no longer hold.
        self.floor = 0
        self.users: set[str] = set()  # destinations with a share on this link
        self._pending: OrderedDict[str, None] = OrderedDict()
        self._unacked: dict[int, tuple[float, list[str]]] = {}
        self._latest: dict[str, int] = {}
        self._retry = FIRST_RETRY
        self._acks: list[int] = []
        self._ack_at = math.inf

    def announce(self, dests: Iterable[str]) -> None:
        for dest in dests:
            self._pending[dest] = None

    def knows(self, dest: str) -> bool:
        """Whether the neighbour has acknowledged our newest row for `dest`."""
        return dest not in self._pending and dest not in self._latest

    def acknowledge(self, number: int, now: float) -> None:
        if len(self._acks) < 2 * WINDOW:
            self._acks.append(number)
        self._ack_at = min(self._ack_at, now + ACK_DELAY)

    def acknowledged(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if number in self._unacked:
                self._retire(number)
                self._retry = FIRST_RETRY

    def poll(self, now: float) -> float:
        """Queue again what seems lost. The deadline allows for a `flush` at the same time."""
        lost = [n for n, (sent, _) in self._unacked.items() if sent + self._retry <= now]
        for number in lost:
            self.announce(self._retire(number))
        if lost:
            self._retry = min(2 * self._retry, LAST_RETRY)
        oldest, _ = next(iter(self._unacked.values()), (now if self._pending else math.inf, None))
        return min(oldest + self._retry, self._ack_at if self._ack_at > now else math.inf)

    def flush(self, row_of: Callable[[str], Row], now: float) -> Iterator[Any]:
        while self._may_send() or self._ack_at <= now:
            number = next(self._numbers)
            acks, self._acks = self._acks[:ACKS_PER_MESSAGE], self._acks[ACKS_PER_MESSAGE:]
            if not self._acks:
                self._ack_at = math.inf
            rows: list[list[Any]] = []
            body = [self._epoch, number, acks, rows]
            size = len(json.dumps(body))
            while self._may_send():
                dest = next(iter(self._pending))
                row = list(row_of(dest))
                size += len(json.dumps(row)) + len(", ")
                if size >= MAX_BYTES and (rows or acks):
                    break
                rows.append(row)
                del self._pending[dest]
                self._latest[dest] = number
            if rows:
                self._unacked[number] = (now, [row[0] for row in rows])
            yield body

    def _may_send(self) -> bool:
        return bool(self._pending) and len(self._unacked) < WINDOW

    def _retire(self, number: int) -> list[str]:
        """Stop awaiting a message, and return the destinations that no later one has carried."""
        dests = [dest for dest in self._unacked.pop(number)[1] if self._latest.get(dest) == number]
        for dest in dests:
            del self._latest[dest]
        return dests
