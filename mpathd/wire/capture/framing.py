"""Finding datagrams in a captured frame: under its link and IP headers, and among each other."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1Q, Ether
from scapy.packet import Packet

from mpathd.wire import layers
from mpathd.wire.constants import AUTH_TAG, DATA, FRAGMENT, VERSION

Fields = dict[str, Any]

LINK_TYPES: dict[int, type[Packet] | None] = {1: Ether, 113: CookedLinux, 276: CookedLinuxV2}
LINK_TYPES |= dict.fromkeys((12, 101, 228, 229))  # raw IP
_IP_TYPES, _VLAN_TYPES = (0x0800, 0x86DD), (0x8100, 0x88A8)
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_WITH_PORTS = 6, 17, 33, 132  # their headers start as UDP's does
_BODIES = {"options", "message", "half", "ciphertext"}  # the fields that end a header
_LONGEST_HEADER = 7000  # of a probe that claims 255 hops
_CLEAR_START = b"[%c-%c]..." % (VERSION << 4 | DATA, VERSION << 4 | FRAGMENT)
_NEAR = 1 << 16  # the counters of one batch differ by less


class IpPacket(NamedTuple):
    source: str
    destination: str
    protocol: int
    ports: tuple[int, int] | None
    length: int
    payload: bytes  # as much of it as was captured


class Part(NamedTuple):
    """One datagram of a UDP payload."""

    layer: type[Packet]
    fields: Fields
    header: int
    raw: bytes
    length: int  # more than that of `raw`, if the capture cut it short
    inner: IpPacket | None


@cache
def _blank(layer: type[Packet]) -> Packet:
    return layer()


def _header(layer: type[Packet], raw: bytes) -> tuple[Fields, int]:
    """A layer's fields and their size, with zeros for what was not captured.

    `layer(raw)` would take several times as long, go on into the payload, and fail on a cut.
    """
    packet, rest = _blank(layer), raw[:_LONGEST_HEADER].ljust(_LONGEST_HEADER, b"\0")
    fields = packet.fields = {}
    for field in layer.fields_desc:
        if field.name in _BODIES:
            break
        rest, fields[field.name] = field.getfield(packet, rest)
    return fields, _LONGEST_HEADER - len(rest)


def strip_link(link_type: int, frame: bytes) -> bytes:
    """The IP packet in a frame, or nothing."""
    layer = LINK_TYPES[link_type]
    while layer:
        fields, size = _header(layer, frame)
        kind = fields.get("type", fields.get("proto"))
        frame = frame[size:] if kind in _IP_TYPES + _VLAN_TYPES else b""
        layer = Dot1Q if kind in _VLAN_TYPES else None
    return frame


def strip_udp(raw: bytes) -> tuple[bytes, int]:
    """What was captured of the payload, and its length."""
    udp, size = _header(UDP, raw)
    return raw[size : udp["len"]], max(0, udp["len"] - size)


def parse_ip(raw: bytes) -> IpPacket | None:
    version = raw[0] >> 4 if raw else None
    ip, at = _header(IP if version == 4 else IPv6, raw)
    if version not in (4, 6) or len(raw) < at or 0 < ip.get("len", 0) < at:
        return None
    if version == 4:
        protocol, length, at, first = ip["proto"], ip["len"], 4 * ip["ihl"], not ip["frag"]
    else:
        protocol, length, first = ip["nh"], at + ip["plen"], True
        while first and protocol in (*_IPV6_OPTIONS, _IPV6_FRAGMENT) and at + 8 <= len(raw):
            extension, size = _header(IPv6ExtHdrFragment, raw[at:])  # others put a length in res1
            first = protocol != _IPV6_FRAGMENT or not extension["offset"]
            protocol, at = extension["nh"], at + size * (1 + extension["res1"])
    payload, ports = raw[at:length], None
    if first and protocol in _WITH_PORTS and len(payload) >= 4:
        udp, _ = _header(UDP, payload)
        ports = udp["sport"], udp["dport"]
    return IpPacket(ip["src"], ip["dst"], protocol, ports, length, payload)


def _next_sealed(rest: bytes, counter: int, header: int) -> int | None:
    # The next datagram of a batch has the same type and index. Ciphertext repeats those four bytes
    # once in three million full datagrams, so the counter must be near as well.
    at = header + AUTH_TAG
    while 0 <= (at := rest.find(rest[:4], at)) <= len(rest) - header:
        if abs(_header(layers.Sealed, rest[at : at + header])[0]["counter"] - counter) < _NEAR:
            return at
        at += 1
    return None


def _next_clear(rest: bytes, cookie: int, header: int) -> int | None:
    # The next datagram of a batch has the same cookie. A cookie of zero is too like padding, so
    # then the whole header must match. The search starts late because a first half begins with a
    # header of its own.
    start = _CLEAR_START + re.escape(cookie.to_bytes(8)) if cookie else re.escape(rest[:14])
    following = re.compile(start, re.DOTALL).search(rest, header + 1)
    return following.start() if following else None


def split(payload: bytes, length: int) -> Iterator[Part]:
    """Undo GSO or GRO on a UDP payload of `length` bytes, of which `payload` was captured."""
    while payload:
        layer = layers.Datagram.dispatch_hook(payload)
        fields, header = _header(layer, payload)
        size = inner = None
        if layer is layers.Data:
            body = payload[header:]
            inner = parse_ip(body)
            # Both versions of IP state their length in the first six bytes.
            stated = inner or (len(body) >= 6 and parse_ip(body.ljust(40, b"\0")))
            size = header + stated.length if stated and stated.length else None
        elif layer is layers.Sealed:
            size = _next_sealed(payload, fields["counter"], header)
        elif layer in (layers.Control, layers.Fragment):
            size = _next_clear(payload, fields["cookie"], header)
        elif "cookie" in fields:
            size = header
        size = size or length
        yield Part(layer, fields, header, payload[:size], size, inner)
        payload, length = payload[size:], length - size
