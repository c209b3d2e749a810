"""Terminal output in which users' text stays text."""

from collections.abc import Iterable, Sequence

from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import measure_renderables
from rich.table import Table
from rich.text import Text

from mpathd.config.errors import printable

console = Console(highlight=False, emoji=False)
errors = Console(stderr=True, highlight=False, emoji=False)

_GAP = 2  # between two columns


def safe(text: object, style: str = "") -> Text:
    """Text that Rich shows as it is: no markup, and control characters spelt out."""
    return Text(printable(str(text)), style=style)


def note(message: str, style: str = "") -> None:
    errors.print(safe(message, style), soft_wrap=True)


class WholeTable(Table):
    """Rich crops a table whose unwrapped columns do not fit. This one wraps those too."""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        room = options.max_width - _GAP * (len(self.columns) - 1)
        widths = [
            (column, measure_renderables(console, options, [column.header, *column.cells]))
            for column in self.columns
        ]
        if sum(x.maximum if column.no_wrap else x.minimum for column, x in widths) > room:
            words_fit = sum(x.minimum for _, x in widths) <= room
            for column, x in widths:
                column.no_wrap = words_fit and x.minimum == x.maximum
        return super().__rich_console__(console, options)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> Table:
    """A compact table of safe cells. A heading that starts with ">" aligns its column right."""
    result = WholeTable(box=None, pad_edge=False, padding=(0, 1), header_style="bold")
    for heading in headings:
        right = heading.startswith(">")
        result.add_column(
            safe(heading.removeprefix(">")),
            justify="right" if right else "left",
            no_wrap=right,
            overflow="fold",
        )
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else safe(cell) for cell in row))
    return result
