"""Output that needs no Rich, for the commands that must start quickly."""

import json
import sys
import unicodedata

# Bidirectional overrides reorder what a terminal shows, much as an escape code would.
_REORDERING = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A))))


def printable(text: str) -> str:
    """Spell out every control character except the line feed."""
    return "".join(
        ascii(char)[1:-1]
        if char != "\n"
        and (char in _REORDERING or unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp"))
        else char
        for char in text
    )


def say(text: str) -> None:
    """Print to standard output."""
    print(printable(text))


def complain(text: str) -> None:
    """Print to standard error, with the program's name in front."""
    print(f"mpathd: {printable(text)}", file=sys.stderr)


def print_json(value: object) -> None:
    """Print a result for scripts."""
    print(json.dumps(value, indent=2))
