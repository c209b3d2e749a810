"""Terminal output in which users' text stays text."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpathd.cli.plain import printable

console = Console(highlight=False, emoji=False)
errors = Console(stderr=True, highlight=False, emoji=False)


def safe(text: object, style: str = "") -> Text:
    """Text that Rich shows as it is: no markup, and control characters spelt out."""
    return Text(printable(str(text)), style=style)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> Table:
    """A compact table of safe cells. A heading that starts with ">" aligns its column right."""
    result = Table(box=None, pad_edge=False, padding=(0, 1), header_style="bold")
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
