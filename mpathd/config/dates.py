"""A table's times: numbers, dates and times of day, and their order."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from mpathd.config.cells import TIME, split
from mpathd.config.errors import shown
from mpathd.config.headings import Column, Role
from mpathd.config.lines import BadLine
from mpathd.config.tables import Table

TIME_HEADINGS = (
    r"date[ _/-]?time|time[ _-]stamp|time[ _]of[ _]day|date|epoch|unix[ _]?time"
    r"|elapsed(?:[ _]time)?|seconds|secs?"
)
DATE = Role("date", r"date(?=$| ?[(\[])", "day", TIME, required=False)
_DAY = 86400
_CLOCK = re.compile(
    r"(?i)(?<![0-9:])([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9]|60))?([.,][0-9]{1,9})?"
    r" ?(?:([ap])\.?m\.?)? ?(z|utc|gmt)? ?(?:([+-])([0-9]{2}):?([0-9]{2})?)?$"
)
# As in the names of files: 20040301-0005, 2017.11.30_16.48.26.
_COMPACT = re.compile(
    r"^([0-9]{4}[-./]?[0-9]{2}[-./]?[0-9]{2})[-_T ]([0-9]{2})[-.]?([0-9]{2})[-.]?([0-9]{2})?(?=Z?$)"
)
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_FORMATS = (
    *("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m"),
    *(
        form.replace("*", x)
        for form in ("%d * %Y", "* %d %Y", "%d * %y", "* %Y")
        for x in ("%b", "%B")
    ),
)
_UNIX_SECONDS = 5 * 10**8, 5 * 10**9  # 1985 to 2128
_SERIAL_DAYS = 36_526, 60_000  # 2000 to 2064, as spreadsheets count

_Steps = list[tuple[int, Decimal]]  # a row, and the time before it


class _Stamp(NamedTuple):
    date: str
    clock: Decimal  # seconds, in UTC if there is a zone
    zoned: bool = False
    short: bool = False  # 01:30 could be minutes and seconds


def _stamp(cell: str, minutes_first: bool) -> _Stamp:
    if ":" not in cell:
        cell = _COMPACT.sub(lambda x: f"{x[1]} {x[2]}:{x[3]}:{x[4] or '00'}", cell)
    if not (found := _CLOCK.search(cell)):
        return _Stamp(cell, Decimal(0))
    hours, minutes, seconds, part, half, utc, sign, *zone = found.groups("")
    date = cell[: found.start()].rstrip("T ,_-")
    if not seconds and (part or minutes_first):
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    whole = 3600 * hour + 60 * int(minutes) + int(seconds or 0)
    if sign:
        whole -= int(f"{sign}60") * (60 * int(zone[0]) + int(zone[1] or 0))
    clock = whole + Decimal("0" + part.replace(",", "."))
    return _Stamp(date, clock, bool(utc or sign), not (date or seconds or half))


def _days(date: str, hint: str, forms: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Each format that fits, and the day that it gives. `hint` may be "dd/mm/yyyy"."""
    words = " ".join(re.findall(r"\w+", _WEEKDAY.sub("", date)))
    told = re.match(r"(?i)(dd?|mm?|yy+)[-./]", hint)
    first = told[1][0].lower() if told else "d" if "." in date else "dm" if "/" in date else "dmy"
    for form in forms:
        settled = form.startswith("%Y") or "b" in form.lower()
        if form and (settled or form[1] in first) and (form != "%Y%m%d" or len(words) == 8):
            with suppress(ValueError):
                yield form, datetime.strptime(words, form).toordinal()


def _readings(table: Table, column: Column, cells: list[str]) -> list[dict[str, Decimal]]:
    """The cells' seconds under each format that fits them all. None fits numbers and words."""
    minutes_first = column.unit.lower().startswith("mm:ss")
    stamps = {cell: _stamp(cell[:100], minutes_first) for cell in dict.fromkeys(cells)}
    first = stamps[cells[0]]
    days: dict[str, dict[str, int]] = (
        {form: {} for form in _FORMATS} if first.date else {"": {"": 0}}
    )
    seen = {""}
    for cell, stamp in stamps.items():
        if stamp.date not in seen:
            seen.add(stamp.date)
            fits = dict(_days(stamp.date, column.unit, list(days)))
            days = {form: days[form] for form in fits}
            for form, day in fits.items():
                days[form][stamp.date] = day
        if not days and stamp is first:
            return []
        if not days or (bool(stamp.date), stamp.zoned) != (bool(first.date), first.zoned):
            raise BadLine(
                table.numbers[cells.index(cell)],
                f"{shown(cell)} is not a date or time in the form of the first, {shown(cells[0])}",
            )
    return [
        {cell: _DAY * day[stamp.date] + stamp.clock for cell, stamp in stamps.items()}
        for day in days.values()
    ]


def _dated(
    table: Table, column: Column, cells: list[str], view: Callable[[dict[str, Decimal]], object]
) -> list[Decimal]:
    """Empty if the cells are no dates or times. Formats may differ in what `view` leaves out."""
    readings = _readings(table, column, cells)
    for other in readings[1:]:
        if view(other) != view(readings[0]):
            cell = next(cell for cell in other if other[cell] != readings[0][cell])
            raise BadLine(
                table.numbers[cells.index(cell)],
                f"the date {shown(cell)} can be read in two ways; write the year first, or head "
                'the column as in "date (dd/mm/yyyy)"',
            )
    return [readings[0][cell] for cell in cells] if readings else []


