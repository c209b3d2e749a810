"""The command tree. Commands import what they need when they run, so that each starts quickly."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from mpathd import __version__
from mpathd.cli import (
    control,
    decode,
    doctor,
    export,
    generate,
    importer,
    lab,
    report,
    scenarios,
    schema,
    sim,
    top,
    unblock,
)
from mpathd.cli.missing import advice, left_out_behind, missing_package
from mpathd.cli.plain import complain, say
from mpathd.config.errors import UserError

app = typer.Typer(
    help="A user-space multipath router for Linux testbeds.",
    no_args_is_help=True,
    add_completion=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        say(f"mpathd {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    config: Annotated[Path, typer.Option("--config", "-c", metavar="NODE.toml", help="Node file.")],
    controller: Annotated[
        str | None,
        typer.Option(metavar="LAW", help="A name or a .py file; overrides the node file."),
    ] = None,
) -> None:
    """Run the daemon in the foreground."""
    from mpathd.daemon.main import run as run_daemon

    raise typer.Exit(run_daemon(config, controller))


@app.command()
def check(
    file: Annotated[str, typer.Argument(help="A node file, a scenario, or a shipped scenario.")],
) -> None:
    """Validate a node file or a scenario, changing nothing."""
    from mpathd.cli.check import check_file

    say(check_file(file))


@app.command()
def keygen() -> None:
    """Print a new mesh key."""
    from mpathd.config.keys import generate_key

    say(generate_key())


app.command()(sim.sim)
app.command()(report.report)
app.command("import")(importer.import_)
app.command()(generate.generate)
app.command()(scenarios.scenarios)
app.command()(schema.schema)
app.command()(decode.decode)
app.command()(top.top)
app.command()(export.export)
app.command()(doctor.doctor)
app.command()(unblock.unblock)
app.add_typer(control.app)
app.add_typer(lab.app, name="lab")


def main() -> None:
    """Run one command and turn its failure into a message and an exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        # A node's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="mpathd")
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except UserError as error:
        complain(str(error))
        if package := left_out_behind(error):
            complain(advice(package))
        sys.exit(error.exit_code)
    except ModuleNotFoundError as error:
        if not (package := missing_package(error)):
            raise
        complain(advice(package))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            complain(str(error))
        # The interpreter flushes once more as it exits, and would report the same failure.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
