"""The process that owns one run's namespaces.

It reads a pickled job from standard input and writes pickled (kind, value) messages to standard
output. When standard input closes, for whatever reason, it takes the network down and exits.
"""

import fcntl
import os
import pickle
import select
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from mpathd.config.errors import UserError
from mpathd.config.scenario import Scenario
from mpathd.lab.experiment import run_experiment
from mpathd.lab.network import Network

_STOP_SIGNALS = (signal.SIGIO, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def _stop(*_: object) -> NoReturn:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise SystemExit(1)


def _stop_when_input_closes() -> None:
    # A signal and not a thread: entering a user namespace and forking both need a single thread.
    for number in _STOP_SIGNALS:
        signal.signal(number, _stop)
    fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)
    if select.select([0], [], [], 0)[0]:
        _stop()


def _send(kind: str, value: object) -> None:
    data = memoryview(pickle.dumps((kind, value)))
    try:
        while data:
            data = data[os.write(1, data) :]
    except BrokenPipeError:
        _stop()


def _work(scenario: Scenario, controller: str, directory: Path) -> None:
    def report(step: str, elapsed: float = 0.0) -> None:
        _send("progress", (step, elapsed))

    try:
        with Network(scenario, controller, directory, report) as network:
            trace = run_experiment(network, lambda elapsed: report("running", elapsed))
            report("stopping", scenario.duration)
        _send("trace", trace)
    except UserError as error:
        _send("error", str(error))
    except OSError as error:
        _send("error", f"the lab failed: {error}")


def main() -> None:
    with suppress(EOFError, pickle.UnpicklingError):  # the caller has gone already
        scenario, controller, directory = pickle.load(sys.stdin.buffer)
        try:
            _stop_when_input_closes()
            _work(scenario, controller, directory)
        finally:
            # Covers a stop that lands before or inside the network's own clean-up.
            shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    main()
