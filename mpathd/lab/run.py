"""Runs a scenario live, once per controller."""

import pickle
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from mpathd.config.errors import RunError
from mpathd.config.scenario import Scenario
from mpathd.lab.namespaces import require_tun
from mpathd.lab.network import new_directory_name
from mpathd.lab.nodefiles import Layout
from mpathd.model.result import Json, Progress, build_result, build_run, plans
from mpathd.model.review import review
from mpathd.model.trace import Trace

_STOP_TIME = 10.0


def run_lab(
    scenario: Scenario,
    controllers: Sequence[str] = (),
    progress: Progress = lambda controller, step, elapsed: None,
) -> Json:
    """The result document; with no controllers, for the scenario's own.

    Safe in any thread, since a worker process does all that touches namespaces. An exception
    from `progress` cancels the run.
    """
    Layout(scenario)  # refuses what is too large
    reviews = [(name, review(scenario, name)) for name in controllers or [scenario.controller]]
    require_tun()
    planned = plans(scenario, [name for name, _ in reviews])
    runs = [
        build_run(planned[name], _run_worker(scenario, name, progress), reviewed)
        for name, reviewed in reviews
    ]
    return build_result(scenario, runs)


def _run_worker(scenario: Scenario, controller: str, progress: Progress) -> Trace:
    progress(controller, "preparing", 0.0)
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
            pickle.dump((scenario, controller, directory), worker.stdin)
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
            progress(controller, *value)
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
    progress(controller, "done", scenario.duration)
    return trace
