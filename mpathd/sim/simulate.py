"""Runs a scenario in the fluid model, once per controller, swept value and seed."""

from collections.abc import Iterator
from functools import partial

from mpathd.config.errors import UserError, shown
from mpathd.experiment.batch import Batch, Job, Json, Progress, Store
from mpathd.sim.cost import check_cost

MAX_JOBS = 1024


def check_workers(jobs: int, scheduler: str | None) -> None:
    if type(jobs) is not int or not 1 <= jobs <= MAX_JOBS:
        raise UserError(f"jobs: must be a whole number from 1 to {MAX_JOBS}, not {shown(jobs)}")
    if jobs > 1 and scheduler is not None:
        raise UserError("a scheduler's workers set how many runs go at once; drop `jobs`")


def simulate_batch(
    batch: Batch,
    progress: Progress = lambda controller, step, elapsed: None,
    store: Store | None = None,
    *,
    overhead: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Json:
    """With `overhead`, headers and probes use capacity as they do in the lab.

    An exception from `progress` cancels what is left.
    """
    check_workers(jobs, scheduler)
    for trial in {trial.label: trial for trial, _ in batch.jobs}.values():
        check_cost(trial)

    # The solver takes a second to load, and only the process that makes the runs needs it.
    def execute(todo: list[Job]) -> Iterator[tuple[Job, Json]]:
        if todo and (scheduler is not None or min(jobs, len(todo)) > 1):
            from mpathd.sim.workers import in_processes, on_cluster

            if scheduler is None:
                yield from in_processes(todo, overhead, progress, jobs)
            else:
                yield from on_cluster(todo, overhead, progress, scheduler)
            return
        for job in todo:
            from mpathd.sim.job import run_job

            yield job, run_job(job, overhead, partial(progress, job.trial.title))

    return batch.complete(execute, progress, store, f"sim {overhead}")
