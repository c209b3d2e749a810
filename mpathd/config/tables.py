"""The one reader of tables, however a spreadsheet or a script saved them.

    text -> lines -> the header, below any titles -> rows -> a column's values

`headers` gives the columns their roles, `cells` reads numbers, and `dates` reads times. What is
ambiguous raises BadLine, and what is passed over goes to `Table.notes`.
"""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cached_property, partial
from itertools import islice, pairwise
from pathlib import Path

from mpathd.config.cells import PART, RATE, STARTS_NUMBER, TIME, looks_grouped, marks_shown, split
from mpathd.config.errors import UserError, listed, shown
from mpathd.config.headers import Column, Fit, Layout, Role, fit_of, layout_of

MAX_ROWS = 200_000
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z][A-Z/0]{2,9}[!?]).*")
TOTAL = re.compile(r"(?i)(?:(?:grand )?totals?|sum):?")
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_OR_COMMENT = re.compile(f"({_QUOTED.pattern})|{COMMENT.pattern}")
_EMPTY = re.compile(r"""[\s,;|"':-]*+|```\w*\s*""")  # also Markdown's rules and fences
_MOST_TITLES = 20
_MOST_LINES = 3 * MAX_ROWS  # with blank ones and comments
_LONGEST_LINE = 100_000

Line = tuple[int, str]


class BadLine(Exception):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


class NoTable(BadLine):
    """The text does not look like this kind of table at all."""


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