def _is_number(cell: str) -> bool:
    return bool((found := split(cell)) and TIME.scale(found[1]))


def seconds(table: Table, time: Column) -> list[Decimal]:
    """Each row's time, from any origin."""
    cells, date = table.texts(time), table[DATE]
    first = _stamp(cells[0][:100], time.unit.lower().startswith("mm:ss"))
    if date and not first.date:
        cells = [" ".join(pair) for pair in zip(table.texts(date), cells, strict=True)]
    elif date:
        table.ignore([date.place])
    elif first.short and not time.unit.lower().startswith("h"):
        problem = f"the time {shown(cells[0])} may be hours or minutes; write it as hh:mm:ss"
        raise BadLine(table.numbers[0], problem)
    if _is_number(cells[0]):
        return _counted(table, time, cells[0])
    source = date if date and not first.date else time
    times = _dated(table, source, cells, lambda at: [x - at[cells[0]] for x in at.values()])
    if not times:
        problem = f"the time {shown(cells[0])} is not a number, a date or a time of day"
        raise BadLine(table.numbers[0], problem)
    if not first.date and not date:
        for n in range(1, len(times)):
            while times[n - 1] - times[n] > _DAY / 2:  # past midnight
                times[n] += _DAY
    return times


def _counted(table: Table, time: Column, first: str) -> list[Decimal]:
    """Bare numbers are seconds, unless their size shows that they are not."""
    times = table.quantities(time)
    if time.role not in table.unitless or len(times) < 2:
        return times
    for unit in "ms", "us", "ns":
        if (scale := TIME.scale(unit)) and _UNIX_SECONDS[0] < times[0] * scale < _UNIX_SECONDS[1]:
            table.notes.append(f"the times are read as Unix time in {unit}")
            return [each * scale for each in times]
    serial = _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1] and abs(times[1] - times[0]) < 0.05
    if serial or times[0] > _UNIX_SECONDS[1]:
        example = "days" if serial else "us"
        raise BadLine(
            table.numbers[0],
            f"the time {shown(first)} may {'be a date, in days' if serial else 'not be seconds'}; "
            f'give its unit in a header, as in "time (s)" or "time ({example})"',
        )
    return times


def ranks(table: Table, time: Column | None, series: Sequence[Hashable]) -> list[int]:
    """Each row's place in time, from 0. Rows of one of the `series` tell of the same thing."""
    days = times = [Decimal(0)] * len(series)
    date = table[DATE]
    if time:
        within = list(zip(series, table.cells(date.place), strict=True)) if date else series
        times = _keys(table, time, within, daily=not date)
    if date and times[0] > _UNIX_SECONDS[0]:  # The time has its own date.
        table.ignore([date.place])
    elif date:
        days = _keys(table, date, series, daily=False)
    keys = list(zip(days, times, strict=True))
    places = {key: n for n, key in enumerate(sorted(set(keys)))}
    return [places[key] for key in keys]


def _keys(table: Table, column: Column, series: Sequence[Hashable], daily: bool) -> list[Decimal]:
    """What to sort the rows by. If `daily`, times of day and hours may start again at midnight."""
    cells = table.texts(column)
    distinct = list(dict.fromkeys(cells))
    if sum(1 for _ in groupby(cells)) == len(distinct):
        series = [None] * len(cells)
    if all(map(_is_number, distinct)):
        column.unit = column.unit if TIME.scale(column.unit) else ""  # as in "matrix_id"
        keys = table.quantities(column)
        if not daily or max(keys) >= 2400:  # 2355 may be an hour and its minutes
            return keys
        falls, rises = _steps(keys, series)
        if not (falls and rises and all(keys[n] < 2 and before > 12 for n, before in falls)):
            return keys
    elif keys := _dated(table, column, cells, lambda at: sorted(at, key=at.__getitem__)):
        if not daily or max(keys) > 2 * _DAY:
            return keys
        falls, rises = _steps(keys, series)
        far = [n for n, before in falls + rises if abs(keys[n] - before) > _DAY / 2]
        if not (falls and far) or (not rises and len(far) < len(falls)):
            return keys
    else:
        places = {cell: Decimal(n) for n, cell in enumerate(distinct)}
        keys = [places[cell] for cell in cells]
    keys = [key + _DAY * (key < keys[0]) for key in keys]
    for n, _ in _steps(keys, series)[0]:
        raise BadLine(
            table.numbers[n],
            f"{shown(cells[n])} may be before or after the rows above it; give dates, or numbers "
            "that show the order",
        )
    return keys


def _steps(keys: list[Decimal], series: Sequence[Hashable]) -> tuple[_Steps, _Steps]:
    """The rows at which a series falls, and those at which it rises."""
    falls: _Steps = []
    rises: _Steps = []
    latest: dict[Hashable, Decimal] = {}
    for n, (key, each) in enumerate(zip(keys, series, strict=True)):
        if key != (before := latest.get(each, key)):
            (falls if key < before else rises).append((n, before))
        latest[each] = key
    return falls, rises
