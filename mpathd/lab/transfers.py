"""Transfers over real TCP: a connection each, whose first bytes say which transfer it is."""

import heapq
import math
import selectors
import socket
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpathd.config.flow import Flow
from mpathd.experiment.arrivals import Transfer
from mpathd.lab.sources import SINK, ZEROS, Opener, listen, open_sender, reset_on_close
from mpathd.wire.constants import INNER_MTU, TCP_PAYLOAD

POLL = 0.001  # while any transfer is under way, and so the resolution of its times
_RETRY = 0.2
_NUMBER = struct.Struct("!I")
_BURST = 0.05  # the seconds of its rate that a paced transfer may save up, or leave unsent
_UNSENT = 2**18


class Ends(NamedTuple):
    """A flow that carries transfers. An end that is on another host has no opener."""

    flow: Flow
    transfers: list[Transfer]
    ingress: Opener | None
    egress: Opener | None
    to: tuple[str, int]


@dataclass
class _Connection:
    ends: Ends
    socket: socket.socket
    number: int = -1  # in `ends.transfers`; a receiver learns it from the sender
    moved: int = 0
    paced_until: float | None = None  # the time that the bytes sent so far have used up

    @property
    def left(self) -> int:
        return max(self.ends.transfers[self.number].size, _NUMBER.size) - self.moved

    def allowed(self, now: float) -> int:
        """The bytes to send now. The kernel's pacing will not do, since MPTCP has none."""
        if not (rate := self.ends.flow.rate):
            return self.left
        since = now if self.paced_until is None else self.paced_until
        self.paced_until = max(since, now - _burst(rate) * 8 / rate)
        earned = int((now - self.paced_until) * rate / 8)
        return self.left if earned >= self.left else earned - earned % TCP_PAYLOAD

    def sent(self, count: int) -> None:
        self.moved += count
        if self.paced_until is not None and self.ends.flow.rate:
            self.paced_until += 8 * count / self.ends.flow.rate


def _burst(rate: float) -> int:
    return max(round(_BURST * rate / 8), 2 * TCP_PAYLOAD)


class Transfers:
    def __init__(self, ends: Mapping[str, Ends]) -> None:
        self.finished: dict[str, float] = {}
        self.delivered = 0.0  # inner IP bytes
        self.cubic = True
        self._ends = ends
        self._selector = selectors.DefaultSelector()
        self._starts = [
            (transfer.start, name, number)
            for name, each in ends.items()
            for number, transfer in enumerate(each.transfers)
        ]
        heapq.heapify(self._starts)
        self._awaited: set[str] = set()  # transfers that have begun, and end here
        self._senders = 0
        self._now = 0.0
        for each in ends.values():
            if each.egress:
                listener = listen(each.egress, each.to, socket.SOMAXCONN)
                self._watch(listener, selectors.EVENT_READ, partial(self._accept, each, listener))

    def __len__(self) -> int:
        return len(self._ends)

    def serve(self, now: float) -> float:
        """Do what is due, and return when to call again."""
        self._now = now
        while self._starts and self._starts[0][0] <= now:
            _, name, number = heapq.heappop(self._starts)
            ends = self._ends[name]
            if ends.egress and ends.transfers[number].name not in self.finished:
                self._awaited.add(ends.transfers[number].name)
            if ends.ingress:
                self._connect(ends, ends.ingress, number)
        for key, _ in self._selector.select(0):
            key.data()
        coming = self._starts[0][0] if self._starts else math.inf
        return min(coming, now + POLL) if self._awaited or self._senders else coming

    def _watch(self, opened: socket.socket, event: int, action: Callable[[], None]) -> None:
        self._selector.register(opened, event, action)

    def _close(self, connection: _Connection) -> None:
        self._selector.unregister(connection.socket)
        connection.socket.close()

    def _stopped(self, connection: _Connection) -> bool:
        """Closing with unread data resets the connection, so the receiver ends both sides."""
        stop = connection.ends.flow.stop
        return stop is not None and self._now >= stop

    def _connect(self, ends: Ends, ingress: Opener, number: int) -> None:
        unsent = min(_burst(ends.flow.rate), _UNSENT) if ends.flow.rate else _UNSENT
        sender, self.cubic = open_sender(ingress, unsent)
        sender.connect_ex(ends.to)  # a failure shows at the first send
        self._senders += 1
        self._watch(
            sender, selectors.EVENT_WRITE, partial(self._send, _Connection(ends, sender, number))
        )

    def _send(self, sending: _Connection) -> None:
        try:
            if count := sending.allowed(self._now):
                head = _NUMBER.pack(sending.number)[sending.moved :]
                sending.sent(sending.socket.sendmsg([head, ZEROS[: count - len(head)]]))
            if sending.left and not self._stopped(sending):
                return
        except BlockingIOError:
            return
        except OSError:  # no route, as while a link is down: an application would try again
            if not self._stopped(sending):
                again = self._now + _RETRY, sending.ends.flow.name, sending.number
                heapq.heappush(self._starts, again)
        if sending.left:
            reset_on_close(sending.socket)
        self._senders -= 1
        self._close(sending)

    def _accept(self, ends: Ends, listener: socket.socket) -> None:
        with suppress(BlockingIOError, ConnectionAbortedError):
            while True:
                receiving = _Connection(ends, listener.accept()[0])
                receiving.socket.setblocking(False)
                self._watch(
                    receiving.socket, selectors.EVENT_READ, partial(self._receive, receiving)
                )
                self._receive(receiving)

    def _receive(self, receiving: _Connection) -> None:
        try:
            if receiving.number < 0:
                head = receiving.socket.recv(_NUMBER.size, socket.MSG_PEEK)
                if 0 < len(head) < _NUMBER.size:
                    return
                (receiving.number,) = _NUMBER.unpack(head)
            transfer = receiving.ends.transfers[receiving.number]
            count = receiving.socket.recv_into(SINK, 0, socket.MSG_TRUNC)
        except BlockingIOError:
            return
        except (OSError, struct.error, IndexError):
            self._close(receiving)
            return
        receiving.moved += count
        self.delivered += count * INNER_MTU / TCP_PAYLOAD
        if receiving.left <= 0:
            self.finished[transfer.name] = self._now
            self._awaited.discard(transfer.name)
        if receiving.left <= 0 or not count or self._stopped(receiving):
            self._close(receiving)
