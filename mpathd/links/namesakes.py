"""Notices two daemons that call under one name, as when a node file was copied."""

from collections import deque
from dataclasses import dataclass, field

MEMORY = 60.0
_RUNS = 8


@dataclass
class _Callers:
    runs: deque[tuple[bytes, str]] = field(default_factory=lambda: deque(maxlen=_RUNS))
    clash: tuple[float, list[str]] | None = None  # when, and the addresses


class Namesakes:
    """A restart replaces a run for good. One that calls after its successor is another node."""

    def __init__(self) -> None:
        self._peers: dict[str, _Callers] = {}

    def observe(self, peer: str, boot: bytes, address: str, now: float) -> bool:
        """Take an authentic call. Returns whether it shows a clash."""
        callers = self._peers.setdefault(peer, _Callers())
        boots = [run for run, _ in callers.runs]
        clash = boot in boots[:-1]
        if clash:
            callers.clash = now, sorted({address, callers.runs[-1][1]})
        if boot in boots:
            del callers.runs[boots.index(boot)]
        callers.runs.append((boot, address))
        return clash

    def clashes(self, now: float) -> dict[str, list[str]]:
        """The recent ones: each name, with the addresses that it calls from."""
        found = {peer: callers.clash for peer, callers in self._peers.items() if callers.clash}
        return {peer: where for peer, (when, where) in found.items() if now - when < MEMORY}