def plain_form(text: str) -> str:
    """Without full-width digits and special spaces. A superscript must not become a digit."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", re.sub("[²³¹⁰⁴-⁹]+", r"^\g<0>", text))


def _lines(text: str) -> Iterator[Line]:
    """Each line that holds something, with its number."""
    for number, line in enumerate(io.StringIO(text), 1):
        if number > _MOST_LINES:
            raise BadLine(number, f"is past the limit of {_MOST_LINES:,} lines")
        if len(line) > _LONGEST_LINE:
            raise BadLine(number, f"is longer than {_LONGEST_LINE:,} characters")
        if "#" in line:
            line = _QUOTED_OR_COMMENT.sub(r"\1", line)
        if not _EMPTY.fullmatch(line := plain_form(line)):
            yield number, line


def _records(lines: Sequence[Line], separator: str) -> Iterator[tuple[int, list[str]]]:
    """A row spans lines if a cell in quotes does."""
    texts = [" ".join(line.split()) + "\n" if separator == " " else line for _, line in lines]
    reader, at = csv.reader(texts, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > at + 1:
                next(csv.reader(texts[at : reader.line_num], reader.dialect, strict=True))
            yield lines[at][0], [cell.strip().strip("'") for cell in cells]
            at = reader.line_num
    except csv.Error:
        raise BadLine(lines[at][0], "opens a quote that is not closed") from None


def _cells(line: Line, separator: str) -> list[str]:
    cells = next(_records([line], separator))[1]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Table:
    """Reads the header at once, and the rows in `load`.

    Without a header, the columns are the first of the `roles`, up to `headless` of them.
    With `is_name`, a header may also be the names above a square, whose columns get no roles here.
    """

    def __init__(
        self,
        text: str,
        roles: Sequence[Role],
        headless: int = 0,
        is_name: Callable[[str], bool] | None = None,
    ) -> None:
        self.header = 0  # its line, if there is one
        self.rows: list[list[str]] = []
        self.numbers: list[int] = []  # of each row's line
        self.notes: list[str] = []
        self.unitless: set[Role] = set()  # of which some value took the default unit
        self._text, self._roles, self._rest = text, roles, _lines(text)
        self._is_name = is_name
        self._marks: dict[tuple[int, str], str] = {}
        self._head = list(islice(self._rest, _MOST_TITLES + 3))
        # NumPy writes a header as a comment.
        first = enumerate(islice(io.StringIO(text[:_LONGEST_LINE]), _MOST_TITLES), 1)
        self._comments = [(n, plain_form(line[1:].strip())) for n, line in first if line[0] == "#"]
        told = re.match(r'(?i)"?sep=([\t;|, ])', self._head[0][1]) if self._head else None
        self._told = told[1] if told else ""
        del self._head[: bool(told)]
        self._separator = ""
        self.layout = self._named() or self._square() or self._bare(headless)

    def __getitem__(self, role: Role) -> Column | None:
        return next((column for column in self.layout.columns if column.role is role), None)

    def _separator_of(self, line: Line) -> str:
        bare = _QUOTED.sub("", line[1]).rstrip()
        return self._told or next((mark for mark in "\t;|," if mark in bare), " ")

    def _as_header(self, line: Line) -> Layout:
        cells = _cells(line, separator := self._separator_of(line))
        # Where spaces part the cells, a unit stays with its column's name.
        for n in range(len(cells) - 1, 0, -1) if separator == " " else ():
            joined = f"{cells[n - 1]} {cells[n]}"
            fits = (fit_of(joined, role) for role in self._roles if role.measure is RATE)
            if cells[n].startswith(("(", "[")) or (Fit.HEADING, cells[n]) in fits:
                cells[n - 1 : n + 1] = [joined]
        return layout_of(cells, self._roles)

    def _named(self) -> Layout | None:
        """A title or a row of units may pass for a header, so the best above the data counts."""
        best: Layout | None = None
        for line in sorted(self._head[: _MOST_TITLES + 1] + self._comments):
            layout, separator = self._as_header(line), self._separator_of(line)
            if is_comment := line in self._comments:
                row = next((each for each in self._head if each[0] > line[0]), None)
                if layout.lacks(self._roles) or not row or self._is_prose(line, layout, row):
                    continue
                separator = self._separator_of(row)
            elif layout.lacks(self._roles):
                numeric = [bool(STARTS_NUMBER.match(cell)) for cell in layout.headings]
                if any(numeric) if best else len(numeric) > 1 and all(numeric):
                    break
                continue
            overrules = not is_comment or self.header in dict(self._comments)
            if not best or (overrules and layout.doubt <= best.doubt):
                best, self.header, self._separator = layout, line[0], separator
        for one, other in pairwise(best.columns if best else ()):
            if best and one.role is other.role:
                both = " and ".join(shown(best.headings[x.place]) for x in (one, other))
                raise BadLine(self.header, f"two columns hold `{one.role.name}`: {both}")
        return best

    def _square(self) -> Layout | None:
        """Most headings are names, or else the first row begins with a heading and a rate."""
        if not (is_name := self._is_name):
            return None

        def names(cells: list[str]) -> int:
            # A rate may well be some node's id.
            return sum(is_name(cell) and not STARTS_NUMBER.match(cell) for cell in cells)

        for n, line in enumerate(self._head[: _MOST_TITLES + 1]):
            headings = _cells(line, separator := self._separator_of(line))
            row = next((_cells(each, separator) for each in self._head[n + 1 : n + 2]), [])
            mirrored = len(headings) > 1 and any(x in headings for x in row[:1] if x)
            if (mirrored and not names(row[1:2]) and not self._near_header(self._head[:n])) or (
                names(headings) > 1 and 2 * names(headings[1:]) >= len(headings)
            ):
                self.header, self._separator = line[0], separator
                return Layout(headings, [])
        return None

    def _near_header(self, lines: list[Line]) -> BadLine | None:
        """The fault of the first line that lacks only one column."""
        for number, line in lines:
            if len(lacking := self._as_header((number, line)).lacks(self._roles)) == 1:
                return BadLine(
                    number, f"the header {shown(line.strip())} has no column {lacking[0]}"
                )
        return None

    def _is_prose(self, comment: Line, layout: Layout, row: Line) -> bool:
        """Such as "# the rate over time"."""
        separator = self._separator_of(row)
        same = self._separator_of(comment), len(layout.headings)
        has_unit = any(x.unit and x.fit != Fit.UNKNOWN_SUFFIX for x in layout.columns)
        return (
            bool(layout.unused)
            and not has_unit
            and same != (separator, len(_cells(row, separator)))
        )

    def _bare(self, most: int) -> Layout:
        if not self._head:
            raise NoTable(1, "the table has no rows")
        wanted = Layout([], []).lacks(self._roles)
        header = f"a header that names {', '.join(wanted[:-1])} and {wanted[-1]}"
        number, line = self._head[0]
        self._separator = self._separator_of(self._head[0])
        cells = self._joined(_cells(self._head[0], self._separator), 0)
        if not most or not STARTS_NUMBER.match(next(filter(None, cells), "")):
            if fault := self._near_header(self._head):
                raise fault
            what = "neither numbers nor" if most else "not"
            raise NoTable(number, f"{shown(line.strip())} is {what} {header}")
        if not len(wanted) <= len(cells) <= most:
            raise BadLine(number, f"has {len(cells)} value(s); add {header}")
        roles = self._roles[: len(cells)]
        return Layout([""] * len(cells), [Column(role, n) for n, role in enumerate(roles)])

    def _joined(self, cells: list[str], width: int) -> list[str]:
        """Where spaces part the cells, a unit stays with its number, and a time with its date."""
        for n in range(len(cells) - 1, 0, -1) if self._separator == " " else ():
            before, cell = cells[n - 1 : n + 1]
            if cell[:1].isalpha():
                # Among names, "s" may be a node.
                roles = (x for x in self._roles if x.measure is RATE or not self._is_name)
                belongs = any(x.measure and x.measure.scale(cell) for x in roles)
            else:
                belongs = len(cells) > width and ":" in cell and ":" not in before
            if belongs and STARTS_NUMBER.match(before):
                cells[n - 1 : n + 1] = [f"{before} {cell}"]
        return cells

    def load(self, most: int = MAX_ROWS) -> None:
        """Read at most `most` rows."""
        headings = self.layout.headings
        width, has_units = len(headings), any(x.units_at is not None for x in self.layout.columns)
        lines = [line for line in self._head if line[0] > self.header] + list(self._rest)
        for number, cells in _records(lines, self._separator):
            if not has_units or len(cells) > width:
                cells = self._joined(cells, width)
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
        for number, line in self._head + self._comments:
            unit = measure.named_in(line) if number < (self.header or self.numbers[0]) else ""
            if unit and measure.scale(unit) != measure.scale(""):
                problem = f"names {shown(unit)}, but a {name} without a unit is in {measure.unit}"
                if (number, line) not in self._comments:
                    raise BadLine(number, f"{problem}; give the unit in the header")
                self.notes.append(f"the comment on line {number} {problem}")

    @cached_property
    def _marks_anywhere(self) -> set[str]:
        places = [column.place for column in self.layout.columns if column.role.measure]
        return marks_shown({cell for place in places for cell in self.cells(place)})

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
