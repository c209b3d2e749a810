"""Control datagrams: the authenticated envelope and its three payloads.

docs/internals/control-protocol.md has the layouts. Decoders raise `Rejected` and nothing else.
"""

import hmac
import json
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from pydantic_core import from_json

from mpathd.wire.constants import MAX_LINKS
from mpathd.wire.problems import WRONG_KEY, Cause, Problem

JSON: TypeAlias = Any

VERSION = 1
MAX_DATAGRAM = 1150  # fits any underlay that carries IPv6
MAX_PADDED = 1472
MAX_TAG = MAX_LINKS - 1
MAX_NAME = 64
NONCE_SIZE = 16
NO_NONCE = bytes(NONCE_SIZE)
NO_SESSION = bytes(8)

_MAGIC = b"mp"
_MAC_SIZE = 16
_HEADER = struct.Struct("!2sBB8sQ")
_HELLO = struct.Struct("!8s16s16s16s16sB")
_SEGMENT = struct.Struct("!QHIIQ")
_LENGTH = struct.Struct("!H")

OVERHEAD = _HEADER.size + _MAC_SIZE
MAX_SEGMENT_DATA = MAX_DATAGRAM - OVERHEAD - _SEGMENT.size


class Rejected(Exception):
    """Input to drop. `reason` names its counter; `problem` is for users, where it helps them."""

    def __init__(self, reason: str, problem: Problem | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.problem = problem


class Kind(IntEnum):
    HELLO = 1
    SEGMENT = 2
    MESSAGE = 3


class Envelope(NamedTuple):
    kind: Kind
    session: bytes
    counter: int
    payload: bytes


class Hello(NamedTuple):
    boot: bytes  # this run of the sender
    identity: bytes  # the sender's end of this link
    challenge: bytes
    echo: bytes  # the challenge being answered, or NO_NONCE
    knows: bytes  # the identity that the sender holds for the receiver, or NO_NONCE
    tag: int
    sender: str
    receiver: str


class Segment(NamedTuple):
    ack: int  # every segment below this has arrived
    held: int  # bit i: segment ack + i has arrived too
    stamp: int  # the sender's clock in milliseconds
    echo: int  # the stamp being answered, or 0
    number: int
    data: bytes  # empty in a bare acknowledgement


def seal(key: bytes, envelope: Envelope) -> bytes:
    kind, session, counter, payload = envelope
    signed = _HEADER.pack(_MAGIC, VERSION, kind, session, counter) + payload
    return signed + _mac(key, signed)


def unseal(keys: Sequence[bytes], data: bytes) -> Envelope:
    _check_header(data)
    signed, mac = data[:-_MAC_SIZE], data[-_MAC_SIZE:]
    if not any(hmac.compare_digest(mac, _mac(key, signed)) for key in keys):
        raise Rejected("unauthenticated", WRONG_KEY)
    return _envelope(data)


def peek(data: bytes) -> Envelope:
    """Open an envelope without authenticating it. Only for showing captures."""
    _check_header(data)
    return _envelope(data)


def _check_header(data: bytes) -> None:
    if not OVERHEAD <= len(data) <= MAX_PADDED or not data.startswith(_MAGIC):
        raise Rejected("malformed")
    if (version := _HEADER.unpack_from(data)[1]) != VERSION:
        text = f"peer speaks protocol version {version} against our {VERSION}"
        raise Rejected("version", Problem(Cause.VERSION, text))


def _envelope(data: bytes) -> Envelope:
    _, _, kind, session, counter = _HEADER.unpack_from(data)
    try:
        return Envelope(Kind(kind), session, counter, data[_HEADER.size : -_MAC_SIZE])
    except ValueError:
        raise Rejected("malformed") from None


def _mac(key: bytes, signed: bytes) -> bytes:
    return hmac.digest(derive_key(key, b"control"), signed, "sha256")[:_MAC_SIZE]


def derive_key(mesh_key: bytes, use: bytes) -> bytes:
    """Noise's pre-shared key must serve nothing else, so each use has a key of its own."""
    return hmac.digest(mesh_key, b"mpathd " + use, "sha256")


def encode_json(value: JSON) -> bytes:
    return json.dumps(
        value,
        ensure_ascii=False,
        allow_nan=False,
        separators=(",", ":"),
        sort_keys=True,
    ).encode()


def decode_json(data: bytes) -> JSON:
    try:
        value = from_json(data)
        encode_json(value)  # refuses NaN and numbers that overflowed to infinity
    except ValueError:
        raise Rejected("malformed") from None
    return value


def is_name(value: object) -> bool:
    return isinstance(value, str) and 1 <= len(value) <= MAX_NAME


def encode_hello(hello: Hello) -> bytes:
    return _HELLO.pack(*hello[:-2]) + encode_json(hello[-2:])


def decode_hello(payload: bytes) -> Hello:
    names = decode_json(payload[_HELLO.size :])
    if not (isinstance(names, list) and len(names) == 2 and all(map(is_name, names))):
        raise Rejected("malformed")
    hello = Hello._make((*_HELLO.unpack_from(payload), *names))
    if hello.tag > MAX_TAG or NO_NONCE in (hello.identity, hello.challenge):
        raise Rejected("malformed")
    return hello


def encode_segment(segment: Segment) -> bytes:
    return _SEGMENT.pack(*segment[:-1]) + segment.data


def decode_segment(payload: bytes) -> Segment:
    if len(payload) < _SEGMENT.size:
        raise Rejected("malformed")
    return Segment._make((*_SEGMENT.unpack_from(payload), payload[_SEGMENT.size :]))


def encode_message(kind: str, body: JSON, pad_to: int = 0) -> bytes:
    """The payload of a datagram of `pad_to` bytes, or of the least size if that is 0."""
    text = encode_json([kind, body])
    size = OVERHEAD + _LENGTH.size + len(text)
    if pad_to > MAX_PADDED:
        raise ValueError(f"cannot pad to {pad_to} bytes; the limit is {MAX_PADDED}")
    if size > (limit := pad_to or MAX_DATAGRAM):
        raise ValueError(f"the {kind!r} message takes {size} bytes; the limit is {limit}")
    return _LENGTH.pack(len(text)) + text + bytes(max(0, pad_to - size))


def decode_message(payload: bytes) -> tuple[str, JSON]:
    end = _LENGTH.size + int.from_bytes(payload[: _LENGTH.size])
    if end <= len(payload):
        match decode_json(payload[_LENGTH.size : end]):
            case [str(kind), body]:
                return kind, body
    raise Rejected("malformed")
