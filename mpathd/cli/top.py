"""`mpathd top`."""

import os
import sys
from typing import Annotated

import typer

from mpathd.cli.control import Config, Socket
from mpathd.cli.locate import connect
from mpathd.cli.plain import print_json
from mpathd.config.errors import UserError, shown

_SHORTEST, _LONGEST = 0.1, 3600.0


def top(
    socket: Socket = None,
    config: Config = None,
    interval: Annotated[
        str, typer.Option(metavar="TIME", help="Between samples: seconds, or as in 500ms.")
    ] = "1s",
    as_json: Annotated[bool, typer.Option("--json", help="Print one sample as JSON.")] = False,
) -> None:
    """Watch links, flows and splits. Without a terminal, print one sample."""
    from mpathd.cli import top_screen, top_view
    from mpathd.cli.output import console

    seconds = parse_seconds(interval)
    with connect(socket, config) as client:
        sample = top_screen.take_sample(client)
    if as_json:
        print_json(sample)
    elif sys.stdout.isatty() and os.environ.get("TERM", "dumb") not in ("dumb", "unknown", ""):
        top_screen.watch(client.path, sample, seconds)
    else:
        for line in top_view.listing(sample):
            console.print(line, soft_wrap=True)


def parse_seconds(text: str) -> float:
    from mpathd.config.units import parse_time

    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = parse_time(text)
        except UserError as error:
            raise UserError(f"--interval: {error}") from None
    if not _SHORTEST <= seconds <= _LONGEST:
        raise UserError(f"--interval: {shown(text)} is not from {_SHORTEST:g} to {_LONGEST:g} s")
    return seconds
