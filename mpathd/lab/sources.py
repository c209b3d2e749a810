"""Both ends of one flow's traffic, on sockets that never block."""

import errno
import math
import socket
import struct
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from mpathd.wire.constants import INNER_MTU, MAX_PATHS, TCP_PAYLOAD

Opener = Callable[[socket.SocketKind], socket.socket]

_UDP_SEGMENT = 103
_UDP_GRO = 104
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_UDP_PAYLOAD = INNER_MTU - 28
_SEGMENTS = 65_507 // _UDP_PAYLOAD
_BUFFER = 8 * 2**20
ZEROS = memoryview(bytes(2**20))
SINK = bytearray(2**20)

_SHORTEST_TURN_MS = 4
_LONGEST_TURN_MS = 20
_PACKETS_PER_TURN = 8
_MOST_UNREAD = 16  # packets; the least receive buffer holds several times as many
_CATCH_UP = 3  # after a stall a turn sends up to this many turns' packets
_LONGEST_DEBT = 0.25
_MOST_CALLS = 64  # per turn, so that no flow holds up the others
_RECONNECT = 0.2


def listen(egress: Opener, to: tuple[str, int], backlog: int) -> socket.socket:
    listener = egress(socket.SOCK_STREAM)
    listener.setblocking(False)
    # MPTCP's further subflows arrive at the host's other addresses.
    listener.bind(("", to[1]) if listener.proto == socket.IPPROTO_MPTCP else to)
    listener.listen(backlog)
    return listener


def open_sender(ingress: Opener, unsent: int) -> tuple[socket.socket, bool]:
    """A TCP socket that holds little unsent data, and whether it runs CUBIC."""
    sender = ingress(socket.SOCK_STREAM)
    sender.setblocking(False)
    for option, value in (socket.TCP_NODELAY, 1), (socket.TCP_NOTSENT_LOWAT, unsent):
        with suppress(OSError):  # the MPTCP of older kernels lacks them
            sender.setsockopt(socket.SOL_TCP, option, value)
    try:
        sender.setsockopt(socket.SOL_TCP, socket.TCP_CONGESTION, b"cubic")
    except OSError:
        return sender, False
    return sender, True


def reset_on_close(sender: socket.socket) -> None:
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class Source(ABC):
    """Earns packets at the offered rate and sends them in turns. Counts are inner IP bytes."""

    def __init__(self) -> None:
        self.delivered = 0.0
        self.due = 0.0
        self.missed = 0.0
        self.turn_ms = _LONGEST_TURN_MS
        self._rate = 0.0  # packets per second
        self._credit = 0.0
        self._clock = 0.0

    def offer(self, rate: float, now: float) -> None:
        packets = rate / 8 / INNER_MTU
        if packets != self._rate:
            self._rate, self._credit, self._clock = packets, 0.0, now
            wanted = 1000 * _PACKETS_PER_TURN / packets if packets else math.inf
            self.turn_ms = round(max(_SHORTEST_TURN_MS, min(_LONGEST_TURN_MS, wanted)))

    def _earn(self, now: float) -> tuple[int, float, float]:
        """The packets to send now, those newly due, and those that are too late to send."""
        earned = self._rate * (now - self._clock)
        self._clock = now
        late = max(0.0, self._credit + earned - max(2.0, self._rate * _LONGEST_DEBT))
        self._credit += earned - late
        burst = math.ceil(_CATCH_UP * self._rate * self.turn_ms / 1000)
        return min(int(self._credit), burst), earned, late

    def take_turn(self, now: float) -> None:
        self.receive()
        self.send(now)

    @abstractmethod
    def send(self, now: float) -> None: ...

    @abstractmethod
    def receive(self) -> None: ...

    def overflows(self) -> int:
        """How often the receiver had no room for what the network delivered."""
        return 0


