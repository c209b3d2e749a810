"""Runs in other processes: a pool on this machine, or the workers of a Dask scheduler."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, redirect_stdout, suppress
from multiprocessing import resource_tracker
from pickle import PicklingError

from mpathd import __version__
from mpathd.config.errors import RunError, UserError, shown
from mpathd.experiment.batch import RUNNING, Job, Json, Progress

ATTEMPTS = 3  # after this many dead workers with no run finished between, the runs are to blame
_CONNECT_TIME = 10
_POLL = 0.5
# Runs are what goes in parallel; more threads would only compete with the other runs.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_ADVICE = "it may need more memory than the worker has"

Finished = Iterator[tuple[Job, Json]]


def work(job: Job, overhead: bool, version: str) -> Json:
    if version != __version__:
        raise RunError(f"a worker has mpathd {__version__}, and this machine {version}")
    from mpathd.sim.job import run_job

    with redirect_stdout(sys.stderr):  # what a user's law prints must stay out of the JSON
        return run_job(job, overhead, lambda step, elapsed: None)


def in_processes(jobs: list[Job], overhead: bool, progress: Progress, count: int) -> Finished:
    from loky import BrokenProcessPool, ProcessPoolExecutor

    # The first worker would start it otherwise, and starting it unblocks SIGINT.
    resource_tracker.ensure_running()
    left, deaths = {job.trial.title: job for job in jobs}, 0
    while left:
        pool = ProcessPoolExecutor(
            min(count, len(left)), env=_ONE_THREAD, initializer=_follow_parent
        )
        try:
            # Workers inherit the mask, so Ctrl-C reaches only this process, which ends them.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                futures = {pool.submit(work, x, overhead, __version__): x for x in left.values()}
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            for job, run in _as_finished(futures, progress, lambda: RUNNING):
                del left[job.trial.title]
                deaths = 0
                yield job, run
        except BrokenProcessPool:
            if (deaths := deaths + 1) == ATTEMPTS:
                title = next(iter(left))
                raise RunError(f"workers died {ATTEMPTS} times near {title}; {_ADVICE}") from None
        except PicklingError as error:
            raise UserError(f"a law's class cannot be sent to a worker: {error}") from None
        finally:
            pool.shutdown(kill_workers=True)


def _follow_parent() -> None:
    """A worker must not go on for hours after its parent was killed."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_cluster(jobs: list[Job], overhead: bool, progress: Progress, address: str) -> Finished:
    """The scheduler gives a dead worker's runs to the others."""
    try:
        from distributed import Client, KilledWorker
    except ModuleNotFoundError:
        raise UserError(
            'a scheduler needs Dask; run pip install ".[dask]" in mpathd\'s source'
        ) from None

    class ScopedClient(Client):  # type: ignore[misc]
        def __del__(self) -> None:
            """Closing a client that failed to start takes 20 s, and ends in a traceback."""

    try:
        client = ScopedClient(address, timeout=_CONNECT_TIME, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise UserError(f"{shown(address)} is not a scheduler's address: {error}") from None
    except OSError as error:
        raise RunError(f"cannot reach the scheduler: {error}") from None

    def step() -> str:
        with suppress(OSError):
            if client.status == "running":
                return RUNNING if client.nthreads() else "waiting for the scheduler to have workers"
        raise RunError(f"the scheduler at {address} has gone")

    with _unlogged("distributed.client"), client:
        pool = client.get_executor(pure=False)
        try:
            futures = {pool.submit(work, job, overhead, __version__): job for job in jobs}
            yield from _as_finished(futures, progress, step)
        except KilledWorker:
            raise RunError(f"one run ended every worker that took it; {_ADVICE}") from None
        except UserError:
            raise
        except Exception as error:
            step()  # a client that loses its scheduler cancels the runs
            raise RunError(
                f"the cluster failed: {shown(error)}; its scheduler and workers need this mpathd"
            ) from None


@contextmanager
def _unlogged(name: str) -> Iterator[None]:
    """Dask logs a traceback for each failure, which is raised here too and then explained."""
    log = logging.getLogger(name)
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _as_finished(
    futures: dict[Future[Json], Job], progress: Progress, step: Callable[[], str]
) -> Finished:
    while futures:
        progress(next(iter(futures.values())).trial.title, step(), 0.0)
        done, _ = wait(futures, _POLL, FIRST_COMPLETED)
        # Those that succeeded go first, so that a failure beside them loses none.
        for future in sorted(done, key=lambda x: x.cancelled() or x.exception() is not None):
            yield futures.pop(future), future.result()
