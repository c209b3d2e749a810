"""The numbers in a table's cells: their decimal marks, digit groups and units."""

import re
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.units import parse_rate, parse_size, parse_time

STARTS_NUMBER = re.compile(r"[+-]?[.,]?[0-9]")
_NUMBER = re.compile(r"([+-]?[.,]?[0-9](?:[0-9.,'’]| (?=[0-9]))*+)([eE][+-]?[0-9]{1,3})? ?(.*)")
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(r"[0-9]*\.?[0-9]*")
# By decimal mark. The group, if it matched, is what parts the thousands.
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}'’ ])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
# "MBps" and "MB/S" are left out: they are also how "Mbps" and "Mb/s" come out in capitals.
_BYTE_RATE = re.compile(r"(.*B)/s(?:ec)?|(?i:(.*bytes?)(?:/s|/sec|ps))")
_ONES = str.maketrans("23456789", "11111111")
_LONGEST = 100


class Measure(NamedTuple):
    """A kind of quantity."""

    unit: str  # of a bare number
    parse: Callable[[str], float]
    examples: str
    mention: str = "(?!)"  # matches what is surely meant as such a unit, among other words

    def scale(self, unit: str) -> Decimal | None:
        """What one `unit` is in bit/s, seconds or bytes; None if it is no such unit."""
        return _scale(self.parse, unit or self.unit)

    def named_in(self, text: str) -> str:
        """The unit in "speed_kbps" or "Traffic in Gbit/s". That of "10 Gbit/s" is its number's."""
        spelt = re.sub(r"_(?:per_)?s(?:ec)?\b", "/s", text)
        found = re.search(rf"(?<![^\W_])(?<![0-9] )(?:{self.mention})(?![^\W_]|/)", spelt)
        return found[0] if found else ""


@lru_cache(maxsize=1024)
def _scale(parse: Callable[[str], float], unit: str) -> Decimal | None:
    if STARTS_NUMBER.match(unit):
        return None
    try:
        return Decimal(repr(parse("1 " + re.sub("_per_| per |_", "/", unit))))
    except ValueError:
        return None


def _rate(text: str) -> float:
    if found := _BYTE_RATE.fullmatch(text):
        return 8 * parse_size(found[1] or found[2])
    return parse_rate(text)


def _time(text: str) -> float:
    return 86400 if text.lower() in ("1 d", "1 day", "1 days") else parse_time(text)


def _part(text: str) -> float:
    if text not in ("1 %", "1 fraction"):
        raise ValueError(text)
    return 0.01 if text == "1 %" else 1


RATE = Measure(
    "Mbit/s",
    _rate,
    "kbit/s, Mbit/s, or MB/s for bytes",
    r"(?i:[kmgt]?i?(?:b|bits?|bytes?)(?:/s|/sec|ps)|[kmgt]bits?)",
)
TIME = Measure("s", _time, "s or ms")
DELAY = Measure("ms", _time, "ms or us")
SIZE = Measure("B", parse_size, "B, kB or MB", r"[kKMGT]i?(?:B|[Bb]ytes)")
PART = Measure("fraction", _part, "0.5 or 50%")


def split(cell: str, decide: Callable[[str], str] = str) -> tuple[Decimal, str] | None:
    """The number and the unit after it, or None if the cell starts with no number.

    For a number such as 1.500, `decide` gets its mark and answers with the table's decimal mark.
    If it has none, that is a ValueError.
    """
    if len(cell) > _LONGEST or not (found := _NUMBER.fullmatch(cell)):
        return None
    digits, exponent, unit = found.groups("")
    if not exponent and _TWO_WAYS.fullmatch(digits):
        if not (mark := decide(digits[-4])):
            whole, rest = digits[:-4], digits[-3:]
            raise ValueError(
                f"{shown(cell)} can be read in two ways; write {whole}{rest} if the mark groups "
                f"thousands, or else {whole}{digits[-4]}{rest}0"
            )
        return Decimal(digits[:-4] + "." * (mark == digits[-4]) + digits[-3:]), unit
    if not _PLAIN.fullmatch(digits):
        if not (mark := _mark_of(digits, bool(exponent))):
            return None
        digits = re.sub(f"[^0-9+{mark}-]", "", digits).replace(mark, ".")
    return Decimal(digits + exponent), unit


def _mark_of(digits: str, exponent: bool) -> str:
    """The first decimal mark with which the digits are a number."""
    forms = ((mark, form.fullmatch(digits)) for mark, form in _FORMS.items())
    return next((mark for mark, found in forms if found and not (exponent and found[1])), "")


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that cells such as 0,5 or 1.200,5 or 2.000.000 prove to be in use."""
    shapes = set("\n".join(cells).translate(_ONES).split("\n"))  # far fewer than the cells
    numbers = (found for cell in shapes if (found := _NUMBER.match(cell)))
    return {
        _mark_of(found[1], bool(found[2]))
        for found in numbers
        if re.search("[.,][0-9]", found[1]) and (found[2] or not _TWO_WAYS.fullmatch(found[1]))
    } - {""}


def looks_grouped(cells: Collection[str]) -> bool:
    """No way of printing decimals gives 800 beside 20.000."""
    return any(re.fullmatch("[1-9][0-9]{0,2}", cell) for cell in cells) and any(
        cell.endswith("0") and _TWO_WAYS.fullmatch(cell) for cell in cells
    )
