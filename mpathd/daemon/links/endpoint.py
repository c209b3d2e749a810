"""Where a link's peer is at present, and the socket that leads there."""

import asyncio
import logging
import math
import socket
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import sha256
from ipaddress import ip_address
from typing import NamedTuple

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.host.resolver import Lookup, Outcome
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.host.sockets import UdpPort, explain
from mpathd.engine.samples import Origin
from mpathd.wire import problems
from mpathd.wire.constants import ETHERNET_MTU
from mpathd.wire.problems import Problem

log = logging.getLogger(__name__)

RACED = 4  # addresses that are called at once
_FIRST_LOOKUP_PAUSE = 2.0
_LONGEST_LOOKUP_PAUSE = 30.0
_FIRST_STAY, _LONGEST_STAY = 0.9, 10.0  # of a clear link, at each address that does not answer


class Ends(NamedTuple):
    """What makes a link the same link after a reload."""

    peer: str
    local: IPAddress | None
    remote: IPAddress | str | None  # a host name; or None, to accept the links that the peer opens
    port: int
    device: str | None
    encrypt: bool

    @classmethod
    def of(cls, link: LinkConfig, node: NodeConfig) -> "Ends":
        port = link.port or node.port
        return cls(link.peer, link.local, link.remote, port, link.device, node.encrypts(link))

    @property
    def identifier(self) -> bytes:
        """By this a peer knows the link again, at any address and after any restart."""
        return sha256("\0".join(map(str, self)).encode()).digest()[:8]

    def lookup(self, mark: int) -> Lookup:
        return Lookup(
            str(self.remote), self.local.version if self.local else None, self.device, mark
        )

    def unrouted(self, remote: IPAddress, port: UdpPort) -> Problem | None:
        """IPv4 takes an address that a device has no route to for a neighbour, and never says."""
        if self.device and not port.reaches(remote, self.device):
            return problems.unrouted(remote, self.device)
        return None


class Way(NamedTuple):
    """Where a handshake goes."""

    remote: IPAddress
    port: int
    by: socket.socket | None = None  # a connected socket, as on a spare port


