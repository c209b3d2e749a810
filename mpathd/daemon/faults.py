"""Containment: a bug in one part is logged and counted, and the node goes on forwarding."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Literal, get_args

log = logging.getLogger(__name__)

Part = Literal["link", "flow", "job", "request"]

LOG_PREFIX = "contained a fault in"
RESTART_DELAY = 0.1  # so that a part that keeps failing cannot take all the CPU


def describe_faults(status: Mapping[str, Any]) -> list[str]:
    """A line for each part that has had faults."""
    return [
        f"contained faults in a {part}: {count}; this is a bug, and the log has the traceback"
        for part, count in status["faults"].items()
        if count
    ]


class Faults:
    def __init__(self) -> None:
        self.counts: dict[Part, int] = dict.fromkeys(get_args(Part), 0)

    def record(self, part: Part, name: str, error: BaseException | None = None) -> None:
        """Call while handling the exception, or pass it. The caller starts the part again."""
        self.counts[part] += 1
        log.error("%s %s %r", LOG_PREFIX, part, name, exc_info=error or True)

    async def supervise(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """Run a job that should never end, and start it again whenever it raises."""
        while True:
            try:
                return await job()
            except Exception:
                self.record("job", name)
            await asyncio.sleep(RESTART_DELAY)
