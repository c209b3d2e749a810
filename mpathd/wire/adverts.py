"""Advertisements of link prices, packed for a message. See docs/internals/control-protocol.md."""

import math
import struct
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mpathd.wire import control
from mpathd.wire.constants import COMMON_HEADER, MAX_LINKS, OUTER_HEADERS
from mpathd.wire.control import Rejected

KIND = "prices"
SEQUENCES = 1 << 16
AGE_UNIT = 0.05

_HEAD = struct.Struct("!IHBB")  # origin, sequence, age and the number of links
_LINK = struct.Struct("!BH")  # tag and price
_FULL = 0x8000
_LARGEST = 1e38

MAX_BATCH = _HEAD.size + MAX_LINKS * _LINK.size  # bytes, before they are spelt as text
# All that a batch's text takes with it on a link, at most.
MESSAGE_OVERHEAD = (
    OUTER_HEADERS[6]
    + COMMON_HEADER
    + control.OVERHEAD
    + len(control.encode_message(KIND, [1 << 32, ""]))
)


class LinkPrice(NamedTuple):
    price: float
    full: bool  # a law may fill a link without pricing it


Prices = Mapping[int, LinkPrice]  # of one node's links, by tag; free ones are left out


class Advert(NamedTuple):
    origin: int  # the node's `name_id`
    sequence: int
    age: float
    prices: Prices


def size(advert: Advert) -> int:
    return _HEAD.size + len(advert.prices) * _LINK.size


def encode(batch: Iterable[Advert]) -> str:
    parts = []
    for origin, sequence, age, prices in batch:
        # Every hop adds to the age, so that nothing can go round for ever.
        parts.append(_HEAD.pack(origin, sequence, int(age / AGE_UNIT) + 1, len(prices)))
        for tag, (price, full) in prices.items():
            bits = int.from_bytes(struct.pack("!f", min(price, _LARGEST)))
            parts.append(_LINK.pack(tag, (bits + 0x8000) >> 16 | _FULL * full))  # a bfloat16
    return b64encode(b"".join(parts)).decode()


def decode(text: str) -> list[Advert]:
    """Raises Rejected, and nothing else."""
    try:
        data, at, batch = b64decode(text, validate=True), 0, []
        while at < len(data):
            origin, sequence, age, count = _HEAD.unpack_from(data, at)
            at += _HEAD.size
            links = [_LINK.unpack_from(data, at + n * _LINK.size) for n in range(count)]
            at += count * _LINK.size
            batch.append(Advert(origin, sequence, age * AGE_UNIT, dict(map(_link, links))))
        return batch
    except (ValueError, struct.error):
        raise Rejected("malformed") from None


def _link(fields: tuple[int, int]) -> tuple[int, LinkPrice]:
    tag, bits = fields
    (price,) = struct.unpack("!f", ((bits & ~_FULL) << 16).to_bytes(4))
    if tag >= MAX_LINKS or not math.isfinite(price):
        raise ValueError("no such link or price")
    return tag, LinkPrice(price, bool(bits & _FULL))
