"""What the two messages of an encrypted link's handshake carry.

docs/internals/encryption.md has the layouts. Decoders raise `Rejected` and nothing else.
"""

import struct
from typing import NamedTuple

from mpathd.wire.constants import INITIATION, RESPONSE, SEALED_VERSION
from mpathd.wire.control import Rejected, decode_json, encode_json, is_name

PROLOGUE = b"mpathd %d" % SEALED_VERSION
HEADER_SIZE = 4
INDEX_SIZE = 3
INITIATION_HEADER = bytes([SEALED_VERSION << 4 | INITIATION, 0, 0, 0])
RESPONSE_TYPE = bytes([SEALED_VERSION << 4 | RESPONSE])

_OFFER = struct.Struct("!?3s8sQ8sI")
_ANSWER = struct.Struct("!3s8s")
_NAME_BLOCK = 64  # so that a datagram's length says little about the names


class Offer(NamedTuple):
    """An initiation's payload."""

    trial: bool  # `doctor` asks, and the responder is to keep nothing
    own_index: int
    boot: bytes  # this run of the sender
    serial: int  # rises with each of the run's initiations
    link: bytes  # tells the sender's links apart, and outlasts its restarts
    heartbeat: float
    sender: str
    receiver: str
    suffix: str  # what the receiver adds to its name for the link: "", "#2" or "/dsl"


class Answer(NamedTuple):
    """A response's payload."""

    own_index: int
    link: bytes


class Keys(NamedTuple):
    """What a handshake gives the engine. The top byte of an index is that end's tag."""

    own_index: int
    peer_index: int
    seal: bytes
    open: bytes
    initiator: bool


def encode_offer(offer: Offer) -> bytes:
    trial, index, boot, serial, link, heartbeat, *ends = offer
    names = encode_json(ends)
    fixed = _OFFER.pack(
        trial, index.to_bytes(INDEX_SIZE), boot, serial, link, round(heartbeat * 1e6)
    )
    return fixed + names + b" " * (-len(names) % _NAME_BLOCK)


def decode_offer(payload: bytes) -> Offer:
    names = decode_json(payload[_OFFER.size :])
    if not (isinstance(names, list) and len(names) == 3 and all(map(is_name, names[:2]))):
        raise Rejected("malformed")
    if names[2] != "" and not (isinstance(names[2], str) and is_name(names[2][1:])):
        raise Rejected("malformed")
    trial, index, boot, serial, link, heartbeat = _OFFER.unpack_from(payload)
    return Offer(trial, int.from_bytes(index), boot, serial, link, heartbeat / 1e6, *names)


def encode_answer(answer: Answer) -> bytes:
    return _ANSWER.pack(answer.own_index.to_bytes(INDEX_SIZE), answer.link)


def decode_answer(payload: bytes) -> Answer:
    if len(payload) != _ANSWER.size:
        raise Rejected("malformed")
    index, link = _ANSWER.unpack(payload)
    return Answer(int.from_bytes(index), link)
