"""Whole meshes in memory and in virtual time, with a stand-in for the engine's liveness."""

import heapq
import itertools
import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from mpathd.routing.mesh import JSON, Changed, Cookie, Mesh, Message, Transmit

KEY = b"k" * 32
DETECTION = 0.02  # how long the engine takes to reach a verdict

End = tuple[str, int]  # node and tag
Notes = dict[str, JSON]


@dataclass
class Wire:
    ends: tuple[End, End]
    delay: float = 0.001
    capacity: float = 1e8
    cut: bool = False


class Network:
    def __init__(
        self,
        pairs: Iterable[tuple[str, str]],
        *,
        seed: int = 1,
        loss: float = 0.0,
        duplication: float = 0.0,
        jitter: float = 0.0,
        keys: Mapping[str, Sequence[bytes]] | None = None,
    ) -> None:
        self.random = random.Random(seed)
        self.loss, self.duplication, self.jitter = loss, duplication, jitter
        self.now = 0.0
        self.meshes: dict[str, Mesh] = {}
        self.cookies: dict[End, int] = {}
        self.wire_at: dict[End, Wire] = {}
        self.wires: list[Wire] = []
        self.ports: dict[str, list[str]] = defaultdict(list)  # the peer at each tag
        self.events: dict[str, list[Message | Changed]] = defaultdict(list)
        self.log: list[tuple[End, bytes]] | None = None  # a list records what each end is sent
        self.sent = 0
        self.polls: Counter[str] = Counter()
        self._waiting: set[str] = set()
        self._paused_until: dict[str, float] = defaultdict(float)
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._timers: dict[str, float] = {}
        for a, b in pairs:
            self.connect(a, b)
        for node in list(self.ports):
            self.start(node, keys=(keys or {}).get(node, [KEY]))

    def connect(self, a: str, b: str) -> None:
        wire = Wire(((a, len(self.ports[a])), (b, len(self.ports[b]))))
        self.wires.append(wire)
        for (node, tag), peer in zip(wire.ends, (b, a), strict=True):
            self.ports[node].append(peer)
            self.wire_at[node, tag] = wire

    def start(
        self,
        node: str,
        *,
        keys: Sequence[bytes] = (KEY,),
        name: str | None = None,
        prefixes: Iterable[str] = (),
        notes: Notes | None = None,
    ) -> None:
        """Start or restart a node, with nothing remembered."""
        mesh = self.meshes[node] = Mesh(name or node, list(keys), random=self.random.randbytes)
        mesh.announce(
            self.now,
            prefixes=list(prefixes),
            controller="pool",
            mode="path",
            notes=notes or {},
        )
        for tag, peer in enumerate(self.ports[node]):
            mesh.add_link(tag, peer, self.now)
            self.cookies[node, tag] = 0
            self.at(DETECTION, self.judge, self.wire_at[node, tag])
        self.service(node)

    def announce(self, node: str, prefixes: Iterable[str] = (), notes: Notes | None = None) -> None:
        self.meshes[node].announce(
            self.now,
            prefixes=list(prefixes),
            controller="pool",
            mode="path",
            notes=notes or {},
        )
        self.service(node)

    def cut(self, index: int, cut: bool = True) -> None:
        self.wires[index].cut = cut
        self.at(DETECTION, self.judge, self.wires[index])

    def pause(self, node: str, duration: float) -> None:
        """Its timers and its datagrams wait, while its engine keeps the links up."""
        self._paused_until[node] = self.now + duration

    def _postponed(self, node: str, action: Callable[..., None], *arguments: Any) -> bool:
        if paused := self._paused_until[node] > self.now:
            entry = self._paused_until[node], next(self._order), action, arguments
            heapq.heappush(self._queue, entry)
        return paused

    def judge(self, wire: Wire) -> None:
        one, other = (self.cookies[end] for end in wire.ends)
        up = not wire.cut and one == other != 0
        for node, tag in wire.ends:
            self.meshes[node].set_link(tag, self.now, up=up, capacity=wire.capacity, mtu=1500)
            self._service_soon(node)

    def deliver(self, end: End, data: bytes) -> None:
        if self._postponed(end[0], self.deliver, end, data):
            return
        self.meshes[end[0]].receive(end[1], data, self.now)
        self._service_soon(end[0])

    def _service_soon(self, node: str) -> None:
        """Once per instant, as a daemon does after reading a batch."""
        if node not in self._waiting:
            self._waiting.add(node)
            self.at(0, self.service, node)

    def service(self, node: str) -> None:
        if self._postponed(node, self.service, node):
            return
        self._waiting.discard(node)
        mesh = self.meshes[node]
        deadline = mesh.poll(self.now)
        if deadline < self._timers.get(node, math.inf):
            self._timers[node] = deadline
            heapq.heappush(self._queue, (deadline, next(self._order), self._wake, (node, deadline)))
        for event in mesh.drain():
            match event:
                case Transmit(tag, data):
                    self._carry((node, tag), data)
                case Cookie(tag, cookie):
                    self.cookies[node, tag] = cookie
                    self.at(DETECTION, self.judge, self.wire_at[node, tag])
                case Message() | Changed():
                    self.events[node].append(event)

    def at(self, delay: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action, arguments))

    def run(self, duration: float) -> Self:
        end = self.now + duration
        while self._queue and self._queue[0][0] <= end:
            when, _, action, arguments = heapq.heappop(self._queue)
            self.now = max(self.now, when)
            action(*arguments)
        self.now = end
        return self

    def truth(self, node: str) -> set[tuple[str, str, int]]:
        """The (source, target, tag) of every uncut link that `node` can reach."""
        edges, queue, seen = set(), [node], {node}
        for here in queue:
            for tag, peer in enumerate(self.ports[here]):
                if not self.wire_at[here, tag].cut:
                    edges.add((here, peer, tag))
                    if peer not in seen:
                        seen.add(peer)
                        queue.append(peer)
        return edges

    def view(self, node: str) -> set[tuple[str, str, int]]:
        return {edge[:3] for edge in self.meshes[node].graph().edges}

    def converged(self) -> bool:
        return all(self.view(node) == self.truth(node) for node in self.meshes)

    def agreed(self) -> bool:
        """As `converged` for a connected mesh, without building a graph at every node.

        A graph follows from the records alone, so if all hold the same, one view stands for all.
        """
        first, *others = (mesh._state.database.records for mesh in self.meshes.values())
        node = next(iter(self.meshes))
        return all(records == first for records in others) and self.view(node) == self.truth(node)

    def _wake(self, node: str, deadline: float) -> None:
        if self._timers.get(node) == deadline:
            del self._timers[node]
            self.polls[node] += 1
            self.service(node)

    def _carry(self, source: End, data: bytes) -> None:
        wire = self.wire_at[source]
        target = wire.ends[wire.ends[0] == source]
        self.sent += 1
        if self.log is not None:
            self.log.append((target, data))
        if wire.cut or self.random.random() < self.loss:
            return
        for _ in range(1 + (self.random.random() < self.duplication)):
            self.at(
                wire.delay + self.jitter * self.random.random(),
                self.deliver,
                target,
                data,
            )


def ring(size: int, chords: int = 0, seed: int = 1) -> list[tuple[str, str]]:
    names = [f"n{index}" for index in range(size)]
    chooser = random.Random(seed)
    pairs = [(names[index - 1], names[index]) for index in range(size)]
    return pairs + [(a, b) for a, b in (chooser.sample(names, 2) for _ in range(chords))]
