"""The daemon's log: one line for each event, at a bounded rate, in a form that suits its reader."""

import logging
import os
import sys
import syslog
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TextIO

BURST = 50  # messages from one place in the code, in one window
WINDOW = 10.0
MAX_CHARACTERS = 2000

_PRIORITIES = (
    (logging.CRITICAL, syslog.LOG_CRIT),
    (logging.ERROR, syslog.LOG_ERR),
    (logging.WARNING, syslog.LOG_WARNING),
    (logging.INFO, syslog.LOG_INFO),
)


def configure() -> None:
    """Log to standard error, unless the program that embeds the daemon has its own handlers."""
    handler = LimitedHandler(sys.stderr)
    handler.setFormatter(LineFormatter(is_journal(sys.stderr)))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("mpathd").setLevel(logging.INFO)


def is_journal(stream: TextIO | None) -> bool:
    """JOURNAL_STREAM is inherited by children whose output goes elsewhere, so it is compared."""
    try:
        file = os.fstat(stream.fileno()) if stream else None
    except (OSError, ValueError):
        return False
    return file is not None and os.environ.get("JOURNAL_STREAM") == f"{file.st_dev}:{file.st_ino}"


def one_line(text: str) -> str:
    """Spell out what could forge a line or steer a terminal: names come from files and peers."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:MAX_CHARACTERS])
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
    """Each place in the code has its own allowance, so a flood of one kind hides no other."""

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
        super().close()

    def _report(self, window: _Window) -> None:
        self.acquire()
        try:
            if (suppressed := window.count - self._burst) > 0:
                window.count = self._burst
                level, last = window.last
                text = f"similar messages suppressed: {suppressed}; the last: {last}"
                super().emit(logging.LogRecord(__name__, level, __file__, 0, text, None, None))
        finally:
            self.release()
