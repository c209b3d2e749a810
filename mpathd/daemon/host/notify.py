"""Tell a service manager how the daemon is, by the protocol of sd_notify(3)."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager

from mpathd.daemon.logs import one_line
from mpathd.engine.wrapper import Engine

log = logging.getLogger(__name__)

_FEEDS_PER_TIMEOUT = 4
_POLL = 0.02


class Notifier:
    """Without NOTIFY_SOCKET, it does nothing. A failure to send never stops the daemon."""

    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._failing = False
        self._status: str | None = None
        self.watchdog = _watchdog_timeout(environment) if address else None

    @property
    def enabled(self) -> bool:
        return bool(self._address)

    def ready(self) -> None:
        self._send("READY=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status and self._send(f"STATUS={one_line(text)[:500]}"):
            self._status = text

    @contextmanager
    def reloading(self) -> Iterator[None]:
        """The daemon is ready again afterwards, whether or not it took the new settings."""
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            yield
        finally:
            self.ready()

    def stopping(self) -> None:
        self._send("STOPPING=1")

    async def keep_alive(
        self, answer: Callable[[], Awaitable[None]], describe: Callable[[], str]
    ) -> None:
        """Feed the watchdog and renew the status each time that `answer` returns."""
        interval = min((self.watchdog or 10.0) / _FEEDS_PER_TIMEOUT, 2.5)
        while True:
            asked = asyncio.ensure_future(answer())
            try:
                if not (await asyncio.wait([asked], timeout=interval))[0]:
                    log.error("the packet thread does not answer")
                    self.status("the packet thread does not answer")
                await asked
            finally:
                asked.cancel()
            if self.watchdog:
                self._send("WATCHDOG=1")
            self.status(describe())
            await asyncio.sleep(interval)

    def _send(self, message: str) -> bool:
        if not self._address:
            return False
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                # A manager that is busy must not hold up the controllers for long.
                sender.settimeout(1.0 if message.startswith("READY") else 0)
                sender.sendto(message.encode(), self._address)
        except OSError as error:
            if not self._failing:
                log.warning("cannot notify the service manager: %s", error.strerror or error)
            self._failing = True
        else:
            self._failing = False
        return not self._failing


async def engine_answer(engine: Engine) -> None:
    """Return once the packet thread has shown that it is not stuck.

    Stuck at work, it holds the engine's lock, and the event loop stops here with it. Stuck
    elsewhere, it makes no turn of its loop when woken.
    """
    turns = engine.poke()
    while engine.poke() == turns:
        await asyncio.sleep(_POLL)


def _watchdog_timeout(environment: Mapping[str, str]) -> float | None:
    try:
        microseconds = int(environment.get("WATCHDOG_USEC", 0))
        ours = int(environment.get("WATCHDOG_PID", os.getpid())) == os.getpid()
    except ValueError:
        return None
    return microseconds / 1e6 if ours and microseconds > 0 else None
