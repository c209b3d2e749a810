"""A node's handshakes for encrypted links: datagrams go in, datagrams and keys come out."""

import secrets
from collections import OrderedDict, defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mpathd.links.session import Random, check_names
from mpathd.wire import handshake, noise, problems
from mpathd.wire.control import Rejected, derive_key
from mpathd.wire.handshake import HEADER_SIZE, INDEX_SIZE, PROLOGUE, Answer, Keys, Offer

MOST_REMEMBERED = 4096  # senders' links, against replay
_OUTSTANDING = 40  # initiations of one link, as a round trip may outlast many retries
_RECENT_INDEXES = 2048  # of one link: more than the initiations that a key's life has room for


class Request(NamedTuple):
    """An initiation that is authentic and new."""

    offer: Offer
    responder: noise.Responder


class Outcome(NamedTuple):
    tag: int
    keys: Keys
    link: bytes  # the peer's identifier for it
    rtt: float
    way: Any  # as given to `initiate`


class Keying:
    """Every method that takes a datagram raises `Rejected` for a bad one, and keeps nothing."""

    def __init__(
        self, name: str, keys: Sequence[bytes], random: Random = secrets.token_bytes
    ) -> None:
        self.keys = keys  # the first is offered, and all are accepted
        self._name = name
        self._random = random
        self._boot = random(8)
        self._serial = 0
        self._latest: OrderedDict[tuple[bytes, bytes], int] = OrderedDict()
        self._waiting: defaultdict[int, dict[int, tuple[noise.Initiator, float, Any]]]
        self._waiting = defaultdict(dict)
        self._indexes = defaultdict[int, deque[int]](lambda: deque(maxlen=_RECENT_INDEXES))

    def initiate(
        self,
        tag: int,
        link: bytes,
        peer: str,
        heartbeat: float,
        now: float,
        trial: bool = False,
        suffix: str = "",
        way: Any = None,
    ) -> bytes:
        self._serial += 1
        index, waiting = self._new_index(tag), self._waiting[tag]
        offer = Offer(
            trial, index, self._boot, self._serial, link, heartbeat, self._name, peer, suffix
        )
        payload, secret = handshake.encode_offer(offer), self._random(noise.KEY_SIZE)
        initiator = noise.Initiator(_psk(self.keys[0]), PROLOGUE, payload, secret)
        waiting[index] = initiator, now, way
        if len(waiting) > _OUTSTANDING:
            del waiting[next(iter(waiting))]
        return handshake.INITIATION_HEADER + initiator.message

    def forget(self, tag: int) -> None:
        """No response counts any more for what this link has sent."""
        self._waiting.pop(tag, None)

    def accept(self, datagram: bytes) -> Request:
        if not datagram.startswith(handshake.INITIATION_HEADER):
            raise Rejected("malformed")
        responder = self._authenticate(datagram[HEADER_SIZE:])
        offer = handshake.decode_offer(responder.payload)
        if offer.boot == self._boot:
            raise Rejected("replayed", problems.LOOPED)
        sender = offer.boot, offer.link
        if offer.serial <= self._latest.get(sender, 0):
            raise Rejected("replayed")
        self._latest[sender] = offer.serial
        self._latest.move_to_end(sender)
        if len(self._latest) > MOST_REMEMBERED:
            self._latest.popitem(last=False)
        return Request(offer, responder)

    def respond(self, request: Request, tag: int, link: bytes, peer: str) -> tuple[bytes, Keys]:
        offer, index = request.offer, self._new_index(tag)
        check_names(offer.sender, offer.receiver, peer, self._name)
        payload = handshake.encode_answer(Answer(index, link))
        try:
            state, message = request.responder.finish(payload, self._random(noise.KEY_SIZE))
        except noise.Invalid:
            raise Rejected("malformed") from None
        theirs, ours = state.split()
        header = handshake.RESPONSE_TYPE + offer.own_index.to_bytes(INDEX_SIZE)
        return header + message, Keys(index, offer.own_index, ours, theirs, False)

    def complete(self, datagram: bytes, now: float) -> Outcome:
        index = int.from_bytes(datagram[1:HEADER_SIZE])
        tag = index >> 16
        if not datagram.startswith(handshake.RESPONSE_TYPE):
            raise Rejected("malformed")
        if index not in self._waiting.get(tag, ()):
            raise Rejected("unasked")
        initiator, sent, way = self._waiting[tag][index]
        try:
            state, payload = initiator.finish(datagram[HEADER_SIZE:])
        except noise.Invalid:
            raise Rejected("unauthenticated") from None
        answer = handshake.decode_answer(payload)
        # Later ones stay: the peer may answer them all, and is sure to keep only its last key.
        waiting = self._waiting[tag]
        while index in waiting:
            del waiting[next(iter(waiting))]
        keys = Keys(index, answer.own_index, *state.split(), True)
        return Outcome(tag, keys, answer.link, now - sent, way)

    def _authenticate(self, message: bytes) -> noise.Responder:
        for key in self.keys:
            with suppress(noise.Invalid):
                return noise.Responder(_psk(key), PROLOGUE, message)
        raise Rejected("unauthenticated", problems.WRONG_KEY)

    def _new_index(self, tag: int) -> int:
        recent = self._indexes[tag]
        while (index := tag << 16 | int.from_bytes(self._random(2))) in recent:
            pass
        recent.append(index)
        return index


def _psk(mesh_key: bytes) -> bytes:
    return derive_key(mesh_key, b"handshake")
