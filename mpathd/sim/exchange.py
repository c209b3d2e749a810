"""The notes that flows leave for each other, on their way between simulated ingresses."""

import heapq
from collections.abc import Iterable, Mapping
from itertools import compress, count
from typing import Any

from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK
from mpathd.controllers.registry import short_name
from mpathd.routing.linkstate.records import Section, make_record
from mpathd.sim.emulated import flood_times

NOTE_INTERVAL = 0.1


class Exchange:
    """A note is seen at once on its own node, and elsewhere once it has been flooded."""

    def __init__(
        self, scenario: Scenario, ingresses: Iterable[str], law: str, floods: bool
    ) -> None:
        """A node `floods` only the notes of its own law, and not those of a flow's."""
        self._law, self._floods = short_name(law), floods
        self.failure: str | None = None
        self._links = scenario.links
        self._seen: dict[str, dict[str, Any]] = {node: {} for node in ingresses}
        self._own: dict[str, dict[str, Any]] = {node: {} for node in self._seen}
        self._flooded: dict[str, dict[str, Any]] = {}  # what each node last sent
        self._unsent: dict[str, None] = {}  # nodes, in order
        self._under_way: list[tuple[float, int, str, dict[str, Any]]] = []
        self._order = count()
        self._next = 0.0
        self.set_links((True,) * len(scenario.links))

    def set_links(self, up: tuple[bool, ...]) -> None:
        self._times = flood_times(compress(self._links, up))

    def lend(self, node: str, flow: str) -> Mapping[str, Any]:
        """Every note but this flow's, until it calls `put`."""
        self._seen[node].pop(flow, None)
        return self._seen[node]

    def put(self, node: str, flow: str, note: Any) -> None:
        if note is not None:
            self._own[node][flow] = self._seen[node][flow] = note
        elif self._own[node].pop(flow, None) is None:
            return
        self._unsent[node] = None

    def tick(self, now: float) -> None:
        if self._floods and self._unsent and now >= self._next:
            self._next = now + NOTE_INTERVAL - TICK / 2
            for node in self._unsent:
                self._flood(now, node)
            self._unsent = {}
        while self._under_way and self._under_way[0][0] <= now:
            _, _, node, notes = heapq.heappop(self._under_way)
            for flow, note in notes.items():
                if note is None:
                    self._seen[node].pop(flow, None)
                else:
                    self._seen[node][flow] = note

    def _flood(self, now: float, node: str) -> None:
        """As a daemon does: all of a node's notes go in one record, or none if that is refused."""
        try:
            notes = make_record((node, Section.NOTES), 1, b"", self._own[node]).value
        except (ValueError, TypeError, RecursionError) as error:
            text = f"node {node}: the notes of {self._law} cannot be shared: {error}"
            self.failure = self.failure or text
            notes = {}
        copy = dict.fromkeys(self._flooded.get(node, ())) | notes  # None withdraws one
        self._flooded[node] = notes
        for other, delay in self._times(node).items():
            if other != node and other in self._seen:
                heapq.heappush(self._under_way, (now + delay, next(self._order), other, copy))