class UdpSource(Source):
    def __init__(self, ingress: Opener, egress: Opener, to: tuple[str, int], streams: int) -> None:
        super().__init__()
        self._to = to
        self._unread = 0
        self._receiver = egress(socket.SOCK_DGRAM)
        self._receiver.setblocking(False)
        try:
            self._receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        except PermissionError:
            self._receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        with suppress(OSError):
            self._receiver.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)
        self._receiver.bind(to)

        self._senders = deque(ingress(socket.SOCK_DGRAM) for _ in range(streams))
        self._batch = _SEGMENTS
        for sender in self._senders:
            sender.setblocking(False)
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)
            try:
                sender.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, _UDP_PAYLOAD)
            except OSError:
                self._batch = 1

    def take_turn(self, now: float) -> None:
        # Every sample reads too, and for a slow flow that is enough.
        if self._unread >= _MOST_UNREAD:
            self.receive()
        self.send(now)

    def send(self, now: float) -> None:
        packets, earned, late = self._earn(now)
        self.due += earned * INNER_MTU
        self.missed += late * INNER_MTU
        packets = min(packets, _MOST_CALLS * _SEGMENTS)
        self._unread += packets
        while packets:
            count = min(packets, self._batch)
            self._senders.rotate()
            try:
                self._senders[0].sendto(ZEROS[: count * _UDP_PAYLOAD], self._to)
            except OSError as error:
                if count > 1 and error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                    self._stop_segmenting()
                    continue
                # No route, or no room: a UDP application would lose these packets too.
            packets -= count
            self._credit -= count

    def _stop_segmenting(self) -> None:
        self._batch = 1
        for sender in self._senders:
            sender.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 0)

    def receive(self) -> None:
        payload = self._unread = 0
        try:
            for _ in range(_MOST_CALLS * _SEGMENTS):
                # MSG_TRUNC gives the length without the copy.
                payload += self._receiver.recv_into(SINK, 1, socket.MSG_TRUNC)
        except BlockingIOError:
            pass
        self.delivered += payload * INNER_MTU / _UDP_PAYLOAD

    def overflows(self) -> int:
        counts = self._receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
        return int(struct.unpack("9I", counts)[-1])


class TcpSource(Source):
    """Counts what the receiver reads, plus a header for each full segment of it."""

    def __init__(self, ingress: Opener, egress: Opener, to: tuple[str, int], streams: int) -> None:
        super().__init__()
        self._ingress, self._to, self._streams = ingress, to, streams
        self._listener = listen(egress, to, streams * MAX_PATHS)
        self._senders: deque[socket.socket] = deque()
        self._receivers: list[socket.socket] = []
        self._next_connect = 0.0
        self.cubic = True

    def offer(self, rate: float, now: float) -> None:
        super().offer(rate, now)
        while not rate and self._senders:
            self._senders.pop().close()

    def _connect(self) -> None:
        # Little unsent data, and a reset on closing, so that a flow stops or slows when told to.
        sender, self.cubic = open_sender(self._ingress, max(2**16, 2**20 // self._streams))
        reset_on_close(sender)
        sender.connect_ex(self._to)  # a failure shows at the first send
        self._senders.append(sender)

    def send(self, now: float) -> None:
        if not self._rate:
            return
        if len(self._senders) < self._streams and now >= self._next_connect:
            self._next_connect = now + _RECONNECT
            for _ in range(self._streams - len(self._senders)):
                self._connect()
        greedy = math.isinf(self._rate)
        budget = len(ZEROS) * self._streams if greedy else self._earn(now)[0] * TCP_PAYLOAD
        self._senders.rotate()
        senders = list(self._senders)
        for done, sender in enumerate(senders):
            share = math.ceil(budget / TCP_PAYLOAD / (len(senders) - done)) * TCP_PAYLOAD
            if share <= 0:
                break
            try:
                sent = sender.send(ZEROS[:share])
            except BlockingIOError:
                continue
            except OSError:
                self._senders.remove(sender)
                sender.close()
                continue
            budget -= sent
            if not greedy:
                self._credit -= sent / TCP_PAYLOAD

    def receive(self) -> None:
        with suppress(BlockingIOError, ConnectionAbortedError):
            while True:
                self._receivers.append(self._listener.accept()[0])
        for receiver in list(self._receivers):
            if not self._drain(receiver):
                self._receivers.remove(receiver)
                receiver.close()

    def _drain(self, receiver: socket.socket) -> bool:
        """Whether the connection is still open."""
        for _ in range(_MOST_CALLS):
            try:
                payload = receiver.recv_into(SINK, 0, socket.MSG_TRUNC | socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except OSError:
                return False
            self.delivered += payload * INNER_MTU / TCP_PAYLOAD
            if payload < len(SINK):
                return payload > 0
        return True
