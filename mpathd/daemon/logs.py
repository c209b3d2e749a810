"""The daemon's log: one line for each event, at a bounded rate, in a form that suits its reader."""

import io
import logging
import os
import select
import sys
import syslog
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

from mpathd.config.errors import printable

BURST = 50  # messages from one place in the code, in one window
WINDOW = 10.0
MAX_CHARACTERS = 2000
MOST_WAITING = 1000  # messages that the reader has yet to take
_LAST_WAIT = 0.5  # for the reader, at exit

_PRIORITIES = (
    (logging.CRITICAL, syslog.LOG_CRIT),
    (logging.ERROR, syslog.LOG_ERR),
    (logging.WARNING, syslog.LOG_WARNING),
    (logging.INFO, syslog.LOG_INFO),
)


def configure() -> None:
    """Log to standard error, unless the program that embeds the daemon has its own handlers."""
    if not logging.root.handlers:
        formatter = LineFormatter(is_journal(sys.stderr))
        handler = LimitedHandler(Spool(2, formatter))
        handler.setFormatter(formatter)
        logging.root.addHandler(handler)
        logging.captureWarnings(True)
    logging.getLogger("mpathd").setLevel(logging.INFO)


def dropped() -> int:
    """How many messages were lost because nobody read the log."""
    streams = [getattr(handler, "stream", None) for handler in logging.root.handlers]
    return sum(stream.dropped for stream in streams if isinstance(stream, Spool))


def drain() -> None:
    """Give the reader a moment to take what waits."""
    for handler in logging.root.handlers:
        if isinstance(handler, LimitedHandler):
            handler.close()


class Spool(io.StringIO):
    """Writes to a descriptor from a thread, so that a reader who has stopped stops nothing else.

    Making the descriptor non-blocking would change it for the shell that shares it.
    """

    def __init__(self, descriptor: int, formatter: logging.Formatter) -> None:
        super().__init__()
        self.dropped = 0
        self._descriptor = descriptor
        self._formatter = formatter
        self._waiting: deque[str] = deque()
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name="mpathd-log", daemon=True).start()

    def write(self, text: str) -> int:
        with self._changed:
            if len(self._waiting) < MOST_WAITING:
                self._waiting.append(text)
                self._changed.notify_all()
            else:
                self.dropped += 1
        return len(text)

    def drain(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, _LAST_WAIT)

    def _work(self) -> None:
        told = 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            self._send(self._waiting[0])
            if len(self._waiting) == 1 and (lost := self.dropped - told):
                told += lost
                text = f"messages dropped while the log was not read: {lost}"
                self._send(self._formatter.format(_record(logging.WARNING, text)) + "\n")
            with self._changed:
                self._waiting.popleft()
                self._changed.notify_all()

    def _send(self, text: str) -> None:
        data = text.encode(errors="backslashreplace")
        with suppress(OSError):  # there is no reader, and so nobody to tell
            while data:
                select.select([], [self._descriptor], [])  # others may have made it non-blocking
                data = data[os.write(self._descriptor, data) :]


def _record(level: int, text: str) -> logging.LogRecord:
    return logging.LogRecord(__name__, level, __file__, 0, text, None, None)


def is_journal(stream: TextIO | None) -> bool:
    """JOURNAL_STREAM is inherited by children whose output goes elsewhere, so it is compared."""
    try:
        file = os.fstat(stream.fileno()) if stream else None
    except (OSError, ValueError):
        return False
    return file is not None and os.environ.get("JOURNAL_STREAM") == f"{file.st_dev}:{file.st_ino}"


def one_line(text: str) -> str:
    """Names come from files and peers, which must not be able to forge a line."""
    line = printable(text[:MAX_CHARACTERS], keep="")
    return line + "..." if len(text) > MAX_CHARACTERS else line


class LineFormatter(logging.Formatter):
    """The journal keeps the time itself, and reads the priority from a prefix on each line."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += [f"  {line}" for line in self.formatException(record.exc_info).split("\n")]
        if self._journal:
            fitting = (priority for level, priority in _PRIORITIES if record.levelno >= level)
            prefix = f"<{next(fitting, syslog.LOG_DEBUG)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname} "
        return "\n".join(prefix + one_line(line) for line in lines)


@dataclass
class _Window:
    end: float
    count: int = 0
    last: tuple[int, str] = (logging.NOTSET, "")  # the level and text of the last one suppressed


class LimitedHandler(logging.StreamHandler[TextIO]):
    """Each place in the code has its own rate limit, so a flood of one kind hides no other."""

    def __init__(
        self,
        stream: TextIO,
        burst: int = BURST,
        window: float = WINDOW,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(stream)
        self._burst, self._length, self._clock = burst, window, clock
        self._windows: dict[tuple[str, int], _Window] = {}

    def emit(self, record: logging.LogRecord) -> None:
        now, place = self._clock(), (record.pathname, record.lineno)
        window = self._windows.get(place)
        if window is None or now >= window.end:
            if window is not None:
                self._report(window)
            window = self._windows[place] = _Window(now + self._length)
        window.count += 1
        if window.count <= self._burst:
            super().emit(record)
            return
        try:
            window.last = record.levelno, record.getMessage()
        except Exception:
            self.handleError(record)
        if window.count == self._burst + 1:
            # The count is due even if no message follows.
            timer = threading.Timer(window.end - now, self._report, [window])
            timer.daemon = True
            timer.start()

    def close(self) -> None:
        for window in list(self._windows.values()):
            self._report(window)
        if isinstance(self.stream, Spool):
            self.stream.drain()
        super().close()

    def _report(self, window: _Window) -> None:
        self.acquire()
        try:
            if (suppressed := window.count - self._burst) > 0:
                window.count = self._burst
                level, last = window.last
                text = f"similar messages suppressed: {suppressed}; the last: {last}"
                super().emit(_record(level, text))
        finally:
            self.release()
