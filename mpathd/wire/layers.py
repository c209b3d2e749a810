"""Scapy layers for the datagrams of docs/internals/wire-format.md. An import binds them to UDP.

They share no code with the engine, so that each checks the other. Scapy is under the GPL, and only
`mpathd decode` loads it.
"""

from typing import Any

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    FlagsField,
    IEEEFloatField,
    IntField,
    LongField,
    PacketListField,
    PadField,
    ShortField,
    StrField,
    X3BytesField,
    XIntField,
    XLongField,
    XStrField,
    XStrFixedLenField,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, bind_bottom_up, bind_layers, bind_top_down

from mpathd.wire.constants import (
    AUTH_TAG,
    CONTROL,
    DATA,
    FRAGMENT,
    HEARTBEAT,
    INITIATION,
    PORT,
    PROBE,
    REPLY,
    RESPONSE,
    SEALED,
    SEALED_VERSION,
    VERSION,
)

TYPES = {
    DATA: "data",
    PROBE: "probe",
    REPLY: "reply",
    HEARTBEAT: "heartbeat",
    CONTROL: "control",
    FRAGMENT: "fragment",
}
ENCRYPTED_TYPES = {INITIATION: "initiation", RESPONSE: "response", SEALED: "sealed"}
_PER_HOP: dict[str, Any] = {"count_from": lambda packet: packet.hops, "max_count": 255}


def _first_byte(kind: int) -> list[Any]:
    return [BitField("version", VERSION, 4), BitEnumField("type", kind, 4, TYPES)]


def _by_destination(field: Any) -> Any:
    return ConditionalField(field, lambda packet: packet.hops == 0)


def _long_header(kind: int) -> list[Any]:
    one_hop: list[Any] = [0]  # Scapy's annotation asks for fields here, but it takes values
    tags = FieldListField("tags", one_hop, ByteField("tag", 0), **_PER_HOP)
    return [
        *_first_byte(kind),
        BitField("reserved", 0, 3),
        BitField("copied", 0, 1),
        BitField("ordered", 0, 1),
        BitField("slot", 0, 3),
        FieldLenField("hops", None, count_of="tags", fmt="B"),
        ByteField("hop", 0),
        XLongField("cookie", 0),
        XIntField("ingress", 0),
        ShortField("flow", 0),
        ByteField("marks", 0),
        ByteField("mask", 0),
        IntField("sequence", 0),
        PadField(tags, 8),
        _by_destination(XIntField("destination", 0)),
        _by_destination(ShortField("connection", 0)),
        _by_destination(ShortField("stamp", 0)),
    ]


class Record(Packet):
    """What one link wrote into a probe."""

    name = "mpathd hop record"
    fields_desc = [
        IEEEFloatField("capacity", 0),
        IEEEFloatField("utilisation", 0),
        IEEEFloatField("queue_delay", 0),
        IEEEFloatField("loss", 0),
        IEEEFloatField("price", 0),
        IEEEFloatField("extra", 0),
        ByteField("back", 0),
        ByteField("congested", 0),
    ]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def _probe_body() -> list[Any]:
    return [
        LongField("sent_at", 0),
        LongField("sent_bytes", 0),
        LongField("delivered_bytes", 0),
        IntField("reserved_body", 0),
        XIntField("law", 0),
        IEEEFloatField("mass_seconds", 0),
        IEEEFloatField("lag", 0),
        XIntField("epoch", 0),
        ShortField("spread", 0),
        ShortField("generation", 0),
        PacketListField("records", [], Record, **_PER_HOP),
    ]


class Data(Packet):
    name = "mpathd data"
    fields_desc = _long_header(DATA)

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        families: dict[int, type[Packet]] = {4: IP, 6: IPv6}
        return families.get(payload[0] >> 4) or self.default_payload_class(payload)


class Probe(Packet):
    """A valid one has as many `records` as `tags`."""

    name = "mpathd probe"
    fields_desc = _long_header(PROBE) + _probe_body()


class Reply(Packet):
    name = "mpathd reply"
    fields_desc = _long_header(REPLY) + _probe_body()


class Heartbeat(Packet):
    name = "mpathd heartbeat"
    fields_desc = [
        *_first_byte(HEARTBEAT),
        FlagsField("flags", 0, 8, ["hears", "hurry", "echo", "dormant", "backup"]),
        ShortField("pace", 0),
        XLongField("cookie", 0),
        IntField("sent_at", 0),
        IntField("sent_bytes", 0),
        IntField("echo_sent_at", 0),
        IntField("echo_sent_bytes", 0),
        IntField("arrival", 0),
        IntField("received_bytes", 0),
        IntField("held", 0),
    ]


class Control(Packet):
    name = "mpathd control"
    fields_desc = [
        *_first_byte(CONTROL),
        BitField("reserved_flags", 0, 7),
        BitField("mtu_probe", 0, 1),
        ShortField("reserved", 0),
        XLongField("cookie", 0),
        StrField("message", b""),
    ]


class Fragment(Packet):
    """Half of a datagram that is too long for the link."""

    name = "mpathd fragment"
    fields_desc = [
        *_first_byte(FRAGMENT),
        BitField("reserved", 0, 7),
        BitField("second", 0, 1),
        ShortField("id", 0),
        XLongField("cookie", 0),
        StrField("half", b""),
    ]


def _encrypted(kind: int, *header: Any) -> list[Any]:
    return [
        BitField("version", SEALED_VERSION, 4),
        BitEnumField("type", kind, 4, ENCRYPTED_TYPES),
        *header,
        XStrField("ciphertext", b"", remain=AUTH_TAG),
        XStrFixedLenField("auth_tag", bytes(AUTH_TAG), AUTH_TAG),
    ]


def _ephemeral() -> Any:
    return XStrFixedLenField("ephemeral", bytes(32), 32)


class Initiation(Packet):
    """Opens the handshake of an encrypted link."""

    name = "mpathd initiation"
    fields_desc = _encrypted(INITIATION, X3BytesField("reserved", 0), _ephemeral())


class Response(Packet):
    """Ends the handshake. `index` is the receiver's, and its first byte the receiver's link tag."""

    name = "mpathd response"
    fields_desc = _encrypted(RESPONSE, X3BytesField("index", 0), _ephemeral())


class Sealed(Packet):
    """Any datagram of an encrypted link, or with no `ciphertext` a keep-alive."""

    name = "mpathd sealed"
    fields_desc = _encrypted(SEALED, X3BytesField("index", 0), IntField("counter", 0))


_LAYERS: dict[int, type[Packet]] = {
    VERSION << 4 | DATA: Data,
    VERSION << 4 | PROBE: Probe,
    VERSION << 4 | REPLY: Reply,
    VERSION << 4 | HEARTBEAT: Heartbeat,
    VERSION << 4 | CONTROL: Control,
    VERSION << 4 | FRAGMENT: Fragment,
    SEALED_VERSION << 4 | INITIATION: Initiation,
    SEALED_VERSION << 4 | RESPONSE: Response,
    SEALED_VERSION << 4 | SEALED: Sealed,
}


class Datagram(Packet):
    """`Datagram(raw)` gives the layer for its type. Only an unknown kind stays a Datagram."""

    name = "mpathd"
    fields_desc = _first_byte(0)

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *args: Any, **kwargs: Any) -> type[Packet]:
        return _LAYERS.get(_pkt[0], cls) if _pkt else cls


bind_bottom_up(UDP, Datagram, sport=PORT)
bind_layers(UDP, Datagram, dport=PORT)
for _layer in _LAYERS.values():
    bind_top_down(UDP, _layer, sport=PORT, dport=PORT)
