"""A job that sleeps until it is asked for, so that an idle daemon does not wake."""

import asyncio
import math
from collections.abc import Callable


def clock() -> float:
    """The node's time. It is the event loop's, so a virtual loop makes all of it virtual."""
    return asyncio.get_running_loop().time()


class Alarm:
    """Calls `action(now)` once at the earliest of the times asked for since its last call."""

    def __init__(self, action: Callable[[float], None]) -> None:
        self._action = action
        self._rung = asyncio.Event()
        self._when = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def at(self, when: float) -> None:
        if when < self._when:
            if self._timer:
                self._timer.cancel()
            self._when = when
            self._timer = asyncio.get_running_loop().call_at(when, self._rung.set)

    def soon(self) -> None:
        self.at(0.0)

    async def run(self) -> None:
        """An action that raises is called again when this is: it had yet to set its next time."""
        while True:
            await self._rung.wait()
            self._rung.clear()
            if self._timer:
                self._timer.cancel()
            self._when, self._timer = math.inf, None
            try:
                self._action(clock())
            except Exception:
                self._rung.set()
                raise
