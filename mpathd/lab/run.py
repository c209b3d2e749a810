"""Runs a scenario live, once per controller and swept value."""

import pickle
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from mpathd.config.errors import RunError
from mpathd.config.scenario import Scenario
from mpathd.experiment.contenders import MPTCP, is_contender
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.plan import plans
from mpathd.experiment.result import Json, Progress, build_result, build_run
from mpathd.experiment.trace import Trace
from mpathd.experiment.trials import Sweep, Trial, admit, expand
from mpathd.lab import mptcp
from mpathd.lab.namespaces import require_tun
from mpathd.lab.network import new_directory_name

_STOP_TIME = 10.0


def run_lab(
    scenario: Scenario,
    controllers: Sequence[str] = (),
    progress: Progress = lambda controller, step, elapsed: None,
    sweep: Sweep | None = None,
) -> Json:
    """The result document; with no controllers, for the scenario's own.

    Safe in any thread, since a worker process does all that touches namespaces. An exception
    from `progress` cancels the run.
    """
    Layout(scenario)  # refuses what is too large
    trials, skipped = admit(expand(scenario, controllers, sweep), contenders=True)
    require_tun()
    if is_contender(MPTCP) and any(trial.controller == MPTCP for trial, _ in trials):
        mptcp.require()
    planned = plans(scenario, [trial.controller for trial, _ in trials])
    runs = [
        build_run(planned[trial.controller], _run_worker(trial, progress), reviewed)
        | trial.identity()
        for trial, reviewed in trials
    ]
    return build_result(scenario, runs, skipped)


def _run_worker(trial: Trial, progress: Progress) -> Trace:
    progress(trial.label, "preparing", 0.0)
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
            text = trial.file.text if trial.file else None
            pickle.dump((trial.scenario, trial.controller, text, directory), worker.stdin)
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
            progress(trial.label, *value)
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
    progress(trial.label, "done", trial.scenario.duration)
    return trace
