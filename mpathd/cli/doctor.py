"""`mpathd doctor`: what stands between this host and a working overlay."""

import os
from pathlib import Path
from typing import Annotated

import typer

from mpathd.cli.control import AsJson, Socket
from mpathd.cli.plain import print_json, say


def doctor(
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="NODE.toml", help="Check this node and its peers."),
    ] = None,
    socket: Socket = None,
    as_json: AsJson = False,
) -> None:
    """Check the host, a node and its peers, and say how to fix each fault."""
    from mpathd.doctor.examine import examine

    if config is None and socket is None and (named := os.environ.get("MPATHD_SOCKET")):
        socket = Path(named)
    findings = examine(config, socket)
    levels = [finding.level for finding in findings]
    faults, warnings = levels.count("fault"), levels.count("warning")
    if as_json:
        rows = [finding._asdict() for finding in findings]
        print_json({"faults": faults, "warnings": warnings, "findings": rows})
    else:
        for check, level, message, fix in findings:
            say(f"{level:8} {check}: {message}".replace("\n", "\n" + " " * 9))
            if fix:
                say(f"{'':8} fix: {fix}")
        say(f"faults: {faults}, warnings: {warnings}")
    raise typer.Exit(1 if faults else 0)
