"""Whole meshes in memory and in virtual time, with a stand-in for the engine's liveness."""

import heapq
import itertools
import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass

from mpathd.routing.mesh import Changed, Cookie, Mesh, Message, Transmit

KEY = b"k" * 32
DETECTION = 0.02  # how long the engine takes to reach a verdict


@dataclass
class Wire:
    ends: tuple  # two of (node, tag)
    delay: float = 0.001
    capacity: float = 1e8
    cut: bool = False


class Network:
    def __init__(self, pairs, *, seed=1, loss=0.0, duplication=0.0, jitter=0.0, keys=None):
        self.random = random.Random(seed)
        self.loss, self.duplication, self.jitter = loss, duplication, jitter
        self.now = 0.0
        self.meshes, self.cookies, self.wire_at = {}, {}, {}
        self.wires = []
        self.ports = defaultdict(list)  # node -> the peer at each tag
        self.events = defaultdict(list)  # node -> its Message and Changed events
        self.log = None  # set to a list to record (receiving end, datagram)
        self.sent = 0
        self.polls = Counter()
        self._waiting = set()
        self._queue, self._order, self._timers = [], itertools.count(), {}
        for a, b in pairs:
            self.connect(a, b)
        for node in list(self.ports):
            self.start(node, keys=(keys or {}).get(node, [KEY]))

    def connect(self, a, b):
        wire = Wire(((a, len(self.ports[a])), (b, len(self.ports[b]))))
        self.wires.append(wire)
        for (node, tag), peer in zip(wire.ends, (b, a), strict=True):
            self.ports[node].append(peer)
            self.wire_at[node, tag] = wire

    def start(self, node, *, keys=(KEY,), name=None, prefixes=(), notes=None):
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

    def announce(self, node, prefixes=(), notes=None):
        self.meshes[node].announce(
            self.now,
            prefixes=list(prefixes),
            controller="pool",
            mode="path",
            notes=notes or {},
        )
        self.service(node)

    def cut(self, index, cut=True):
        self.wires[index].cut = cut
        self.at(DETECTION, self.judge, self.wires[index])

    def judge(self, wire):
        one, other = (self.cookies[end] for end in wire.ends)
        up = not wire.cut and one == other != 0
        for node, tag in wire.ends:
            self.meshes[node].set_link(tag, self.now, up=up, capacity=wire.capacity, mtu=1500)
            self._service_soon(node)

    def deliver(self, end, data):
        self.meshes[end[0]].receive(end[1], data, self.now)
        self._service_soon(end[0])

    def _service_soon(self, node):
        """Once per instant, as a daemon does after reading a batch."""
        if node not in self._waiting:
            self._waiting.add(node)
            self.at(0, self.service, node)

    def service(self, node):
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

    def at(self, delay, action, *arguments):
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action, arguments))

    def run(self, duration):
        end = self.now + duration
        while self._queue and self._queue[0][0] <= end:
            when, _, action, arguments = heapq.heappop(self._queue)
            self.now = max(self.now, when)
            action(*arguments)
        self.now = end
        return self

    def truth(self, node):
        """The (source, target, tag) of every uncut link that `node` can reach."""
        edges, queue = set(), [node]
        for here in queue:
            for tag, peer in enumerate(self.ports[here]):
                if not self.wire_at[here, tag].cut:
                    edges.add((here, peer, tag))
                    if peer not in queue:
                        queue.append(peer)
        return edges

    def view(self, node):
        return {edge[:3] for edge in self.meshes[node].graph().edges}

    def converged(self):
        return all(self.view(node) == self.truth(node) for node in self.meshes)

    def _wake(self, node, deadline):
        if self._timers.get(node) == deadline:
            del self._timers[node]
            self.polls[node] += 1
            self.service(node)

    def _carry(self, source, data):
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


def ring(size, chords=0, seed=1):
    names = [f"n{index}" for index in range(size)]
    chooser = random.Random(seed)
    pairs = [(names[index - 1], names[index]) for index in range(size)]
    return pairs + [tuple(chooser.sample(names, 2)) for _ in range(chords)]
