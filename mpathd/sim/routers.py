"""The daemon's routers at every simulated node, and their announcements on the links."""

import heapq
import json
from collections.abc import Mapping, Sequence
from itertools import count

from mpathd.routing.vector.router import Gains, Router
from mpathd.sim.ingress import HOP_TIME
from mpathd.sim.links import SimLink


class Routers:
    """`numbers` gives the place in `links` of each node's tag."""

    def __init__(
        self, links: Sequence[SimLink], numbers: Mapping[tuple[str, int], int], gains: Gains
    ) -> None:
        self._links, self._numbers = links, numbers
        self.at = {node: Router(node, gains) for node, _ in numbers}
        self.changed: set[tuple[str, str]] = set()  # node and destination; the reader clears it
        self._tags: dict[str, dict[int, SimLink]] = {node: {} for node in self.at}  # those up
        tags = {(links[n].direction.link, node): tag for (node, tag), n in numbers.items()}
        self._far_tags = [tags[x.direction.link, x.direction.target] for x in links]
        self._under_way: list[tuple[float, int, int, str]] = []
        self._order = count()

    def detect(self, up: Sequence[bool], now: float) -> None:
        """The nodes learn which of the scenario's links work."""
        for (node, tag), number in self._numbers.items():
            link, known = self._links[number], self._tags[node]
            if up[link.direction.link] and tag not in known:
                known[tag] = link
                self.at[node].link_up(tag, now)
            elif not up[link.direction.link] and tag in known:
                del known[tag]
                self.at[node].link_down(tag, now)
        for node in self.at:
            self._send(node, now)

    def capacity(self, node: str) -> float:
        return sum([link.capacity for link in self._tags[node].values()])

    def deliver(self, now: float) -> None:
        while self._under_way and self._under_way[0][0] <= now:
            time, _, number, text = heapq.heappop(self._under_way)
            link, tag = self._links[number], self._far_tags[number]
            if link.up and tag in self._tags[node := link.direction.target]:
                self.at[node].receive(tag, json.loads(text), time)
                self._send(node, time)

    def run(self, now: float, stepping: bool) -> None:
        for node, router in self.at.items():
            if stepping:
                router.step(now, {tag: x.agent.prices[0] for tag, x in self._tags[node].items()})
            self._send(node, now)

    def _send(self, node: str, now: float) -> None:
        self.at[node].poll(now)
        messages, changed = self.at[node].drain()
        self.changed.update([(node, destination) for destination in changed])
        for tag, body in messages:
            number = self._numbers[node, tag]
            if (link := self._links[number]).up:
                arrives = now + link.delay + HOP_TIME / 2
                heapq.heappush(
                    self._under_way, (arrives, next(self._order), number, json.dumps(body))
                )
