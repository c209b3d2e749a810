"""Where a link's peer is at present, and the socket that leads there."""

import errno
import logging
import math
import os
from collections import deque
from collections.abc import Callable
from hashlib import sha256
from ipaddress import ip_address
from typing import NamedTuple

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.host.resolver import resolve_later
from mpathd.daemon.host.sockets import UdpPort, is_own
from mpathd.engine.samples import Origin
from mpathd.wire import problems
from mpathd.wire.problems import Problem

log = logging.getLogger(__name__)

_FIRST_LOOKUP_PAUSE = 2.0
_LONGEST_LOOKUP_PAUSE = 30.0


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


class Endpoint:
    def __init__(self, ends: Ends) -> None:
        self.remote = None if isinstance(ends.remote, str) else ends.remote
        self.port = ends.port
        self.local = ends.local
        self.suspect = True  # the kernel's addresses or routes changed since the socket was made
        self.error: Problem | None = None  # why there is no socket
        self.unresolved: Problem | None = None
        self.moved_at = -math.inf
        self._ends = ends
        self._source = ends.local
        self._homes = deque([self.remote] if self.remote else [])  # what `remote` stands for
        self._next_lookup = -math.inf
        self._lookup_pause = _FIRST_LOOKUP_PAUSE

    @property
    def version(self) -> int:
        return self.remote.version if self.remote else 4

    @property
    def stranded(self) -> bool:
        """Whether the address that the kernel chose for the socket is gone."""
        return self.suspect and not self._source and not (self.local and is_own(self.local))

    def follow(self, origin: Origin, now: float) -> bool:
        """Returns whether that is a move. A listener answers from the address that was called."""
        source = self._source if self._ends.remote or self._ends.local else origin.local
        if (origin.remote, origin.port, source) == (self.remote, self.port, self._source):
            return False
        self.remote, self.port, self._source = origin.remote, origin.port, source
        self.moved_at = now
        return True

    def go_home(self) -> bool:
        """Turn to where the file says that the peer is. Returns whether that is a move."""
        home = self._homes[0] if self._homes else None, self._ends.port
        moved, (self.remote, self.port) = home != (self.remote, self.port), home
        return moved

    def look_up(self, now: float, done: Callable[[bool], None]) -> None:
        """Resolve any host name, if it is time. `done` is told whether that succeeded."""
        name, local = self._ends.remote, self._ends.local
        if not isinstance(name, str) or now < self._next_lookup:
            return

        def take(outcome: list[IPAddress] | str) -> None:
            self._next_lookup = now + self._lookup_pause
            self._lookup_pause = min(2 * self._lookup_pause, _LONGEST_LOOKUP_PAUSE)
            if isinstance(outcome, str):
                problem = problems.unresolved(name, outcome)
                if problem != self.unresolved:
                    log.warning("%s", problem.text)
                self.unresolved = problem
            elif set(outcome) == set(self._homes):
                self.unresolved = None
                self._homes.rotate(-1)  # the link is still down, so another may be better
            else:
                self.unresolved, self._homes = None, deque(outcome)
            done(self.unresolved is None)

        self._next_lookup = math.inf
        resolve_later(name, local.version if local else None, take)

    def hurry_lookups(self) -> None:
        self._lookup_pause = _FIRST_LOOKUP_PAUSE
        if self._next_lookup < math.inf:
            self._next_lookup = -math.inf

    def connect(self, port: UdpPort, give: Callable[[int | None], None]) -> None:
        """Make the socket afresh, since a connected one keeps the source address it first got."""
        self.suspect, self.error = False, None
        if self.remote is None:
            self.local = self._ends.local
            give(None)
            return
        try:
            with port.connect(self._source, self.remote, self.port, self._ends.device) as connected:
                give(connected.fileno())
                self.local = self._source or ip_address(connected.getsockname()[0])
        except OSError as error:
            give(None)
            why = explain(error.errno or 0)
            self.error = problems.unreachable(self.remote, self._source or self._ends.device, why)


def explain(code: int) -> str:
    advice = "; this host has no route to it (see `ip route`)" if code == errno.ENETUNREACH else ""
    return os.strerror(code) + advice
