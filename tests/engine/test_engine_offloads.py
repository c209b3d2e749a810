"""Segmentation and coalescing, against Scapy's checksums."""

import random
import struct
from ipaddress import ip_address

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.utils import checksum
from wires import COOKIE, PLAIN, chain

from mpathd.wire.layers import Data

VNET = struct.Struct("=BBHHHH")
PAYLOAD = random.Random(1).randbytes(65000)
every_kind = pytest.mark.parametrize(
    ("family", "protocol"), [(4, TCP), (6, TCP), (4, UDP), (6, UDP)]
)


def build(family, protocol, payload, index=0, offset=0, flags="A", port=80):
    """The identification and the sequence number both wrap within a few segments."""
    if family == 4:
        ip = IP(src="10.0.0.1", dst="10.0.0.2", id=(65534 + index) % 2**16)
    else:
        ip = IPv6(src="fd00::1", dst="fd00::2")
    if protocol is UDP:
        return bytes(ip / UDP(sport=9, dport=port) / payload)
    options = [("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]
    sequence = (2**32 - 100 + offset) % 2**32
    return bytes(ip / TCP(dport=port, seq=sequence, flags=flags, options=options) / payload)


def segments(family, protocol, total, size, **fields):
    return [
        build(family, protocol, PAYLOAD[at : min(at + size, total)], i, at, **fields)
        for i, at in enumerate(range(0, total, size))
    ]


def layout(family, protocol):
    """The GSO type, where the transport header starts, and where in it the checksum is."""
    start = 20 if family == 4 else 40
    return (5, start, 6) if protocol is UDP else (1 if family == 4 else 4, start, 16)


def unfinished(packet, family, protocol):
    """As the kernel has it: the checksum field holds the sum of the pseudo-header."""
    _, start, offset = layout(family, protocol)
    addresses = packet[12:20] if family == 4 else packet[8:40]
    pseudo = addresses + struct.pack("!HH", 6 if protocol is TCP else 17, len(packet) - start)
    at = start + offset
    return packet[:at] + (checksum(pseudo) ^ 0xFFFF).to_bytes(2) + packet[at + 2 :]


def through_ingress(*frames):
    net = chain()
    net.flow(["ab"], [1e9])
    for frame in frames:
        net["a"].feed("tun", 0, frame)
    net.run(0.05)
    return net


def through_egress(packets, offloads=True):
    net = chain(offloads={"tso": offloads, "uso": offloads})
    header = bytes(Data(cookie=COOKIE))
    for i, packet in enumerate(packets):
        net["b"].feed("link", 1, header[:20] + i.to_bytes(4) + header[24:] + packet)
    net.run(0)
    return [frame for _, frame in net.tun["b"]]


@every_kind
@pytest.mark.parametrize(
    ("total", "size"),
    [
        (1, 1400),
        (2, 1),
        (7, 3),
        (385, 127),
        (1400, 1400),
        (2803, 1399),
        (4202, 1400),
        (65000, 1400),
    ],
)
def test_cutting_and_merging_agree_with_scapy(family, protocol, total, size):
    kind, start, offset = layout(family, protocol)
    parts = segments(family, protocol, total, size)
    whole = unfinished(build(family, protocol, PAYLOAD[:total]), family, protocol)
    frame = VNET.pack(1, kind, len(whole) - total, size, start, offset) + whole
    assert through_ingress(frame).delivered("b") == parts
    assert through_egress(parts) == [frame if len(parts) > 1 else PLAIN + parts[0]]


@every_kind
def test_partial_checksums_are_finished(family, protocol):
    _, start, offset = layout(family, protocol)
    sizes = [*range(9), *range(92, 126), 1397, 1398, 1399, 1400]
    packets = [build(family, protocol, PAYLOAD[:size]) for size in sizes]
    header = VNET.pack(1, 0, 0, 0, start, offset)
    frames = [header + unfinished(packet, family, protocol) for packet in packets]
    assert through_ingress(*frames).delivered("b") == packets


@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_segments_with_a_routing_header_are_summed_for_their_final_destination(protocol):
    def routed(payload, offset=0):
        route = IPv6ExtHdrSegmentRouting(addresses=["fd00::9", "fd00::2"], segleft=1)
        transport = TCP(seq=offset, flags="A") if protocol is TCP else UDP(sport=9, dport=9)
        return bytes(IPv6(src="fd00::1", dst="fd00::2") / route / transport / payload)

    kind, _, field = layout(6, protocol)
    whole, start = routed(PAYLOAD[:2500]), 80
    ends = ip_address("fd00::1").packed + ip_address("fd00::9").packed
    pseudo = checksum(ends + struct.pack("!HH", whole[40], len(whole) - start)) ^ 0xFFFF
    whole = whole[: start + field] + pseudo.to_bytes(2) + whole[start + field + 2 :]
    frame = VNET.pack(1, kind, len(whole) - 2500, 1000, start, field) + whole
    parts = [routed(PAYLOAD[at : min(at + 1000, 2500)], at) for at in (0, 1000, 2000)]
    assert through_ingress(frame).delivered("b") == parts


def test_a_frame_that_comes_with_no_partial_sum_is_summed_afresh():
    frame = VNET.pack(0, 1, 0, 100, 0, 0) + build(4, TCP, PAYLOAD[:300])
    assert through_ingress(frame).delivered("b") == segments(4, TCP, 300, 100)


def test_tcp_flags_go_to_the_first_or_last_segment():
    frame = VNET.pack(1, 0x81, 0, 100, 20, 16) + build(4, TCP, PAYLOAD[:300], flags="AFPC")
    assert [IP(p)[TCP].flags for p in through_ingress(frame).delivered("b")] == ["AC", "A", "AFP"]


@every_kind
@pytest.mark.parametrize("victim", range(3))
def test_a_bad_checksum_is_never_merged(family, protocol, victim):
    parts = segments(family, protocol, 1500, 500)
    for at in [-1, 10] if family == 4 else [-1]:
        bad = bytearray(parts[victim])
        bad[at] ^= 1
        frames = through_egress([*parts[:victim], bytes(bad), *parts[victim + 1 :]])
        assert PLAIN + bad in frames
        assert len(frames) == (3 if victim == 1 else 2)


def test_only_the_next_segment_of_the_same_connection_is_merged():
    one, other = segments(4, TCP, 400, 100), segments(4, TCP, 400, 100, port=81)
    mixed = [packet for pair in zip(one, other, strict=True) for packet in pair]
    assert through_egress(mixed) == through_egress(one) + through_egress(other)
    assert through_egress(one[::2]) == [PLAIN + packet for packet in one[::2]]
    assert through_egress(one, offloads=False) == [PLAIN + packet for packet in one]


@pytest.mark.parametrize(
    ("header", "size", "reason"),
    [
        ((1, 1, 0, 0, 20, 16), 100, "malformed"),
        ((1, 5, 0, 50, 20, 6), 100, "malformed"),
        ((1, 0, 0, 0, 20, 131), 100, "malformed"),
        ((1, 1, 0, 1421, 20, 16), 3000, "too_big"),
        ((0, 0, 0, 0, 0, 0), 1421, "too_big"),
    ],
)
def test_a_frame_that_makes_no_sense_is_counted(header, size, reason):
    net = through_ingress(VNET.pack(*header) + build(4, TCP, PAYLOAD[:size]))
    assert (net.drops("a"), net.delivered("b")) == ({reason: 1}, [])
