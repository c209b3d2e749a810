"""The announcements of node-based routing, and the checks on those that arrive."""

from typing import Any, NamedTuple

from mpathd.config.fields import MAX_NAME

MAX_BYTES = 1000
MAX_NUMBER = 2**53
MAX_PRICE = 1e30


class Row(NamedTuple):
    """What a node says about one destination."""

    dest: str
    price: float | None  # None withdraws the route
    improper: int
    seq: int
    height: int
    distance: int  # hops on the longest route in use
    want: int  # the sequence number asked of the destination, or 0
    ask: int  # the height that the receiver is asked to fall to, or 0


class Message(NamedTuple):
    epoch: int  # rises each time that the sender brings the link up
    number: int
    acks: list[int]
    rows: list[Row]


def parse(body: Any) -> Message | None:
    """The message in `body`, or None if any part of it is malformed."""
    if not isinstance(body, list) or len(body) != len(Message._fields):
        return None
    epoch, number, acks, rows = body
    if not (isinstance(acks, list) and isinstance(rows, list)):
        return None
    if not (_counts([epoch, number, *acks]) and all(map(_is_row, rows))):
        return None
    return Message(epoch, number, acks, [Row(*row) for row in rows])


def _counts(values: list[Any]) -> bool:
    return all(type(value) is int and 0 <= value < MAX_NUMBER for value in values)


def _is_row(row: Any) -> bool:
    if not isinstance(row, list) or len(row) != len(Row._fields):
        return False
    dest, price = row[:2]
    return (
        isinstance(dest, str)
        and 0 < len(dest) <= MAX_NAME
        and (price is None or (type(price) in (int, float) and 0 <= price <= MAX_PRICE))
        and _counts(row[2:])
    )
