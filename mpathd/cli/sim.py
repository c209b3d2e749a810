"""The `mpathd sim` command."""

from typing import Annotated, Any

import typer

from mpathd.cli.experiment import AsJson, Controllers, Force, Out, ScenarioName, Sweeps, conduct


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
) -> None:
    """Run a scenario in the fluid model and compare the rates with the optimum."""

    def runner(*arguments: Any) -> dict[str, Any]:
        from mpathd.sim.simulate import simulate  # the solver takes a second to load

        return simulate(*arguments, overhead=overhead)

    conduct(runner, scenario, controller, out, force, as_json, sweeps)
