"""What `mpathd lab run` and `mpathd sim` share: their options, output and exit status."""

import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from mpathd.cli.scenarios import complete_controller, complete_scenario

ScenarioName = Annotated[
    str,
    typer.Argument(
        help="A scenario file, or a shipped scenario's name.", autocompletion=complete_scenario
    ),
]
Controllers = Annotated[
    str | None,
    typer.Option(
        metavar="A,B",
        autocompletion=complete_controller,
        help="Controllers to run in turn: names, .py files, or all; in the lab also the kernel's "
        "mptcp and plain. By default the scenario's.",
    ),
]
Sweeps = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="LAW.PARAM=A,B", help="Run once with each value; may be repeated."
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result and its report.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing result.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def split_controllers(controllers: str | None) -> list[str]:
    if controllers is None:
        return []
    if controllers.endswith(".py") and os.path.isfile(controllers):
        return [controllers]  # a folder's name may hold a comma
    return [name.strip() for name in controllers.split(",")]


def conduct(
    runner: Callable[..., dict[str, Any]],
    scenario: str,
    controller: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
    sweeps: list[str] | None = None,
) -> None:
    """`runner` takes the scenario, the controllers, a progress callback and the sweep."""
    from mpathd.cli import results
    from mpathd.config.scenario import load_scenario
    from mpathd.experiment.trials import expand, parse_sweep
    from mpathd.report import output

    loaded = load_scenario(scenario)
    names, sweep = split_controllers(controller), parse_sweep(sweeps or [])
    with redirect_stdout(sys.stderr):  # what a user's law prints must stay out of the JSON
        labels = [trial.label for trial in expand(loaded, names, sweep, scenario)]
        if out is not None:
            output.check_output(out, force)
        with results.progress_bars(labels, loaded.duration) as progress:
            result = runner(loaded, names, progress, sweep)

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
