"""The `mpathd report` command."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    directories: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Directories that --out wrote, or result files."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where to write; by default beside one result, or ./comparison."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing report.")] = False,
) -> None:
    """Redraw a stored result, or compare several in one report."""
    from mpathd.cli import results
    from mpathd.cli.output import note
    from mpathd.report import output
    from mpathd.report.stored import load

    stored = [load(directory) for directory in directories]
    if out is None:
        first = directories[0]
        out = Path("comparison") if len(stored) > 1 else first if first.is_dir() else first.parent
    note(f"Wrote {output.write_report(out, stored, force)}")
    results.show_stored(stored)
