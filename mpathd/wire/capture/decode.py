"""A capture's datagrams as plain values, read by the Scapy layers."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from socket import IPPROTO_UDP
from typing import Any

from mpathd.config.errors import UserError
from mpathd.config.network import PROTOCOLS
from mpathd.wire import control, layers
from mpathd.wire.capture import framing
from mpathd.wire.capture.framing import Fields
from mpathd.wire.capture.pcap import Frame
from mpathd.wire.constants import AUTH_TAG, MAX_HOPS

_PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}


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
        if packet is None or packet.protocol != IPPROTO_UDP or packet.ports is None:
            return
        payload, length = framing.strip_udp(packet.payload)
        if self.ports.isdisjoint(packet.ports):
            if layers.Datagram.dispatch_hook(payload) is not layers.Datagram:
                self.other_ports[packet.ports[1]] += 1
            return
        self.cut_short += len(payload) < length
        place: Fields = {"frame": self.frames, "time": frame.time}
        place |= {"from": _endpoint(packet, 0), "to": _endpoint(packet, 1)}
        at = 0
        for number, part in enumerate(framing.split(payload, length), 1):
            fields = place | {"part": number, "length": part.length} | _describe(part)
            at += part.length
            if at > length:
                fields["problem"] = f"malformed: {at - length} bytes short of its stated length"
            elif len(part.raw) < part.length:
                fields["problem"] = f"only {len(part.raw)} bytes captured"
            yield fields


def _endpoint(packet: framing.IpPacket, end: int) -> str:
    host = packet.destination if end else packet.source
    if packet.ports is None:
        return host
    return f"[{host}]:{packet.ports[end]}" if ":" in host else f"{host}:{packet.ports[end]}"


def _describe(part: framing.Part) -> Fields:
    layer, values, header, raw, length, inner = part
    if layer is layers.Datagram:
        return {"type": "unknown", "problem": "version {version}, type {type}".format_map(values)}
    fields: Fields = {"type": layer.__name__.lower()}
    if len(raw) < header:
        return fields | {"problem": "malformed: shorter than its header"}
    if values.get("hops", 0) > MAX_HOPS:
        return fields | {"problem": f"malformed: {values['hops']} hops"}
    fields = _shown(values) | fields
    if "cookie" in fields:  # too wide for the numbers of most JSON readers
        fields["cookie"] = f"{fields['cookie']:016x}"
    elif length < header + AUTH_TAG:
        fields["problem"] = "malformed: no room for its authentication tag"
    elif layer is layers.Sealed:
        fields["keep_alive"] = length == header + AUTH_TAG
    if inner:
        protocol = _PROTOCOL_NAMES.get(inner.protocol, str(inner.protocol))
        fields["inner"] = {
            "protocol": protocol,
            "from": _endpoint(inner, 0),
            "to": _endpoint(inner, 1),
        }
    elif layer is layers.Data:
        fields["problem"] = "malformed: no IP packet inside"
    elif layer is layers.Control:
        try:
            fields["message"] = _message(control.peek(raw[header:]))
        except control.Rejected as rejected:
            fields["problem"] = (
                rejected.problem.text if rejected.problem else "malformed control message"
            )
    return fields


def _shown(values: Fields) -> Fields:
    # A conditional field that is absent holds None.
    return {
        key: _plain(value)
        for key, value in values.items()
        if value is not None and not key.startswith("reserved")
    }


def _plain(value: Any) -> Any:
    if isinstance(value, int):
        return value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, layers.Record):
        return _shown(value.fields)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes):
        return value.hex()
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
