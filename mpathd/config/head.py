"""Find a table's header among its first lines, and with it the separator."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

from mpathd.config.cells import RATE, STARTS_NUMBER
from mpathd.config.errors import shown
from mpathd.config.headings import Column, Fit, Layout, Role, fit_of, layout_of
from mpathd.config.lines import (
    LONGEST_LINE,
    BadLine,
    Line,
    NoTable,
    cells_of,
    lines_of,
    plain_form,
    separator_of,
)

_MOST_TITLES = 20


class Head:
    """Without a header, the columns are the first of the `roles`, up to `headless` of them.

    With `is_name`, a header may also be the names above a square, whose columns get no roles here.
    """

    def __init__(
        self, text: str, roles: Sequence[Role], headless: int, is_name: Callable[[str], bool] | None
    ) -> None:
        self.number = 0  # of the header's line, if there is one
        self.separator = ""
        self._roles, self._is_name = roles, is_name
        self.rest: Iterator[Line] = lines_of(text)
        self.lines = list(islice(self.rest, _MOST_TITLES + 3))
        # NumPy writes a header as a comment.
        first = enumerate(islice(io.StringIO(text[:LONGEST_LINE]), _MOST_TITLES), 1)
        self.comments = [(n, plain_form(line[1:].strip())) for n, line in first if line[0] == "#"]
        told = re.match(r'(?i)"?sep=([\t;|, ])', self.lines[0][1]) if self.lines else None
        self._told = told[1] if told else ""
        del self.lines[: bool(told)]
        named = self._named()
        # A square's title, such as "Traffic from A to B", passes for a header with spaces.
        square = self._square(spaced=not named) if self.separator in ("", " ") else None
        self.layout = square or named or self._bare(headless)
        for one, other in pairwise(self.layout.columns):
            if one.role is other.role:
                both = " and ".join(shown(self.layout.headings[x.place]) for x in (one, other))
                raise BadLine(self.number, f"two columns hold `{one.role.name}`: {both}")

    def _separator_of(self, line: Line) -> str:
        return self._told or separator_of(line[1])

    def _as_header(self, line: Line) -> Layout:
        cells = cells_of(line, separator := self._separator_of(line))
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
        for line in sorted(self.lines[: _MOST_TITLES + 1] + self.comments):
            layout, separator = self._as_header(line), self._separator_of(line)
            if is_comment := line in self.comments:
                row = next((each for each in self.lines if each[0] > line[0]), None)
                if layout.lacks(self._roles) or not row or self._is_prose(line, layout, row):
                    continue
                separator = self._separator_of(row)
            elif layout.lacks(self._roles):
                numeric = [bool(STARTS_NUMBER.match(cell)) for cell in layout.headings]
                if any(numeric) if best else len(numeric) > 1 and all(numeric):
                    break
                continue
            overrules = not is_comment or self.number in dict(self.comments)
            if not best or (overrules and layout.doubt <= best.doubt):
                best, self.number, self.separator = layout, line[0], separator
        return best

    def _square(self, spaced: bool) -> Layout | None:
        """Most headings are names, or else the first row begins with a heading and a rate."""
        if not (is_name := self._is_name):
            return None

        def names(cells: list[str]) -> int:
            # A rate may well be some node's id.
            return sum(is_name(cell) and not STARTS_NUMBER.match(cell) for cell in cells)

        for n, line in enumerate(self.lines[: _MOST_TITLES + 1]):
            headings = cells_of(line, separator := self._separator_of(line))
            if separator == " " and not spaced:
                continue
            row = next((cells_of(each, separator) for each in self.lines[n + 1 : n + 2]), [])
            mirrored = len(headings) > 1 and any(x in headings for x in row[:1] if x)
            named = names(headings) > 1 and 2 * names(headings[1:]) >= len(headings)
            if named or (
                mirrored and not names(row[1:2]) and not self._near_header(self.lines[:n])
            ):
                self.number, self.separator = line[0], separator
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
            and same != (separator, len(cells_of(row, separator)))
        )

    def _bare(self, most: int) -> Layout:
        if not self.lines:
            raise NoTable(1, "the table has no rows")
        wanted = Layout([], []).lacks(self._roles)
        header = f"a header that names {', '.join(wanted[:-1])} and {wanted[-1]}"
        number, line = self.lines[0]
        self.separator = self._separator_of(self.lines[0])
        cells = self.joined(cells_of(self.lines[0], self.separator), 0)
        if not most or not STARTS_NUMBER.match(next(filter(None, cells), "")):
            if fault := self._near_header(self.lines):
                raise fault
            what = "neither numbers nor" if most else "not"
            raise NoTable(number, f"{shown(line.strip())} is {what} {header}")
        if not len(wanted) <= len(cells) <= most:
            raise BadLine(number, f"has {len(cells)} value(s); add {header}")
        roles = self._roles[: len(cells)]
        return Layout([""] * len(cells), [Column(role, n) for n, role in enumerate(roles)])

    def joined(self, cells: list[str], width: int) -> list[str]:
        """Where spaces part the cells, a unit stays with its number, and a time with its date."""
        for n in range(len(cells) - 1, 0, -1) if self.separator == " " else ():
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
