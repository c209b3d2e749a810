"""Runs a function in a process that leaves nothing behind, however it or its caller ends.

A user's commands may detach themselves or change their user, which frees them from the signal
that a parent's death sends. So a supervisor stands between the caller and the function's process,
and adopts every orphan. It has a process group of its own, to outlive a SIGKILL of the caller's.
"""

import os
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from mpathd.lab.syscalls import adopt_orphans, die_with_parent, signal_at_parent_death

_STOP_TIME = 5.0
_GRACE = 2.0
_ENDINGS = signal.SIGTERM, signal.SIGHUP


def run_supervised(body: Callable[[], int], directory: Path, interruptible: bool) -> int:
    """The exit status of `body`, once its descendants and `directory` have gone.

    `body` runs in the caller's process group with a single thread, and gets SystemExit when it
    must end. Every other child of the caller is ended too.
    """
    adopt_orphans()
    supervisor = _fork(partial(_supervise, body, directory, os.getpid(), os.getpgrp()))
    caught: list[int] = []

    def end(number: int, _: object) -> None:
        caught.append(number)
        os.kill(supervisor, signal.SIGTERM)

    for number in _ENDINGS:
        signal.signal(number, end)
    for number in signal.SIGINT, signal.SIGQUIT:
        signal.signal(number, end if interruptible else signal.SIG_IGN)
    # Not reaped yet, so that `end` cannot signal a process id that has been used again.
    os.waitid(os.P_PID, supervisor, os.WEXITED | os.WNOWAIT)
    for number in (*_ENDINGS, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, signal.SIG_IGN)
    status = exit_status(os.waitpid(supervisor, 0)[1])
    _sweep(directory)
    return 128 + caught[0] if caught else status


def exit_status(wait_status: int) -> int:
    """As a shell gives it."""
    code = os.waitstatus_to_exitcode(wait_status)
    return code if code >= 0 else 128 - code


def _fork(body: Callable[[], int]) -> int:
    sys.stdout.flush()
    if child := os.fork():
        return child
    status = 1
    try:
        status = body()
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else 1
    except KeyboardInterrupt:
        status = 130
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


def _supervise(body: Callable[[], int], directory: Path, caller: int, group: int) -> int:
    awaited = {*_ENDINGS, signal.SIGCHLD, signal.SIGALRM}
    signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    os.setpgid(0, 0)
    adopt_orphans()
    signal_at_parent_death(signal.SIGTERM)
    if os.getppid() != caller:
        return 1
    supervisor = os.getpid()

    def leave(number: int, _: object) -> NoReturn:
        for each in _ENDINGS:
            signal.signal(each, lambda *_: None)
        sys.exit(128 + number)

    def start() -> int:
        die_with_parent(supervisor)
        os.setpgid(0, group)
        for number in _ENDINGS:
            signal.signal(number, leave)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, awaited)
        return body()

    child = _fork(start)
    try:
        while True:
            number = signal.sigwait(awaited)
            if number == signal.SIGALRM:
                os.kill(child, signal.SIGKILL)
            elif number != signal.SIGCHLD:
                os.kill(child, signal.SIGTERM)
                signal.setitimer(signal.ITIMER_REAL, _STOP_TIME)
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == child:
                    return exit_status(ended[1])
    finally:
        _sweep(directory)


def _sweep(directory: Path) -> None:
    """End every child, and so in turn theirs. SIGTERM first lets a capture finish its file."""
    deadline, asked = time.monotonic() + _GRACE, set()
    with suppress(ChildProcessError):
        while True:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
            for child in _children():
                with suppress(PermissionError):
                    if time.monotonic() > deadline:
                        os.kill(child, signal.SIGKILL)
                    elif child not in asked:
                        asked.add(child)
                        os.kill(child, signal.SIGTERM)
            if time.monotonic() > deadline + _STOP_TIME:
                break
            time.sleep(0.02)
    shutil.rmtree(directory, ignore_errors=True)


def _children() -> list[int]:
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((entry / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(entry.name))
    return found
