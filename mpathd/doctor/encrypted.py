"""A trial handshake on an encrypted link. The neighbour answers it and installs no key."""

from collections.abc import Iterator

from mpathd.daemon.links.endpoint import Ends
from mpathd.links.keying import Keying
from mpathd.links.session import check_names
from mpathd.wire import problems
from mpathd.wire.constants import BEAT_INTERVAL, SEALED, SEALED_VERSION
from mpathd.wire.control import Rejected
from mpathd.wire.handshake import RESPONSE_TYPE
from mpathd.wire.problems import Cause, Problem

_UNHEARD = Problem(
    Cause.ONE_WAY, "the peer is heard, but does not hear this node or lacks our first key"
)


class EncryptedTrial:
    """What one neighbour's datagrams reveal. No I/O."""

    def __init__(self, name: str, tag: int, ends: Ends, keys: list[bytes]) -> None:
        self.rtt: float | None = None
        self.problem = problems.NO_HANDSHAKE
        self._tag = tag
        self._ends = ends
        self._keying = Keying(name, keys)
        self._name = name

    def hellos(self, now: float) -> Iterator[bytes]:
        link, peer = self._ends.identifier, self._ends.peer
        yield self._keying.initiate(self._tag, link, peer, BEAT_INTERVAL, now, trial=True)

    def receive(self, datagram: bytes, now: float) -> None:
        if not datagram or datagram[0] == SEALED_VERSION << 4 | SEALED:
            return  # for the daemon that last ran here
        if (version := datagram[0] >> 4) != SEALED_VERSION:
            self.problem = problems.other_version(version)
            return
        try:
            if datagram.startswith(RESPONSE_TYPE):
                self.rtt = self._keying.complete(datagram, now).rtt
            else:
                offer = self._keying.accept(datagram).offer
                check_names(offer.sender, offer.receiver, self._ends.peer, self._name)
                self.problem = _UNHEARD
        except Rejected as rejection:
            self.problem = rejection.problem or self.problem
