"""A capture's datagrams as plain values, read by the Scapy layers."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from mpathd.config.errors import UserError
from mpathd.config.network import PROTOCOLS
from mpathd.wire import control, layers
from mpathd.wire.capture import framing
from mpathd.wire.capture.pcap import Frame
from mpathd.wire.constants import (
    AUTH_TAG,
    CONTROL,
    DATA,
    MAX_HOPS,
    PROBE,
    REPLY,
    SEALED,
    SEALED_VERSION,
)

Fields = dict[str, Any]
_PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
_BULK = "reserved", "reserved_flags", "message", "half", "ciphertext", "auth_tag"


class Decoder:
    """Decodes the UDP traffic from or to `ports`, and keeps count of what it passes over."""

    def __init__(self, ports: Iterable[int]) -> None:
        self.ports = frozenset(ports)
        self.frames = 0
        self.cut_short = 0
        self.other_ports: Counter[int] = Counter()  # where traffic looks like mpathd's

    def decode(self, frames: Iterable[Frame], name: str) -> Iterator[Fields]:
        unknown, known = None, False
        for frame in frames:
            self.frames += 1
            if frame.link_type in framing.LINK_TYPES:
                known = True
                yield from self._frame(frame)
            else:
                unknown = frame.link_type
        if unknown is not None and not known:
            raise UserError(f"{name}: link type {unknown} is not Ethernet, Linux cooked or raw IP")

    def _frame(self, frame: Frame) -> Iterator[Fields]:
        packet = framing.parse_ip(framing.strip_link(frame.link_type, frame.data))
        if packet is None or packet.protocol != framing.UDP or packet.ports is None:
            return
        length = max(0, int.from_bytes(packet.payload[4:6]) - 8)
        payload = packet.payload[8 : 8 + length]
        if self.ports.isdisjoint(packet.ports):
            if payload and framing.header_length(payload):
                self.other_ports[packet.ports[1]] += 1
            return
        self.cut_short += len(payload) < length
        place: Fields = {"frame": frame.number, "time": frame.time}
        place |= {"from": _endpoint(packet, 0), "to": _endpoint(packet, 1)}
        at = 0
        for part, (raw, size) in enumerate(framing.split(payload, length), 1):
            fields = place | {"part": part, "length": size} | describe_datagram(raw, size)
            at += size
            if at > length:
                fields["problem"] = f"malformed: {at - length} bytes short of its stated length"
            elif len(raw) < size:
                fields["problem"] = f"only {len(raw)} bytes captured"
            yield fields


def _endpoint(packet: framing.IpPacket, end: int) -> str:
    host = packet.destination if end else packet.source
    if packet.ports is None:
        return host
    return f"[{host}]:{packet.ports[end]}" if ":" in host else f"{host}:{packet.ports[end]}"


def describe_datagram(raw: bytes, length: int | None = None) -> Fields:
    """`length` is the datagram's own, if `raw` may be only the part of it that was captured."""
    header = framing.header_length(raw)
    if header is None:
        return {"type": "unknown", "problem": f"version {raw[0] >> 4}, type {raw[0] & 15}"}
    if raw[0] >> 4 == SEALED_VERSION:
        return _describe_encrypted(raw, header, length or len(raw))
    kind = raw[0] & 15
    fields: Fields = {"type": layers.TYPES[kind]}
    if len(raw) < header:
        return fields | {"problem": "malformed: shorter than its header"}
    if kind in (DATA, PROBE, REPLY) and raw[2] > MAX_HOPS:
        return fields | {"problem": f"malformed: {raw[2]} hops"}
    fields = _values(layers.Datagram(raw[:header])) | fields
    fields["cookie"] = f"{fields['cookie']:016x}"  # too wide for the numbers of most JSON readers
    if kind == DATA:
        if inner := framing.parse_ip(raw[header:]):
            protocol = _PROTOCOL_NAMES.get(inner.protocol, str(inner.protocol))
            ends = {"from": _endpoint(inner, 0), "to": _endpoint(inner, 1)}
            fields["inner"] = {"protocol": protocol, **ends}
        else:
            fields["problem"] = "malformed: no IP packet inside"
    elif kind == CONTROL:
        try:
            fields["message"] = _message(control.peek(raw[header:]))
        except control.Rejected as rejected:
            fields["problem"] = (
                rejected.problem.text if rejected.problem else "malformed control message"
            )
    return fields


def _describe_encrypted(raw: bytes, header: int, length: int) -> Fields:
    kind = raw[0] & 15
    fields: Fields = {"type": layers.ENCRYPTED_TYPES[kind]}
    if len(raw) < header:
        return fields | {"problem": "malformed: shorter than its header"}
    fields = _values(layers.Datagram(raw[:header])) | fields
    if length < header + AUTH_TAG:
        return fields | {"problem": "malformed: no room for its authentication tag"}
    if kind == SEALED:
        fields["keep_alive"] = length == header + AUTH_TAG
    return fields


def _values(layer: Any) -> Fields:
    # A conditional field that is absent holds None.
    values = ((field.name, layer.fields.get(field.name)) for field in layer.fields_desc)
    return {key: _plain(value) for key, value in values if value is not None and key not in _BULK}


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, layers.Record):
        return _values(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, int):
        return value
    # The flags that are set. Scapy's own iterator fails on one that has no name.
    names = dict(enumerate(value.names))
    return [names.get(bit, f"bit{bit}") for bit in range(8) if int(value) >> bit & 1]


def _message(envelope: control.Envelope) -> Fields:
    fields = {"kind": envelope.kind.name.lower(), "session": envelope.session.hex()}
    details: Fields
    if envelope.kind == control.Kind.HELLO:
        details = control.decode_hello(envelope.payload)._asdict()
    elif envelope.kind == control.Kind.SEGMENT:
        details = control.decode_segment(envelope.payload)._asdict()
        details["bytes"] = len(details.pop("data"))
    else:
        details = dict(zip(("name", "body"), control.decode_message(envelope.payload), strict=True))
    details = {
        key: item.hex() if isinstance(item, bytes) else item for key, item in details.items()
    }
    return {**fields, "counter": envelope.counter, **details}
