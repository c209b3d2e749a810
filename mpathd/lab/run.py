"""Runs a scenario live, once per controller, swept value and seed."""

import pickle
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress

from mpathd.config.errors import RunError, UserError
from mpathd.experiment.batch import Batch, Job, Json, Progress, Store
from mpathd.experiment.contenders import MPTCP, is_contender
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.trace import Trace
from mpathd.experiment.trials import Trial
from mpathd.lab import mptcp
from mpathd.lab.namespaces import require_tun
from mpathd.lab.network import new_directory_name

_STOP_TIME = 10.0


def check_trial(trial: Trial) -> None:
    Layout(trial.scenario)  # refuses what is too large
    for law in trial.classes:
        raise UserError(f"daemons load a law from a file; put {law.__name__} in a .py file")


def run_batch(
    batch: Batch,
    progress: Progress = lambda controller, step, elapsed: None,
    store: Store | None = None,
) -> Json:
    """Safe in any thread, since a worker process does all that touches namespaces.

    An exception from `progress` cancels the run.
    """
    trials = {trial.label: trial for trial, _ in batch.jobs}.values()
    for trial in trials:
        check_trial(trial)
    require_tun()
    if is_contender(MPTCP) and any(trial.controller == MPTCP for trial in trials):
        mptcp.require()

    def execute(jobs: list[Job]) -> Iterator[tuple[Job, Json]]:
        # The solver takes a second to load, which would hold up the first sign of progress.
        from mpathd.experiment.plan import plan_for
        from mpathd.experiment.result import run_of

        for job in jobs:
            # First, since a network that has no optimum is not worth building.
            planned = plan_for(job.trial.scenario, job.trial.controller)
            yield job, run_of(job, planned, _run_worker(job.trial, progress))

    return batch.complete(execute, progress, store, "live")


def _run_worker(trial: Trial, progress: Progress) -> Trace:
    progress(trial.title, "preparing", 0.0)
    # Named here and made there, so that either process can remove it if the other is killed.
    directory = new_directory_name()
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", "mpathd.lab.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # a signal to the caller's group must not cut its clean-up short
    )
    assert worker.stdin and worker.stdout
    try:
        with suppress(BrokenPipeError):
            texts = {name: file.text for name, file in trial.files.items()}
            pickle.dump((trial.scenario, trial.controller, texts, directory), worker.stdin)
            worker.stdin.flush()
        while True:
            try:
                kind, value = pickle.load(worker.stdout)
            except (EOFError, pickle.UnpicklingError):
                raise RunError("the lab's worker process ended before the run did") from None
            if kind == "error":
                raise RunError(value)
            if kind == "trace":
                trace: Trace = value
                break
            progress(trial.title, *value)
    finally:
        with suppress(BrokenPipeError):
            worker.stdin.close()
        worker.stdout.close()
        try:
            worker.wait(_STOP_TIME)
        except subprocess.TimeoutExpired:
            worker.kill()
            worker.wait()
        shutil.rmtree(directory, ignore_errors=True)
    return trace
