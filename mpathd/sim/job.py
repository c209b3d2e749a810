"""One run in the fluid model, in whichever process."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from mpathd.controllers import registry
from mpathd.experiment.batch import OPTIMISING, RUNNING, Job, Json
from mpathd.experiment.overhead import tunnel_efficiency
from mpathd.experiment.plan import plan_for
from mpathd.experiment.result import run_of
from mpathd.sim.node_simulation import NodeSimulation
from mpathd.sim.path_simulation import PathSimulation

_YOUNG_OBJECTS = 200_000


def run_job(job: Job, overhead: bool, progress: Callable[[str, float], None]) -> Json:
    trial = job.trial
    registry.restore(trial.files.values(), trial.classes)
    scenario, law = trial.scenario, trial.controller
    kind = PathSimulation if registry.lookup(law).mode == "paths" else NodeSimulation
    with _fewer_collections():
        simulation = kind(scenario, law, tunnel_efficiency(scenario) if overhead else 1.0)
        trace = simulation.run(partial(progress, RUNNING))
        progress(OPTIMISING, 0.0)
        return run_of(job, plan_for(scenario, law, partial(progress, OPTIMISING)), trace)


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """A run makes millions of short-lived tuples and almost no cycles."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and _YOUNG_OBJECTS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
