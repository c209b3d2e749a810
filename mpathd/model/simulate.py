"""Runs a scenario in the fluid model, once per controller."""

from collections.abc import Sequence
from functools import partial

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.model.node_simulation import NodeSimulation
from mpathd.model.path_simulation import PathSimulation
from mpathd.model.result import Json, Progress, build_result, build_run, plans
from mpathd.model.review import review
from mpathd.model.timeline import OVERHEAD_BYTES, PACKET_BYTES


def simulate(
    scenario: Scenario,
    controllers: Sequence[str] = (),
    progress: Progress = lambda controller, step, elapsed: None,
    *,
    overhead: bool = False,
) -> Json:
    """The result document; with no controllers, for the scenario's own.

    With `overhead`, headers and probes use capacity as they do in the lab. An exception from
    `progress` cancels the run.
    """
    reviews = [(name, review(scenario, name)) for name in controllers or [scenario.controller]]
    planned = plans(scenario, [name for name, _ in reviews])
    efficiency = PACKET_BYTES / (PACKET_BYTES + OVERHEAD_BYTES) if overhead else 1.0
    runs = []
    for name, reviewed in reviews:
        kind = NodeSimulation if registry.lookup(name).mode == "nodes" else PathSimulation
        trace = kind(scenario, name, efficiency).run(partial(progress, name, "running"))
        runs.append(build_run(planned[name], trace, reviewed))
        progress(name, "done", scenario.duration)
    return build_result(scenario, runs)
