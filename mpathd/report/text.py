"""Users' text, made fit for each place where a report puts it."""

import html
import re
import unicodedata
from functools import partial

from mpathd.config.errors import printable

_visible = partial(printable, keep="\n\t")


class Html(str):
    """Markup that `tag` does not escape again."""


def short(text: str, most: int = 28) -> str:
    """One line for a plot. The middle goes, since names tend to differ at their ends."""
    text = _visible(text).replace("\n", " ")
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def slug(text: str) -> str:
    """Part of a file name."""
    return "-".join(re.findall("[a-z0-9]+", text.lower()))[:48].strip("-") or "run"


def cell(text: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula."""
    text = _visible(text).replace("\n", " ")
    start = unicodedata.normalize("NFKC", text).lstrip()
    return "'" + text if start.startswith(("=", "+", "-", "@")) else text


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. Children are escaped unless they are `Html`; write `class_` for `class`."""
    given = "".join(
        f' {key.rstrip("_")}="{html.escape(_visible(value))}"' for key, value in attributes.items()
    )
    inner = "".join(c if isinstance(c, Html) else html.escape(_visible(c)) for c in children)
    return Html(f"<{name}{given}>{inner}</{name}>")
