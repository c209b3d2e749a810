"""The daemon's routers at every simulated node, and their announcements on the links."""

from collections.abc import Mapping, Sequence

from mpathd.routing.vector.router import Gains
from mpathd.sim.ingress import HOP_TIME
from mpathd.sim.links import SimLink
from mpathd.sim.vector_network import VectorNetwork


class Routers(VectorNetwork[str]):
    """`numbers` gives the place in `links` of each node's tag."""

    def __init__(
        self, links: Sequence[SimLink], numbers: Mapping[tuple[str, int], int], gains: Gains
    ) -> None:
        super().__init__(dict.fromkeys(node for node, _ in numbers), gains)
        self._links, self._numbers = links, numbers
        self.changed: set[tuple[str, str]] = set()  # node and destination; the reader clears it
        self._tags: dict[str, dict[int, SimLink]] = {node: {} for node in self.routers}  # those up
        tags = {(links[n].direction.link, node): tag for (node, tag), n in numbers.items()}
        self._far_tags = [tags[x.direction.link, x.direction.target] for x in links]

    def detect(self, up: Sequence[bool]) -> None:
        """The nodes learn which of the scenario's links work."""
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

    def capacity(self, node: str) -> float:
        return sum([link.capacity for link in self._tags[node].values()])

    def tick(self, stepping: bool) -> None:
        """Serve every router, so that none needs a timer."""
        for node, router in self.routers.items():
            if stepping:
                prices = {tag: link.agents[0].prices[0] for tag, link in self._tags[node].items()}
                router.step(self.now, prices)
            self.serve(node)

    def install(self, node: str, destinations: set[str]) -> None:
        self.changed.update([(node, destination) for destination in destinations])

    def transmit(self, node: str, tag: int, text: str) -> None:
        number = self._numbers[node, tag]
        if (link := self._links[number]).up:
            arrives = self.now + link.delay + HOP_TIME / 2
            self.schedule(arrives, link.direction.target, self._arrive, number, text)

    def _arrive(self, number: int, text: str) -> None:
        link, tag = self._links[number], self._far_tags[number]
        if link.up and tag in self._tags[node := link.direction.target]:
            self.receive(node, tag, text)
            self.serve(node)
