"""The `mpathd sim` command."""

from functools import partial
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


def sim(
    scenario: ScenarioName,
    controller: Controllers = None,
    sweeps: Sweeps = None,
    out: Out = None,
    force: Force = False,
    as_json: AsJson = False,
    overhead: Annotated[
        bool, typer.Option("--overhead", help="Count tunnel headers and probes, as the lab does.")
    ] = False,
    repeat: Repeat = 1,
    jobs: Annotated[
        int, typer.Option("--jobs", "-j", metavar="N", min=1, help="Make N runs at once.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Make the runs on a Dask cluster.")
    ] = None,
    resume: Resume = False,
) -> None:
    """Run a scenario in the fluid model and compare the rates with the optimum."""
    from mpathd.sim.cost import check_cost
    from mpathd.sim.simulate import check_workers, simulate_batch

    check_workers(jobs, scheduler)
    run = partial(simulate_batch, overhead=overhead, jobs=jobs, scheduler=scheduler)
    runner = Runner(False, check_cost, run)
    run_scenario(runner, scenario, controller, out, force, as_json, sweeps, repeat, resume)
