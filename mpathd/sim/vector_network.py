"""Distance-vector routers that exchange their messages in memory, in virtual time."""

import heapq
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import count
from typing import Generic, TypeVar

from mpathd.routing.vector.router import Gains, Router

Node = TypeVar("Node", bound=Hashable)


class VectorNetwork(ABC, Generic[Node]):
    """The routers and the queue of events. A subclass supplies the links, in `transmit`."""

    def __init__(self, nodes: Iterable[Node], gains: Gains) -> None:
        self.routers = {node: Router(str(node), gains) for node in nodes}
        self.now = 0.0
        self.sent = 0
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    @abstractmethod
    def transmit(self, node: Node, tag: int, text: str) -> None:
        """Put a message on a link: schedule a call of `receive` for each copy that arrives."""

    def install(self, node: Node, destinations: set[str]) -> None:
        """Called with the destinations whose splits changed, before the messages leave."""

    def set_timer(self, node: Node, due: float) -> None:
        """Called with the time by which the node must be served again."""

    @property
    def idle(self) -> bool:
        return not self._events

    def schedule(self, time: float, action: Callable[..., object], *arguments: object) -> None:
        """Events of the same time happen in the order in which they were scheduled."""
        call: Callable[[], object] = partial(action, *arguments)
        heapq.heappush(self._events, (time, next(self._order), call))

    def run_until(self, end: float) -> None:
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end

    def set_link(self, node: Node, tag: int, up: bool) -> None:
        """One end notices that its link has come up or gone down."""
        router = self.routers[node]
        (router.link_up if up else router.link_down)(tag, self.now)

    def receive(self, node: Node, tag: int, text: str) -> None:
        self.routers[node].receive(tag, json.loads(text), self.now)

    def serve(self, node: Node) -> None:
        """Run a router's timers and send what it has to say. Due after anything that feeds it."""
        router = self.routers[node]
        self.set_timer(node, router.poll(self.now))
        messages, changed = router.drain()
        self.install(node, changed)
        self.sent += len(messages)
        for tag, body in messages:
            self.transmit(node, tag, json.dumps(body))
