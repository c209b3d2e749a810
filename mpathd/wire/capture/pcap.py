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
    struct.pack(order + "I", magic): (order, ticks, header)
    for order in "<>"
    # The last is the "modified" format, whose packets have a longer header.
    for magic, ticks, header in (
        (0xA1B2C3D4, 10**6, 16),
        (0xA1B23C4D, 10**9, 16),
        (0xA1B2CD34, 10**6, 24),
    )
}
_ORDERS = {struct.pack(order + "I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE, _OBSOLETE, _SIMPLE, _ENHANCED = 1, 2, 3, 6
# The interface, the time's two halves, and the captured length.
_PACKET_HEADERS = {_OBSOLETE: "H2xIII4x", _ENHANCED: "IIII4x"}
_END_OF_OPTIONS, _RESOLUTION, _OFFSET = 0, 9, 14


class Frame(NamedTuple):
    number: int  # from 1, as Wireshark counts
    time: float
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    snap_length: int  # 0 if there is none
    ticks: int  # per second
    offset: int  # seconds to add to every time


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


def _pcap(reader: _Reader, order: str, ticks: int, header_size: int) -> Iterator[Frame]:
    # The high bits describe the frame check sequence.
    link_type = struct.unpack(order + "16xI", reader.take(20))[0] & 0xFFFF
    while header := reader.take(header_size, may_end=True):
        seconds, part, size = struct.unpack_from(order + "III", header)
        yield reader.frame(seconds + part / ticks, link_type, reader.take(size))


def _pcapng(reader: _Reader) -> Iterator[Frame]:
    order, start = "<", _SECTION
    interfaces: list[_Interface] = []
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
            interfaces.append(_interface(body, order))
        elif kind in _PACKET_HEADERS:
            header = struct.Struct(order + _PACKET_HEADERS[kind])
            index, high, low, size = header.unpack_from(body)
            if size > len(body) - header.size:
                raise reader.fault("damaged")
            link_type, _, ticks, offset = interfaces[index]
            time = ((high << 32 | low) + offset * ticks) / ticks
            yield reader.frame(time, link_type, body[header.size : header.size + size])
        elif kind == _SIMPLE:
            link_type, snap_length, _, offset = interfaces[0]
            # The block has no captured length, and its padding is no part of the packet.
            (size,) = struct.unpack_from(order + "I", body)
            yield reader.frame(float(offset), link_type, body[4:][: min(size, snap_length or size)])
        start = reader.take(4, may_end=True)


def _interface(body: bytes, order: str) -> _Interface:
    link_type, snap_length = struct.unpack_from(order + "H2xI", body)
    ticks, offset, at = 10**6, 0, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        value = body[at + 4 : at + 4 + size]
        if code == _END_OF_OPTIONS:
            break
        if code == _RESOLUTION:
            ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
        elif code == _OFFSET:
            (offset,) = struct.unpack(order + "q", value)
        at += 4 + size + -size % 4
    return _Interface(link_type, snap_length, ticks, offset)
