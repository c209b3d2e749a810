"""Output that needs no Rich, for the commands that must start quickly."""

import json
import sys

from mpathd.config.errors import printable


def say(text: str) -> None:
    """Print to standard output."""
    print(printable(text))


def complain(text: str) -> None:
    """Print to standard error, with the program's name in front."""
    print(f"mpathd: {printable(text)}", file=sys.stderr)


def print_json(value: object) -> None:
    """Print a result for scripts."""
    print(json.dumps(value, indent=2))
