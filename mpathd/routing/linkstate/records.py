"""Link-state records: what a node says about itself, in sections versioned apart."""

import struct
from enum import IntEnum
from ipaddress import ip_network
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field, TypeAdapter

from mpathd.config.fields import Cost
from mpathd.wire.control import (
    JSON,
    MAX_NAME,
    MAX_TAG,
    Rejected,
    decode_json,
    encode_json,
    is_name,
)

MAX_RECORD = 256 * 1024
MAX_PREFIXES = 4096

_HEADER = struct.Struct("!BQ8sH")
_MAX_SEQUENCE = 2**63  # so that superseding a record cannot overflow the field


class Section(IntEnum):
    FACTS = 0
    NOTES = 1
    LINKS = 2


def _prefix(text: str) -> str:
    ip_network(text, strict=False)
    return text


_Word = Annotated[str, Field(max_length=MAX_NAME)]
_Prefixes = Annotated[
    tuple[Annotated[str, Field(max_length=MAX_NAME), AfterValidator(_prefix)], ...],
    Field(max_length=MAX_PREFIXES),
]
_Tag = Annotated[int, Field(ge=0, le=MAX_TAG)]


class Advert(NamedTuple):
    """One end's view of a working link. Both ends derive the same `link` from their session."""

    tag: _Tag
    peer: Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
    link: Annotated[int, Field(ge=0, lt=2**48)]
    capacity: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    mtu: Annotated[int, Field(ge=0, le=65535)]
    degraded: bool
    backup: bool
    encrypted: bool
    cost: Cost | None


class Facts(NamedTuple):
    addresses: _Prefixes  # the node's own, as host prefixes
    prefixes: _Prefixes  # the networks behind it
    controller: _Word
    mode: _Word


Key = tuple[str, Section]

EMPTY: dict[Section, Any] = {
    Section.FACTS: Facts((), (), "", ""),
    Section.NOTES: {},
    Section.LINKS: (),
}

_FACTS = TypeAdapter(Facts)
_LINKS = TypeAdapter(tuple[Advert, ...])


class Record(NamedTuple):
    key: Key
    sequence: int  # 0 says that the sender has forgotten this key
    boot: bytes
    value: Any  # Facts, a dict of notes, or a tuple of Advert
    data: bytes

    def supersedes(self, other: "Record") -> bool:
        # The bytes start with section, sequence and boot, so every node orders records alike.
        return self.data > other.data


def _header(key: Key, sequence: int, boot: bytes) -> bytes:
    origin = key[0].encode()
    return _HEADER.pack(key[1], sequence, boot, len(origin)) + origin


def encode_forgotten(key: Key) -> bytes:
    return _header(key, 0, b"")


def make_record(key: Key, sequence: int, boot: bytes, value: JSON) -> Record:
    """Raises ValueError for a value that other nodes would refuse."""
    body = encode_json(value)
    data = _header(key, sequence, boot) + body
    if len(data) > MAX_RECORD:
        raise ValueError(f"{key[1].name.lower()} take {len(data)} bytes; the limit is {MAX_RECORD}")
    try:
        return Record(key, sequence, boot, _parse(key[1], body), data)
    except Rejected:
        raise ValueError(f"{key[1].name.lower()} are nested too deeply") from None


# Flooding brings each record once per neighbour. Only the latest of each section and origin is
# kept, so that a flapping link does not make this grow.
_latest: dict[tuple[int, bytes], Record] = {}
_LONGEST_KEPT = 1024
_MOST_KEPT = 4096


def decode_record(data: bytes) -> Record:
    if not _HEADER.size <= len(data) <= _LONGEST_KEPT:
        return _decode(data)
    subject = data[0], data[_HEADER.size : _HEADER.size + _HEADER.unpack_from(data)[3]]
    record = _latest.get(subject)
    if record is None or record.data != data:
        record = _decode(data)
        if len(_latest) >= _MOST_KEPT:
            _latest.clear()
        _latest[subject] = record
    return record


def _decode(data: bytes) -> Record:
    try:
        section, sequence, boot, length = _HEADER.unpack_from(data)
        end = _HEADER.size + length
        key = data[_HEADER.size : end].decode(), Section(section)
        if end > len(data) or not is_name(key[0]) or sequence >= _MAX_SEQUENCE:
            raise Rejected("malformed")
        return Record(key, sequence, boot, _parse(key[1], data[end:]) if sequence else None, data)
    except (ValueError, struct.error):
        raise Rejected("malformed") from None


def _parse(section: Section, body: bytes) -> Any:
    if section is Section.FACTS:
        return _FACTS.validate_json(body, strict=True)
    if section is Section.LINKS:
        adverts = _LINKS.validate_json(body, strict=True)
        if len({advert.tag for advert in adverts}) < len(adverts):
            raise ValueError("two links have one tag")
        return adverts
    notes = decode_json(body)
    if isinstance(notes, dict):
        return notes
    raise ValueError("notes must be a table")
