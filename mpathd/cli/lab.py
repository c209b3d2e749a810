"""The `mpathd lab` commands."""

from typing import Annotated

import typer

from mpathd.cli.control import AsJson
from mpathd.cli.experiment import (
    Controllers,
    Force,
    Out,
    Repeat,
    Resume,
    Runner,
    ScenarioName,
    Sweeps,
    run_scenario,
)

app = typer.Typer(help="Run scenarios on real daemons in network namespaces.", no_args_is_help=True)


@app.command()
def run(
    scenario: ScenarioName,
    controller: Controllers = None,
    sweeps: Sweeps = None,
    out: Out = None,
    force: Force = False,
    as_json: AsJson = False,
    repeat: Repeat = 1,
    resume: Resume = False,
) -> None:
    """Send real traffic through a scenario and compare the rates with the optimum."""
    from mpathd.lab.run import check_trial, run_batch

    runner = Runner(True, check_trial, run_batch)
    run_scenario(runner, scenario, controller, out, force, as_json, sweeps, repeat, resume)


@app.command()
def shell(
    scenario: ScenarioName,
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A controller or a .py file; by default the scenario's."),
    ] = None,
) -> None:
    """Build a scenario's network and run commands on its nodes, from a prompt or a pipe."""
    from mpathd.cli.shell import open_shell

    raise typer.Exit(open_shell(scenario, controller))
