"""The `mpathd lab` commands."""

import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(help="Run scenarios on real daemons in network namespaces.", no_args_is_help=True)


@app.callback()
def _group() -> None:
    # Without a callback Typer would turn a group of one command into that command.
    pass


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help="A scenario file, or a shipped scenario's name.")],
    controller: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Controllers to run in turn; by default the scenario's."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/result.json.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing result.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Send real traffic through a scenario and compare the rates with the optimum."""
    from mpathd.cli import results
    from mpathd.config.scenario import load_scenario
    from mpathd.controllers import registry
    from mpathd.lab import output

    loaded = load_scenario(scenario)
    registry.check(loaded.controller, loaded.controllers, scenario)
    names = [loaded.controller] if controller is None else controller.split(",")
    names = list(dict.fromkeys(name.strip() for name in names))
    for name in names:
        registry.lookup(name)
    if out is not None:
        output.check_output(out, force)

    with results.progress_bars(names, loaded.duration) as progress:
        from mpathd.lab.run import run_lab  # the solver takes a second to load

        result = run_lab(loaded, names, progress)

    # Neither a full disk nor a closed pipe should cost the other copy of the result.
    try:
        if out is not None:
            results.note(f"Wrote {output.write_result(out, result, force)}")
    finally:
        if as_json:
            sys.stdout.write(output.to_json(result))
        else:
            results.show(result)
        results.show_warnings(result)
    if any(each["failures"] for each in result["runs"]):
        raise typer.Exit(1)
