"""Finding datagrams in a captured frame: under its link and IP headers, and among each other."""

import re
import struct
from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple

from mpathd.wire.constants import (
    AUTH_TAG,
    COMMON_HEADER,
    CONTROL,
    DATA,
    FRAGMENT,
    HEARTBEAT,
    HEARTBEAT_SIZE,
    INITIATION,
    PROBE,
    REPLY,
    RESPONSE,
    SEALED,
    SEALED_HEADER,
    SEALED_VERSION,
    VERSION,
    header_size,
)

UDP = 17
# By link type: where the EtherType is, if anywhere, and where the header ends.
LINK_TYPES: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((12, 101, 228, 229), (None, 0)),  # raw IP
}
_IP_TYPES = b"\x08\x00", b"\x86\xdd"
_VLAN_TYPES = b"\x81\x00", b"\x88\xa8"
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_WITH_PORTS = 6, UDP, 33, 132
_HANDSHAKE_HEADER = 36  # up to the end of the ephemeral key
_ENCRYPTED_HEADERS = {
    INITIATION: _HANDSHAKE_HEADER,
    RESPONSE: _HANDSHAKE_HEADER,
    SEALED: SEALED_HEADER,
}
_CLEAR_START = b"[%c-%c]..." % (VERSION << 4 | DATA, VERSION << 4 | FRAGMENT)
_NEAR = 1 << 16  # the counters of one batch differ by less


class IpPacket(NamedTuple):
    source: str
    destination: str
    protocol: int
    ports: tuple[int, int] | None
    payload: bytes  # as much of it as was captured


def strip_link(link_type: int, frame: bytes) -> bytes:
    """The IP packet in a frame, or nothing."""
    at, end = LINK_TYPES[link_type]
    if at is None:
        return frame
    while frame[at : at + 2] in _VLAN_TYPES:
        at, end = end + 2, end + 4
    return frame[end:] if frame[at : at + 2] in _IP_TYPES else b""


def ip_length(raw: bytes) -> int | None:
    """The length that an IP packet's first six bytes claim."""
    if len(raw) < 6 or raw[0] >> 4 not in (4, 6):
        return None
    return int.from_bytes(raw[2:4]) if raw[0] >> 4 == 4 else 40 + int.from_bytes(raw[4:6])


def parse_ip(raw: bytes) -> IpPacket | None:
    if len(raw) >= 20 and raw[0] >> 4 == 4:
        source, destination, protocol, at = raw[12:16], raw[16:20], raw[9], (raw[0] & 15) * 4
        first = not int.from_bytes(raw[6:8]) & 0x1FFF
    elif len(raw) >= 40 and raw[0] >> 4 == 6:
        source, destination, protocol, at, first = raw[8:24], raw[24:40], raw[6], 40, True
        while first and protocol in (*_IPV6_OPTIONS, _IPV6_FRAGMENT) and at + 8 <= len(raw):
            first = protocol != _IPV6_FRAGMENT or int.from_bytes(raw[at + 2 : at + 4]) < 8
            protocol, at = raw[at], at + 8 + 8 * raw[at + 1]
    else:
        return None
    payload = raw[at : ip_length(raw)]
    has_ports = first and protocol in _WITH_PORTS and len(payload) >= 4
    ports = struct.unpack_from("!HH", payload) if has_ports else None
    return IpPacket(str(ip_address(source)), str(ip_address(destination)), protocol, ports, payload)


def header_length(raw: bytes) -> int | None:
    """The bytes before a datagram's inner packet, message, half or ciphertext. None if unknown."""
    if raw[0] >> 4 == SEALED_VERSION:
        return _ENCRYPTED_HEADERS.get(raw[0] & 15)
    kind = raw[0] - (VERSION << 4)
    if kind in (DATA, PROBE, REPLY):
        hops = raw[2] if len(raw) > 2 else 0
        size = header_size(hops)
        return size if kind == DATA else size + 48 + 26 * hops
    return {HEARTBEAT: HEARTBEAT_SIZE, CONTROL: COMMON_HEADER, FRAGMENT: COMMON_HEADER}.get(kind)


def _sealed_length(rest: bytes) -> int | None:
    # It states no length, but the next datagram of a batch has the same index. Ciphertext repeats
    # those four bytes once in three million full datagrams, so the counter must be near as well.
    counter, at = int.from_bytes(rest[4:SEALED_HEADER]), SEALED_HEADER + AUTH_TAG
    while 0 <= (at := rest.find(rest[:4], at)) <= len(rest) - SEALED_HEADER:
        if abs(int.from_bytes(rest[at + 4 : at + SEALED_HEADER]) - counter) < _NEAR:
            return at
        at += 1
    return None


def _length(rest: bytes) -> int | None:
    header = header_length(rest)
    if header is None:
        return None
    if rest[0] >> 4 == SEALED_VERSION:
        return _sealed_length(rest) if rest[0] & 15 == SEALED else None
    if rest[0] & 15 == DATA:
        inner = ip_length(rest[header : header + 6])
        return header + inner if inner else None
    if header != COMMON_HEADER:
        return header
    # These two state no length, but the next datagram of a batch has the same cookie. A cookie of
    # zero is too like padding, so then the whole header must match. The search starts late because
    # a first half begins with a header of its own.
    cookie = rest[4:COMMON_HEADER]
    pattern = _CLEAR_START + re.escape(cookie) if any(cookie) else re.escape(rest[:14])
    following = re.compile(pattern, re.DOTALL).search(rest, COMMON_HEADER + 1)
    return following.start() if following else None


def split(payload: bytes, length: int) -> Iterator[tuple[bytes, int]]:
    """Undo GSO or GRO on a UDP payload of `length` bytes, of which `payload` was captured.

    Yields each datagram's captured bytes and its length, which is more if it was cut short.
    """
    at = 0
    while at < len(payload):
        size = _length(payload[at:]) or length - at
        yield payload[at : at + size], size
        at += size
