"""The daemon's routers at every simulated node, and their announcements on the links."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

from mpathd.config.flow import Flow
from mpathd.controllers.interface import TICK
from mpathd.routing.vector.router import Gains, NextHop
from mpathd.sim.ingress import HOP_TIME
from mpathd.sim.links import SimLink
from mpathd.sim.vector_network import VectorNetwork

_WARM_UP = 2.0  # the least time that routers have before the run, as they do in the lab


class Routers(VectorNetwork[str]):
    """`numbers` gives the place in `links` of each node's tag.

    `detections` has the scenario's links that work, and from when the nodes know it.
    """

    def __init__(
        self,
        links: Sequence[SimLink],
        numbers: Mapping[tuple[str, int], int],
        gains: Gains,
        detections: Sequence[tuple[float, Sequence[bool]]],
    ) -> None:
        super().__init__(dict.fromkeys(node for node, _ in numbers), gains)
        self._links, self._numbers = links, numbers
        self.changed: set[tuple[str, str]] = set()  # node and destination; the reader clears it
        self._tags: dict[str, dict[int, SimLink]] = {node: {} for node in self.routers}  # those up
        tags = {(links[n].direction.link, node): tag for (node, tag), n in numbers.items()}
        self._far_tags = [tags[x.direction.link, x.direction.target] for x in links]
        self._every = max(round(gains.period / TICK), 1)
        self._detections = deque(detections)
        self._detect(self._detections.popleft()[1])
        ticks = math.ceil((_WARM_UP + sum([link.delay for link in links])) / TICK)
        self._epoch = ticks * TICK  # the routers' clock at the start of the run
        for tick in range(ticks):
            self.run_until(tick * TICK)
            self._tick(tick)

    def links(self, flow: Flow) -> Sequence[int]:
        return range(len(self._links))

    def advance(self, tick: int, now: float) -> None:
        self.run_until(self._epoch + now)
        while self._detections and self._detections[0][0] <= now + 1e-9:
            self._detect(self._detections.popleft()[1])
        self._tick(tick)

    def next_hops(self, node: str, to: str) -> list[NextHop]:
        return self.routers[node].next_hops(to)

    def price(self, flow: Flow) -> float:
        return self.routers[flow.source].price(flow.to) or 0.0

    def capacity(self, flow: Flow) -> float:
        """Of the flow's pseudo-path; 0 without a route."""
        if self.routers[flow.source].price(flow.to) is None:
            return 0.0
        return sum([link.capacity for link in self._tags[flow.source].values()])

    def _detect(self, up: Sequence[bool]) -> None:
        for (node, tag), number in self._numbers.items():
            link, known = self._links[number], self._tags[node]
            if up[link.direction.link] and tag not in known:
                known[tag] = link
                self.set_link(node, tag, True)
            elif not up[link.direction.link] and tag in known:
                del known[tag]
                self.set_link(node, tag, False)
        for node in self.routers:
            self.serve(node)

    def _tick(self, tick: int) -> None:
        """Serve every router, so that none needs a timer."""
        for node, router in self.routers.items():
            if tick % self._every == 0:
                prices = {tag: link.agents[0].prices[0] for tag, link in self._tags[node].items()}
                router.step(self.now, prices)
            self.serve(node)

    def install(self, node: str, destinations: set[str]) -> None:
        self.changed.update([(node, destination) for destination in destinations])

    def transmit(self, node: str, tag: int, text: str) -> None:
        number = self._numbers[node, tag]
        if (link := self._links[number]).up:
            arrives = self.now + link.delay + HOP_TIME / 2
            self.schedule(arrives, self._arrive, number, text)

    def _arrive(self, number: int, text: str) -> None:
        link, tag = self._links[number], self._far_tags[number]
        if link.up and tag in self._tags[node := link.direction.target]:
            self.receive(node, tag, text)
            self.serve(node)
