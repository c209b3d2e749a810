"""Failures that reach the user as a message and an exit status, never as a traceback."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """A bad file or argument."""

    exit_code = 2


class RunError(UserError):
    """A failure while running, such as a missing privilege."""

    exit_code = 1


def printable(text: str, keep: str = "\n") -> str:
    """Spell out what could steer a terminal, forge or reorder a line, or break XML."""
    if text.isprintable():
        return text
    keep += "\u200c\u200d"  # joiners, like no-break spaces, are part of ordinary names
    return "".join(
        c if c.isprintable() or c in keep or unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in text
    )


def shown(value: object) -> str:
    """Quote a user's value for a message: short, and with control characters spelt out."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def suggest(word: str, choices: Iterable[str]) -> str:
    """End a message about an unknown word with the closest choice, or else the first few."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    if close := get_close_matches(word[:80].casefold(), folded, n=1):
        return f"; did you mean {shown(folded[close[0]])}?"
    if not names:
        return ""
    return "; choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def listed(words: Iterable[object], most: int = 4) -> str:
    """The first few, and how many more there are."""
    texts = list(map(str, words))
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
