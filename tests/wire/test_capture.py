"""The capture reader on the rarer forms of pcap and pcapng, with tcpdump as the reference."""

import struct
import subprocess

import pytest

from mpathd.config.errors import UserError
from mpathd.wire.capture.pcap import read_frames

FRAME = bytes(range(61))  # not a multiple of four, so that blocks are padded


def padded(data):
    return data + bytes(-len(data) % 4)


def pcapng(order, options, kind, body, snap_length=0):
    def block(kind, body):
        size = struct.pack(order + "I", len(padded(body)) + 12)
        return struct.pack(order + "I", kind) + size + padded(body) + size

    section = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = struct.pack(order + "HHI", 1, 0, snap_length)
    for code, value in options:
        interface += struct.pack(order + "HH", code, len(value)) + padded(value)
    return section + block(1, interface) + block(kind, body)


def frames(path):
    with path.open("rb") as file:
        return [(frame.time, frame.data) for frame in read_frames(file, path.name)]


def captures(order):
    """By name: a file, and the time and bytes of its one frame."""

    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    enhanced = pack("IIIII", 0, 0, 2_500_000, 61, 61) + FRAME
    obsolete = pack("HHIIII", 0, 7, 0, 2_500_000, 61, 61) + FRAME
    later, earlier = (14, pack("q", 1_700_000_000)), (14, pack("q", -2))
    modified = pack("IHHiIII", 0xA1B2CD34, 2, 4, 0, 0, 65535, 1)
    return {
        "offset": (pcapng(order, [later], 6, enhanced), 1_700_000_002.5, FRAME),
        "negative offset": (pcapng(order, [(9, b"\3"), earlier], 6, enhanced), 2498, FRAME),
        "end of options": (pcapng(order, [(0, b""), later], 6, enhanced), 2.5, FRAME),
        "obsolete block": (pcapng(order, [later], 2, obsolete), 1_700_000_002.5, FRAME),
        "simple block": (pcapng(order, [later], 3, pack("I", 61) + FRAME), 1_700_000_000, FRAME),
        "snapped": (pcapng(order, [], 3, pack("I", 61) + FRAME[:30], 30), 0, FRAME[:30]),
        "modified pcap": (modified + pack("IIII8x", 2, 500_000, 61, 61) + FRAME, 2.5, FRAME),
    }


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", captures("<"))
def test_it_reads_what_tcpdump_reads(tmp_path, order, name):
    content, time, data = captures(order)[name]
    given, plain = tmp_path / "given", tmp_path / "plain"
    given.write_bytes(content)
    assert frames(given) == [(time, data)]
    done = subprocess.run(
        ["tcpdump", "-r", "-", "-w", "-"], input=content, capture_output=True, check=True
    )
    plain.write_bytes(done.stdout)
    assert frames(plain) == [(time, data)]


@pytest.mark.parametrize(("options", "length"), [([], 65), ([(14, bytes(4))], 61)])
def test_a_wrong_length_is_damage(tmp_path, options, length):
    packet = struct.pack("<IIIII", 0, 0, 0, length, length) + FRAME
    (tmp_path / "given").write_bytes(pcapng("<", options, 6, packet))
    with pytest.raises(UserError, match="damaged at byte"):
        frames(tmp_path / "given")
