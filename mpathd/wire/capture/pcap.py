"""Frames from pcap and pcapng files, one at a time, by Scapy's readers.

Those end quietly at a cut or a damaged block, so they are given a stream that says where it was.
"""

import gzip
import logging
import struct
import zlib
from collections.abc import Callable, Iterator
from io import BufferedReader
from typing import Any, NamedTuple

from scapy.error import Scapy_Exception
from scapy.utils import RawPcapNgReader, RawPcapReader

from mpathd.config.errors import UserError

MAX_RECORD = 16 << 20  # Scapy's default would cut a full GSO frame short
_IF_TSOFFSET = 14
# The magic numbers of "modified" pcap, whose records have 8 more bytes of header, and the usual.
_MODIFIED = {b"\xa1\xb2\xcd\x34": b"\xa1\xb2\xc3\xd4", b"\x34\xcd\xb2\xa1": b"\xd4\xc3\xb2\xa1"}
_DAMAGE = Scapy_Exception, EOFError, OSError, OverflowError, IndexError, struct.error, zlib.error


class Frame(NamedTuple):
    time: float
    link_type: int
    data: bytes


class _CutOff(Exception):
    """Scapy would swallow an EOFError."""


class _Stream:
    def __init__(self, file: BufferedReader) -> None:
        self.file = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        self.offset = self.record = 0

    def next_record(self) -> bytes:
        """Its first bytes, which are left to be read."""
        self.record = self.offset
        return self._take(self.file.peek, 4)[:4]

    def read(self, size: int) -> bytes:
        if self.offset + size > self.record + MAX_RECORD:
            raise OverflowError
        data = self._take(self.file.read, size)
        self.offset += len(data)
        if len(data) < size:
            raise _CutOff
        return data

    @staticmethod
    def _take(method: Callable[[int], bytes], size: int) -> bytes:
        try:
            return method(size)
        except EOFError:  # from gzip
            raise _CutOff from None


class _Pcap(RawPcapReader):
    def __init__(self, filename: Any, fdesc: Any = None, magic: Any = None) -> None:
        super().__init__(filename, fdesc, _MODIFIED.get(magic, magic))
        self._extra = 8 if magic in _MODIFIED else 0

    def frame(self) -> Frame:
        data, about = self._read_packet(MAX_RECORD)
        data = (data + self.f.read(self._extra))[self._extra :]
        time = about.sec + about.usec / (10**9 if self.nano else 10**6)
        return Frame(time, self.linktype & 0xFFFF, data)  # the rest describes the check sequence


class _PcapNg(RawPcapNgReader):
    """Adds what Scapy leaves out: `if_tsoffset`, sections, a snap length of 0, and checks."""

    def _read_block_shb(self) -> None:
        self.interfaces = []
        super()._read_block_shb()

    def _read_block_idb(self, block: bytes, size: int) -> None:
        block += bytes(4)  # Scapy 2.6 misses the last option without an end marker
        super()._read_block_idb(block, size)
        link_type, snap_length, options = self.interfaces.pop()
        offset: Any = self._read_options(block[8:]).get(_IF_TSOFFSET, bytes(8))
        (options["offset"],) = struct.unpack(self.endian + "q", offset)
        self.interfaces.append((link_type, snap_length or MAX_RECORD, options))

    def _read_block_epb(self, block: bytes, size: int) -> Any:
        packet = super()._read_block_epb(block, size)
        if packet and len(packet[0]) < struct.unpack_from(self.endian + "12xI", block)[0]:
            raise OverflowError
        return packet

    def _check_interface_id(self, intid: int) -> bool:
        self._offset = self.interfaces[intid][2]["offset"]
        return True

    def frame(self) -> Frame | None:
        if not (packet := self._read_block(MAX_RECORD)):
            return None
        data, about = packet
        ticks = ((about.tshigh or 0) << 32 | (about.tslow or 0)) + self._offset * about.tsresol
        return Frame(ticks / about.tsresol, about.linktype, data)


def read_frames(file: BufferedReader, name: str) -> Iterator[Frame]:
    """Yield every whole frame, then raise UserError if the rest is cut off or damaged."""
    logging.getLogger("scapy.runtime").setLevel(logging.ERROR)
    stream, frames = _Stream(file), 0
    try:
        reader = _open(stream, name)
        while stream.next_record():
            if frame := reader.frame():
                frames += 1
                yield frame
        return
    except _CutOff:
        fault = f"cut off at byte {stream.offset:,}"
    except _DAMAGE:
        fault = f"damaged at byte {stream.record:,}"
    raise UserError(f"{name}: the capture is {fault}, after {frames:,} whole packet(s)")


def _open(stream: Any, name: str) -> _Pcap | _PcapNg:
    magic = stream.next_record()
    try:
        if magic:
            return (_PcapNg if magic.startswith(b"\n") else _Pcap)(stream)
    except Scapy_Exception:
        if stream.offset > 4:  # past the magic number
            raise
    found = f"starts with {magic!r}" if magic else "is empty"
    raise UserError(
        f"{name}: not a pcap or pcapng capture: it {found}; write one with `tcpdump -w FILE`"
    )
