"""Rates, times and sizes: text with units in files; bit/s, seconds and bytes in Python."""

import math
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer, ValidationInfo, WithJsonSchema

from mpathd.config.errors import UserError, shown

MAX_RATE = 1e14
MAX_SIZE = 10**15
MAX_TIME = 366 * 86400.0

# The validation context for what a user wrote. Only Python callers may leave the unit out.
USER_INPUT = "user input"

_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?) ?(.*)")
_MORE_DIGITS = re.compile(r"[.'’_]?[0-9]")
_BITS = re.compile(r"(?i:([kmgt]i?|kilo|mega|giga|tera|) ?bits?(?:/s|/sec|ps)?)")
_SHORT_BITS = re.compile(r"((?i:[kmgt]i?|))b(?i:ps|/s|/sec)")
_BYTES = re.compile(r"((?i:[kmgt]i?|)) ?(?:B|(?i:bytes?))(?i:ps|/s|/sec)?")
_SIZE = re.compile(r"((?i:[kmgt]i?|)) ?(?:B|(?i:bytes?))")
_SECONDS = {
    spelling: Decimal(scale)
    for scale, spellings in {
        "1e-9": "ns nsec nanosecond nanoseconds",
        "1e-6": "us \u03bcs usec \u03bcsec microsecond microseconds",
        "1e-3": "ms msec msecs millisecond milliseconds",
        "1": "s sec secs second seconds",
        "60": "min mins minute minutes",
        "3600": "h hr hour hours",
    }.items()
    for spelling in spellings.split()
}


class UnitError(UserError, ValueError):
    """A bad quantity. Being a ValueError too, it gains its key when raised inside a model."""


def _split(value: object, kind: str, example: str) -> tuple[Decimal, str]:
    # NFKC turns no-break and thin spaces into spaces, and the micro sign into mu.
    text = " ".join(unicodedata.normalize("NFKC", str(value)[:101]).split())
    match = _QUANTITY.fullmatch(text) if len(text) <= 100 else None
    if match is None:
        raise UnitError(f'{shown(value)} is not a {kind}; write a number and a unit, "{example}"')
    number, unit = Decimal(match[1]), match[2]
    if number < 0:
        raise UnitError(f"{shown(value)} is negative; a {kind} cannot be")
    if unit.startswith(","):
        raise UnitError(f"{shown(value)} has a comma; use a decimal point and no digit groups")
    if _MORE_DIGITS.match(unit):
        raise UnitError(f"{shown(value)} has its digits in groups; write them together")
    return abs(number), unit


def _scale(prefix: str) -> int:
    if not prefix:
        return 1
    base = 1024 if len(prefix) == 2 else 1000
    return int(base ** ("kmgt".index(prefix[0].lower()) + 1))


def parse_rate(value: object) -> float:
    """Read "100Mbit", "100 Mbps" or "1.5Gbit/s" as bit/s."""
    number, unit = _split(value, "rate", "100Mbit")
    if match := _BITS.fullmatch(unit) or _SHORT_BITS.fullmatch(unit):
        rate = float(number * _scale(match[1]))
        if rate > MAX_RATE:
            raise UnitError(f"{shown(value)} is over the limit of {format_rate(MAX_RATE)}")
        return rate
    if match := _BYTES.fullmatch(unit):
        bits = float(number * _scale(match[1]))
        raise UnitError(
            f'{shown(value)} counts bytes, and rates are in bits; write "{format_rate(bits)}", '
            f'or "{format_rate(8 * bits)}" if you mean bytes per second'
        )
    if not unit:
        # The point of 1.200 may group digits, and a hint must not be off by a thousand.
        guess = format_rate(float(number) * (1e6 if number < 100_000 else 1))
        example = "100Mbit" if number.as_tuple().exponent == -3 else guess
        raise UnitError(f'{shown(value)} has no unit; write for example "{example}"')
    if re.match(r"(?i)[kmgt](?:$|b|/s)|kilo|meg|gig|tera", unit):
        guess = format_rate(float(number * _scale(unit[0])))
        raise UnitError(f'{shown(value)} has an unknown unit; did you mean "{guess}"?')
    raise UnitError(f"{shown(value)} has an unknown unit; use bit, kbit, Mbit, Gbit or Tbit")


def parse_time(value: object) -> float:
    """Read "10ms", "2 s" or "1min" as seconds. Zero needs no unit."""
    number, unit = _split(value, "time", "10ms")
    if not unit:
        if number == 0:
            return 0.0
        raise UnitError(f'{shown(value)} has no unit; write "{number}ms" or "{number}s"')
    if unit.lower() not in _SECONDS:
        raise UnitError(f"{shown(value)} has an unknown unit; use ns, us, ms, s, min or h")
    seconds = float(number * _SECONDS[unit.lower()])
    if seconds > MAX_TIME:
        raise UnitError(f"{shown(value)} is over the limit of one year")
    return seconds


def parse_size(value: object) -> int:
    """Read "250kB" or "1 MiB" as bytes."""
    number, unit = _split(value, "size", "250kB")
    if (match := _SIZE.fullmatch(unit)) is None:
        raise UnitError(f"{shown(value)} has no unit of bytes; use B, kB, MB, KiB or MiB")
    if (size := number * _scale(match[1])) > MAX_SIZE:
        raise UnitError(f"{shown(value)} is over the limit of {format_size(MAX_SIZE)}")
    return round(size)


def _format(value: float, units: dict[int, str], digits: int | None) -> str:
    if not math.isfinite(value):
        return str(value)
    # Moving the decimal point of the shortest representation loses nothing; dividing would.
    number = Decimal(repr(float(value)) if digits is None else f"{value:.{digits}g}")
    power = next((p for p in units if number.adjusted() >= p), min(units)) if number else 0
    return f"{number.scaleb(-power).normalize():f}{units[power]}"


def format_rate(rate: float, digits: int | None = None) -> str:
    """Write bit/s so that `parse_rate` returns the same number, or rounded to `digits`."""
    return _format(rate, {12: "Tbit", 9: "Gbit", 6: "Mbit", 3: "kbit", 0: "bit"}, digits)


def format_time(seconds: float, digits: int | None = None) -> str:
    """Write seconds so that `parse_time` returns the same number, or rounded to `digits`."""
    return _format(seconds, {0: "s", -3: "ms", -6: "us"}, digits)


def format_size(size: float) -> str:
    """Write bytes so that `parse_size` returns the same number."""
    return _format(size, {12: "TB", 9: "GB", 6: "MB", 3: "kB", 0: "B"}, None)


def _parsed(parse: Callable[[object], float], unit: str) -> BeforeValidator:
    """A number from a Python caller is in `unit`."""

    def validate(value: object, info: ValidationInfo) -> float:
        bare = info.context != USER_INPUT and isinstance(value, int | float) and value is not True
        return parse(f"{value}{unit}" if bare else value)

    return BeforeValidator(validate)


Rate = Annotated[
    float,
    _parsed(parse_rate, "bit"),
    PlainSerializer(lambda rate: format_rate(rate), return_type=str),
    WithJsonSchema({"type": "string", "examples": ["100Mbit", "1.5Gbit/s"]}),
]
Time = Annotated[
    float,
    _parsed(parse_time, "s"),
    PlainSerializer(lambda seconds: format_time(seconds), return_type=str),
    WithJsonSchema({"type": "string", "examples": ["10ms", "2s"]}),
]
Size = Annotated[
    int,
    _parsed(parse_size, "B"),
    PlainSerializer(lambda size: format_size(size), return_type=str),
    WithJsonSchema({"type": "string", "examples": ["30kB", "10MB"]}),
]