class Endpoint:
    def __init__(self, ends: Ends, known: Sequence[IPAddress], host: Resources) -> None:
        """`known` is where a host name last led."""
        if isinstance(ends.remote, str):
            candidates = [x for x in known if not ends.local or x.version == ends.local.version]
        else:
            candidates = [ends.remote] if ends.remote else []
        self.candidates = deque(candidates)  # what `remote` stands for
        self.remote = candidates[0] if candidates else None
        self.port = ends.port
        self.local = ends.local
        self.spare = False  # the socket has a port of its own, as the node's seemed blocked
        self.suspect = True  # the kernel's addresses or routes changed since the socket was made
        self.error: Problem | None = None  # why there is no socket
        self.unrouted: Problem | None = None
        self.unresolved: Problem | None = None
        self.moved_at = -math.inf
        self._ends = ends
        self._host = host
        self.socket: socket.socket | None = None
        self._trial: Way | None = None  # a spare port that has yet to get an answer
        self._proved: socket.socket | None = None  # one that has, for `connect`
        self._source = ends.local
        self._next_lookup = self._next_turn = -math.inf
        self._turns = 0
        self._lookup_pause = _FIRST_LOOKUP_PAUSE

    @property
    def version(self) -> int:
        return self.remote.version if self.remote else 4

    @property
    def way(self) -> Way | None:
        spare = self.socket if self.spare else None
        return Way(self.remote, self.port, spare) if self.remote else None

    @property
    def stranded(self) -> bool:
        """Whether the address that the kernel chose for the socket is gone."""
        if not self.suspect or self._source:
            return False
        return not (self.local and self._host.port.is_own(self.local))

    def follow(self, origin: Origin, now: float) -> bool:
        """Returns whether that is a move. A listener answers from the address that was called."""
        source = self._source if self._ends.remote or self._ends.local else origin.local
        if (origin.remote, origin.port, source) == (self.remote, self.port, self._source):
            return False
        self.remote, self.port, self._source = origin.remote, origin.port, source
        self.moved_at, self.spare = now, False
        return True

    def take(self, way: Way, now: float) -> bool:
        """Go the way that a handshake has proved. Returns whether that is a move."""
        if way == self._trial:
            assert way.by
            asyncio.get_running_loop().remove_reader(way.by)
            self._proved, self._trial = way.by, None
        elif way == self.way or way.by:  # the latter has been closed since
            self.moved_at = now
            return False
        self.remote, self.port, self.spare = way.remote, way.port, way.by is not None
        self.moved_at = now
        return True

    def start_trial(self, take: Callable[[Origin, bytes], None]) -> None:
        """Call from a new port too. It carries only handshakes, or the peer might follow it."""
        self.end_trial()
        ends, port = self._ends, self._host.port

        def read(spare: socket.socket, origin: Origin) -> None:
            with suppress(OSError):
                take(origin, spare.recv(ETHERNET_MTU))

        with suppress(OSError, IndexError):
            candidate = self._host.random.choice(self.candidates)
            spare = port.connect(ends.local, candidate, ends.port, ends.device, spare=True)
            origin = Origin(candidate, None, ends.port)
            asyncio.get_running_loop().add_reader(spare, read, spare, origin)
            self._trial = Way(candidate, ends.port, spare)

    def end_trial(self) -> None:
        if self._trial and self._trial.by:
            asyncio.get_running_loop().remove_reader(self._trial.by)
            self._trial.by.close()
        self._trial = None

    def race(self) -> list[Way]:
        """How to call a peer that does not answer: each candidate, the present way, a trial."""
        candidates = [Way(candidate, self._ends.port) for candidate in self.candidates][:RACED]
        self.candidates.rotate(-RACED if len(self.candidates) > RACED else -1)
        return list(dict.fromkeys([*candidates, *filter(None, [self.way, self._trial])]))

    def fall_back(self, now: float, answered: bool) -> bool:
        """Turn to where the file says that the peer is. Returns whether that is a move.

        A clear link has no handshakes to race, so it tries the addresses in turn.
        """
        configured = self.remote in self.candidates and self.port == self._ends.port
        if configured and (self._ends.encrypt or answered or now < self._next_turn):
            return False
        if configured:
            self.candidates.rotate(-1)
            self._turns += 1
        rounds = self._turns // max(len(self.candidates), 1)
        self._next_turn = now + min(_FIRST_STAY * (1 + rounds), _LONGEST_STAY)
        before, self.spare = (self.remote, self.port), False
        self.remote, self.port = self.candidates[0] if self.candidates else None, self._ends.port
        return before != (self.remote, self.port)

    def look_up(self, now: float, done: Callable[[bool], None]) -> None:
        """Resolve any host name, if it is time. `done` is told whether that succeeded."""
        name = self._ends.remote
        if not isinstance(name, str) or now < self._next_lookup:
            return

        def take(outcome: Outcome) -> None:
            self._next_lookup = now + self._lookup_pause
            self._lookup_pause = min(2 * self._lookup_pause, _LONGEST_LOOKUP_PAUSE)
            if isinstance(outcome, str):
                problem = problems.unresolved(name, outcome)
                if problem != self.unresolved:
                    log.warning("%s", problem.text)
                self.unresolved = problem
            else:
                self.unresolved = None
                if set(outcome) != set(self.candidates):
                    self.candidates, self._turns = deque(outcome), 0
            done(self.unresolved is None)

        self._next_lookup = math.inf
        self._host.resolve_later(self._ends.lookup(self._host.port.mark), take)

    def hurry(self) -> None:
        """Start the waits between lookups, and at each address, from their shortest."""
        self._lookup_pause, self._turns = _FIRST_LOOKUP_PAUSE, 0
        if self._next_lookup < math.inf:
            self._next_lookup = -math.inf

    def connect(self, give: Callable[[int | None], None]) -> None:
        """Make the socket afresh, since a connected one keeps the source address it first got."""
        proved, self._proved = self._proved, None
        if self.socket:
            self.socket.close()
        self.suspect, self.error, self.unrouted = False, None, None
        if self.remote is None:
            self.local = self._ends.local
            give(None)
            return
        device, port = self._ends.device, self._host.port
        try:
            self.socket = proved or port.connect(
                self._source, self.remote, self.port, device, self.spare
            )
            give(self.socket.fileno())
            self.local = self._source or ip_address(self.socket.getsockname()[0])
            self.unrouted = self._ends.unrouted(self.remote, port)
        except OSError as error:
            give(None)
            self.error = problems.unreachable(self.remote, self._source or device, explain(error))

    def close(self) -> None:
        self.end_trial()
        if self.socket:
            self.socket.close()
