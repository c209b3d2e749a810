"""The process that owns one run's namespaces.

It reads a pickled job from standard input and writes pickled (kind, value) messages to standard
output. When standard input closes, for whatever reason, it takes the network down and exits.
"""

import fcntl
import os
import pickle
import select
import signal
import sys
from contextlib import suppress
from functools import partial
from typing import NoReturn

from mpathd.config.errors import UserError
from mpathd.experiment.contenders import is_contender
from mpathd.lab.experiment import run_experiment
from mpathd.lab.kernel_experiment import run_contender
from mpathd.lab.kernel_network import KernelNetwork
from mpathd.lab.network import Network


class _Frozen(Network):
    """Runs copies of the laws' files, so that edits during a sweep do not reach its later runs."""

    texts: dict[str, str]

    def _write_files(self) -> None:
        for name, text in self.texts.items():
            copy = self.directory / f"{name}.py"
            copy.write_text(text, encoding="utf-8")
            self.layout.copies[name] = str(copy)
        self.controller = self.layout.law(self.controller)
        super()._write_files()


def _abort_when_input_closes(network: Network | KernelNetwork) -> None:
    worker = os.getpid()

    def abort(*_: object) -> NoReturn:
        # Not an exception: one raised here could land in a clean-up, or be swallowed.
        try:
            if os.getpid() == worker:  # the traffic generator inherits the handler
                network.abort()
        finally:
            os._exit(1)

    # A signal and not a thread: entering a user namespace and forking both need a single thread.
    for number in signal.SIGIO, signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        signal.signal(number, abort)
    fcntl.fcntl(0, fcntl.F_SETOWN, worker)
    fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)
    if select.select([0], [], [], 0)[0]:
        abort()


def _send(pipe: int, kind: str, value: object) -> None:
    data = memoryview(pickle.dumps((kind, value)))
    with suppress(BrokenPipeError):  # the caller has gone, which standard input shows too
        while data:
            data = data[os.write(pipe, data) :]


def _report(pipe: int, step: str, elapsed: float = 0.0) -> None:
    _send(pipe, "progress", (step, elapsed))


def main() -> None:
    try:
        scenario, controller, texts, directory = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return  # the caller has gone already
    pipe = os.dup(1)
    os.dup2(2, 1)  # what a user's law prints must not land among the messages
    network: Network | KernelNetwork
    if is_contender(controller):
        network = KernelNetwork(scenario, controller)
        run = partial(run_contender, network)
    else:
        network = _Frozen(scenario, controller, directory, partial(_report, pipe))
        network.texts = texts
        run = partial(run_experiment, network)
    _abort_when_input_closes(network)
    try:
        with network:
            trace = run(lambda elapsed: _report(pipe, "running", elapsed))
            _report(pipe, "stopping", scenario.duration)
        _send(pipe, "trace", trace)
    except UserError as error:
        _send(pipe, "error", str(error))
    except OSError as error:
        _send(pipe, "error", f"the lab failed: {error}")


if __name__ == "__main__":
    main()
