"""The one reader of tables, however a spreadsheet or a script saved them.

    text -> `lines` -> the `head`, whose `headings` give columns their roles -> rows -> values

`cells` reads the numbers, and `dates` the times. What is ambiguous raises BadLine, and what is
passed over goes to `Table.notes`.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cached_property, partial
from pathlib import Path

from mpathd.config.cells import PART, STARTS_NUMBER, TIME, looks_grouped, marks_shown, split
from mpathd.config.errors import UserError, listed, shown
from mpathd.config.head import Head
from mpathd.config.headings import Column, Role
from mpathd.config.lines import BadLine, plain_form, records_of

MAX_ROWS = 200_000
TOTAL = re.compile(r"(?i)(?:(?:grand )?totals?|sum):?")


@contextmanager
def reporting(path: Path | str) -> Iterator[list[str]]:
    """Name the file in its fault, or else warn of each note that is added to the list."""
    notes: list[str] = []
    try:
        yield notes
    except BadLine as error:
        raise UserError(f"{path}: {error}") from None
    for note in notes:
        logging.getLogger(__name__).warning("warning: %s: %s", shown(Path(path).name), note)


class Table:
    """Reads the header at once, and the rows in `load`. `Head` explains the arguments."""

    def __init__(
        self,
        text: str,
        roles: Sequence[Role],
        headless: int = 0,
        is_name: Callable[[str], bool] | None = None,
    ) -> None:
        self._head = head = Head(text, roles, headless, is_name)
        self.header, self.layout, self._separator = head.number, head.layout, head.separator
        self.rows: list[list[str]] = []
        self.numbers: list[int] = []  # of each row's line
        self.notes: list[str] = []
        self.unitless: set[Role] = set()  # of which some value took the default unit
        self._text, self._is_name = text, is_name
        self._marks: dict[tuple[int, str], str] = {}

    def __getitem__(self, role: Role) -> Column | None:
        return next((column for column in self.layout.columns if column.role is role), None)

    def load(self, most: int = MAX_ROWS) -> None:
        """Read at most `most` rows."""
        headings = self.layout.headings
        width, has_units = len(headings), any(x.units_at is not None for x in self.layout.columns)
        lines = [line for line in self._head.lines if line[0] > self.header] + list(self._head.rest)
        for number, cells in records_of(lines, self._separator):
            if not has_units or len(cells) > width:
                cells = self._head.joined(cells, width)
            if any(cells[width:]):
                raise BadLine(number, self._too_many(cells))
            if cells[:width] != headings:  # as it is where files were joined
                self.numbers.append(number)
                self.rows.append(cells)
            if len(self.rows) > most + 2:  # with a row of units and one of sums
                break
        if self.rows and self.header:
            self._take_units()
        last = next(filter(None, self.rows[-1]), "") if self.rows else ""
        if TOTAL.fullmatch(last) and not (self._is_name and self._is_name(last)):
            self.notes.append(f"the row {shown(last)} on line {self.numbers.pop()} is ignored")
            self.rows.pop()
        if not self.rows:
            raise BadLine(self.header or 1, "the table has no rows")
        if len(self.rows) > most:
            raise BadLine(self.numbers[most], f"is past the limit of {most:,} rows")
        self.ignore([n for n in self.layout.unused if headings[n] or any(self.cells(n))])

    def ignore(self, places: list[int]) -> None:
        if places:
            self.notes.append(f"ignored column(s): {listed(map(self.heading, places), 100)}")

    def _too_many(self, cells: list[str]) -> str:
        count = max(n for n, cell in enumerate(cells, 1) if cell)
        first = "header" if self.header else "first row"
        hint = "; a cell with a comma needs quotes" if self._separator == "," else ""
        return f"has {count} values, and the {first} {len(self.layout.headings)}{hint}"

    def _take_units(self) -> None:
        """From a row of units below the header, if there is one."""
        row = self.rows[0] + [""] * len(self.layout.headings)
        given = [(x, x.role.measure, row[x.place]) for x in self.layout.columns if x.role.measure]
        if any(STARTS_NUMBER.match(cell) for *_, cell in given) or not any(
            cell.startswith(("(", "[")) or (cell and measure.scale(cell))
            for _, measure, cell in given
        ):
            return
        for column, _, cell in given:
            column.unit = self._agreed(self.numbers[0], column, cell.strip("()[]- "))
        del self.rows[0], self.numbers[0]

    def _agreed(self, number: int, column: Column, unit: str) -> str:
        measure = column.role.measure
        if unit and column.unit and measure and measure.scale(unit) != measure.scale(column.unit):
            problem = f"the unit {shown(unit)} contradicts the header's {shown(column.unit)}"
            raise BadLine(number, problem)
        return unit or column.unit

    def begins_a_row(self, name: str) -> bool:
        """May be asked before `load`."""
        start = re.compile(rf"""(?im)^[ "']*{re.escape(name)}["' ]*(?:[{self._separator}]|$)""")
        return bool(start.search(plain_form(self._text.split("\n", self.header)[-1])))

    def heading(self, place: int) -> str:
        heading = self.layout.headings[place]
        return shown(heading) if heading else f"number {place + 1}"

    def cells(self, place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for row in self.rows]

    def texts(self, column: Column) -> list[str]:
        """The column's cells, of which none may be empty."""
        cells = self.cells(column.place)
        if "" in cells:
            number = self.numbers[cells.index("")]
            cut = "#" in self._text.split("\n", number)[number - 1]
            hint = "; a # outside quotes begins a comment" if cut else ""
            raise BadLine(number, f"`{column.role.name}` is missing{hint}")
        return cells

    def quantities(self, column: Column, cells: list[str] | None = None) -> list[Decimal]:
        """In bit/s, seconds or bytes. A unit is the cell's, else its row's, else the header's."""
        cells = cells or self.texts(column)
        units = [""] * len(cells) if column.units_at is None else self.cells(column.units_at)
        name, decide = column.role.name, partial(self._mark, column)
        known: dict[tuple[str, str], Decimal] = {}
        scales: dict[tuple[str, str], Decimal] = {}
        values = []
        for number, cell, row_unit in zip(self.numbers, cells, units, strict=True):
            if (value := known.get((cell, row_unit))) is None:
                try:
                    found = split(cell, decide)
                except ValueError as error:
                    raise BadLine(number, str(error)) from None
                if not found:
                    raise BadLine(number, f"the {name} {shown(cell)} is not a number")
                if found[0] < 0 and column.role.measure is not TIME:
                    raise BadLine(number, f"the {name} {shown(cell)} is negative")
                if (key := (found[1], row_unit)) not in scales:
                    scales[key] = self._scale(number, column, cell, *key)
                value = known[cell, row_unit] = found[0] * scales[key]
            values.append(value)
        return values

    def _scale(self, number: int, column: Column, cell: str, own: str, row_unit: str) -> Decimal:
        name, measure = column.role.name, column.role.measure
        assert measure
        unit = own or self._agreed(number, column, row_unit)
        if not unit and column.role not in self.unitless:
            self.unitless.add(column.role)
            self._check_titles(column)
        if scale := measure.scale(unit):
            return scale
        if own:
            problem = f"the {name} {shown(cell)} is not a number with a known unit"
        elif row_unit and column.units_at is not None:
            problem = (
                f"the column {self.heading(column.units_at)} has the unknown unit {shown(unit)}"
            )
        else:
            number, problem = self.header, f"the unit {shown(unit)} of `{name}` is unknown"
        raise BadLine(number, f"{problem}; write for example {measure.examples}")

    def _check_titles(self, column: Column) -> None:
        """A title such as "Traffic in Gbit/s" may or may not be about this column."""
        name, measure = column.role.name, column.role.measure
        assert measure
        for number, line in self._head.lines + self._head.comments:
            unit = measure.named_in(line) if number < (self.header or self.numbers[0]) else ""
            if unit and measure.scale(unit) != measure.scale(""):
                problem = f"names {shown(unit)}, but a {name} without a unit is in {measure.unit}"
                if (number, line) not in self._head.comments:
                    raise BadLine(number, f"{problem}; give the unit in the header")
                self.notes.append(f"the comment on line {number} {problem}")

    @cached_property
    def _marks_anywhere(self) -> set[str]:
        places = [column.place for column in self.layout.columns if column.role.measure]
        return marks_shown(cell for place in places for cell in self.cells(place))

    def _mark(self, column: Column, own: str) -> str:
        """The decimal mark for a number such as 1.500, whose mark is `own`; "" if it is unclear."""
        if column.role.measure is PART:  # which is never a thousand
            return own
        if (column.place, own) not in self._marks:
            cells = set(self.cells(column.place))
            marks = marks_shown(cells) or self._marks_anywhere
            # Semicolons come from where points group digits, and tabs from anywhere.
            grouped = self._separator == ";" or (self._separator in "\t|" and looks_grouped(cells))
            if not marks and own == "." and not grouped:
                marks = {"."}
            self._marks[column.place, own] = min(marks) if len(marks) == 1 else ""
        return self._marks[column.place, own]
