"""The terminal and the clock of `mpathd top`."""

import os
import re
import select
import signal
import sys
import termios
import threading
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Group

from mpathd.cli.cells import Json
from mpathd.cli.output import console
from mpathd.cli.top_view import View
from mpathd.config.errors import UserError
from mpathd.daemon.client import Client

_TIMEOUT = 2.0
_POLL = 0.1  # how soon a new sample, a new size or a signal shows
_KEY = re.compile(r"\x1b(\[[0-9;]*.|O.)|(.)", re.DOTALL)
_ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT


def take_sample(client: Client) -> Json:
    return {"status": client.call("status")} | client.call("sample")


class _Sampler(threading.Thread):
    """A thread, so that a daemon that hangs does not hold up the keys."""

    def __init__(self, path: Path | str, first: Json, interval: float) -> None:
        super().__init__(daemon=True)
        self._path, self._interval = path, interval
        self.latest: tuple[Json, str | None] = first, None

    def run(self) -> None:
        while True:
            time.sleep(min(self._interval, 1.0) if self.latest[1] else self._interval)
            try:
                with Client(self._path, _TIMEOUT) as client:
                    self.latest = take_sample(client), None
            except UserError as error:
                self.latest = self.latest[0], str(error)


@contextmanager
def _single_keys() -> Iterator[list[int]]:
    """The descriptors that keys come from: standard input, if it is a terminal."""
    if not os.isatty(0):
        yield []
        return
    saved = termios.tcgetattr(0)
    try:
        tty.setcbreak(0, termios.TCSANOW)
        yield [0]
    finally:
        with suppress(termios.error):  # the terminal may have gone
            if not _in_background():
                termios.tcsetattr(0, termios.TCSAFLUSH, saved)


def _in_background() -> bool:
    """Then the terminal is another program's, and a change to it would stop this one."""
    try:
        return os.tcgetpgrp(0) != os.getpgrp()
    except OSError:
        return False


def watch(path: Path | str, first: Json, interval: float) -> None:
    """Fill the screen until q or a signal."""
    caught: list[int] = []
    for number in (*_ENDINGS, signal.SIGTSTP):
        # Noted and not raised, so that none can land in the middle of restoring the terminal.
        signal.signal(number, lambda number, _: caught.append(number))
    sampler, view = _Sampler(path, first, interval), View()
    sampler.start()
    while True:
        _show(sampler, view, caught)
        if not caught:
            return
        if (ending := caught.pop(0)) != signal.SIGTSTP:
            sys.exit(128 + ending)
        os.kill(os.getpid(), signal.SIGSTOP)


def _show(sampler: _Sampler, view: View, caught: list[int]) -> None:
    with _single_keys() as keyboard, console.screen() as screen:
        drawn = None
        while not caught:
            # Not Rich's own size, which prefers a COLUMNS that a resize leaves behind.
            width, height = os.get_terminal_size(1)
            console.size = size = width or 80, height or 24
            if drawn != (state := (sampler.latest, size)):
                screen.update(Group(*view.frame(*state[0], *size)))
                drawn = state
            if select.select(keyboard, [], [], _POLL)[0]:
                typed = os.read(0, 1024).decode("latin-1")
                keys = [sequence or char for sequence, char in _KEY.findall(typed)]
                if not keys or "q" in keys or "Q" in keys:
                    return
                for key in keys:
                    view.press(key)
                drawn = None
