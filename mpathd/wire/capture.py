"""Frames from pcap and pcapng files, one at a time.

Scapy's readers end quietly at a cut or a damaged block. This one says where it was.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from typing import NamedTuple

from mpathd.config.errors import UserError

MAX_RECORD = 16 << 20
_SECTION = b"\n\r\r\n"
_PCAP = {
    struct.pack(order + "I", magic): (order, ticks)
    for order in "<>"
    for magic, ticks in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
}
_ORDERS = {struct.pack(order + "I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE, _SIMPLE, _ENHANCED = 1, 3, 6
_RESOLUTION = 9


class Frame(NamedTuple):
    number: int  # from 1, as Wireshark counts
    time: float
    link_type: int
    data: bytes


class _Reader:
    def __init__(self, file: BufferedIOBase, name: str) -> None:
        self.file, self.name = file, name
        self.offset = self.frames = 0

    def fault(self, what: str) -> UserError:
        place = f"at byte {self.offset:,}, after {self.frames:,} whole packet(s)"
        return UserError(f"{self.name}: the capture is {what} {place}")

    def some(self, size: int) -> bytes:
        try:
            data = self.file.read(size)
        except EOFError:
            raise self.fault("cut off") from None
        except (gzip.BadGzipFile, zlib.error):
            raise self.fault("damaged") from None
        self.offset += len(data)
        return data

    def take(self, size: int, *, may_end: bool = False) -> bytes:
        if not 0 <= size <= MAX_RECORD:
            raise self.fault("damaged")
        data = self.some(size)
        if len(data) < size and (data or not may_end):
            raise self.fault("cut off")
        return data

    def frame(self, time: float, link_type: int, data: bytes) -> Frame:
        self.frames += 1
        return Frame(self.frames, time, link_type, data)


def read_frames(file: BufferedReader, name: str) -> Iterator[Frame]:
    """Yield every whole frame, then raise UserError if the rest is cut off or damaged."""
    zipped = file.peek(2).startswith(b"\x1f\x8b")
    reader = _Reader(gzip.GzipFile(fileobj=file) if zipped else file, name)
    magic = reader.some(4)
    if magic in _PCAP:
        yield from _pcap(reader, *_PCAP[magic])
    elif magic == _SECTION:
        try:
            yield from _pcapng(reader)
        except (struct.error, LookupError):
            raise reader.fault("damaged") from None
    else:
        found = f"starts with {magic!r}" if magic else "is empty"
        raise UserError(
            f"{name}: not a pcap or pcapng capture: it {found}; write one with `tcpdump -w FILE`"
        )


def _pcap(reader: _Reader, order: str, ticks: int) -> Iterator[Frame]:
    # The high bits describe the frame check sequence.
    link_type = struct.unpack(order + "16xI", reader.take(20))[0] & 0xFFFF
    while header := reader.take(16, may_end=True):
        seconds, part, size = struct.unpack(order + "III4x", header)
        yield reader.frame(seconds + part / ticks, link_type, reader.take(size))


def _pcapng(reader: _Reader) -> Iterator[Frame]:
    order, start = "<", _SECTION
    interfaces: list[tuple[int, int]] = []
    while start:
        length, body = reader.take(4), b""
        if start == _SECTION:
            body = reader.take(4)
            order, interfaces = _ORDERS[body], []
        kind, size = struct.unpack(order + "II", start + length)
        body += reader.take(size - 12 - len(body))
        if reader.take(4) != length:
            raise reader.fault("damaged")
        if kind == _INTERFACE:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _ticks(body[8:], order)))
        elif kind == _ENHANCED:
            index, high, low, size = struct.unpack_from(order + "IIII", body)
            link_type, ticks = interfaces[index]
            yield reader.frame((high << 32 | low) / ticks, link_type, body[20 : 20 + size])
        elif kind == _SIMPLE:
            yield reader.frame(0.0, interfaces[0][0], body[4:])
        start = reader.take(4, may_end=True)


def _ticks(options: bytes, order: str) -> int:
    """An interface's clock ticks per second."""
    at = 0
    while at < len(options):
        code, size = struct.unpack_from(order + "HH", options, at)
        if code == _RESOLUTION:
            value = options[at + 4]
            return int((2 if value & 0x80 else 10) ** (value & 0x7F))
        at += 4 + size + -size % 4
    return 10**6
