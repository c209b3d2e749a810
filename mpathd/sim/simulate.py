"""Runs a scenario in the fluid model, once per controller and swept value."""

from collections.abc import Sequence
from functools import partial

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.experiment.overhead import tunnel_efficiency
from mpathd.experiment.plan import plans
from mpathd.experiment.result import Json, Progress, build_result, build_run
from mpathd.experiment.trials import Sweep, admit, expand
from mpathd.sim.node_simulation import NodeSimulation
from mpathd.sim.path_simulation import PathSimulation


def simulate(
    scenario: Scenario,
    controllers: Sequence[str] = (),
    progress: Progress = lambda controller, step, elapsed: None,
    sweep: Sweep | None = None,
    *,
    overhead: bool = False,
) -> Json:
    """The result document; with no controllers, for the scenario's own.

    With `overhead`, headers and probes use capacity as they do in the lab. An exception from
    `progress` cancels the run.
    """
    trials, skipped = admit(expand(scenario, controllers, sweep))
    planned = plans(scenario, [trial.controller for trial, _ in trials])
    efficiency = tunnel_efficiency(scenario) if overhead else 1.0
    runs = []
    for trial, reviewed in trials:
        law = trial.controller
        kind = NodeSimulation if registry.lookup(law).mode == "nodes" else PathSimulation
        trace = kind(trial.scenario, law, efficiency).run(partial(progress, trial.label, "running"))
        runs.append(build_run(planned[law], trace, reviewed) | trial.identity())
        progress(trial.label, "done", scenario.duration)
    return build_result(scenario, runs, skipped)
