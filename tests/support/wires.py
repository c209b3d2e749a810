"""Engines joined by wires in memory, in virtual time."""

import heapq
import itertools
import random
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from ipaddress import ip_network

from mpathd.engine.wrapper import Pace, VirtualEngine
from mpathd.wire.names import name_id

COOKIE = 0x0123456789ABCDEF
LAW = name_id("law")
PLAIN = bytes(10)  # the virtio header of a packet that needs no work
OVERHEAD = 60  # outer IPv4 and UDP, and the header of a path of up to 8 hops
EVERYWHERE = ip_network("0.0.0.0/0"), ip_network("::/0")
_UDP = struct.Struct("!BBHIBBH4s4sHHHHQ")


def numbered(number, size=1400, port=9, tos=0):
    """A UDP packet whose every payload byte depends on its number. Scapy is too slow for bulk."""
    addresses = bytes([10, 0, 0, 1]), bytes([10, 0, 0, 2])
    head = _UDP.pack(0x45, tos, size, 0, 64, 17, 0, *addresses, 9, port, size - 20, 0, number)
    return (head + number.to_bytes(4) * (size // 4))[:size]


def number_of(packet):
    return int.from_bytes(packet[28:36])


@dataclass
class Wire:
    """One direction. Any field may be changed while the network runs."""

    to: tuple[str, int]
    delay: float
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0  # the chance that a datagram takes up to `jitter` longer
    jitter: float = 0.005
    cut: bool = False
    mtu: int = 65535  # of outer IPv4 packets
    sent: list = field(default_factory=list)  # (time, datagram), before any fault
    classes: list = field(default_factory=list)  # (type, outer traffic class), as sent
    remark: object = lambda datagram, traffic_class: traffic_class
    passed: list = field(default_factory=list)  # the datagrams that were not lost

    def delays(self, datagram, chance):
        """One for each copy that arrives."""
        if self.cut or len(datagram) + 28 > self.mtu or chance() < self.loss:
            return []
        self.passed.append(datagram)
        return [
            self.delay + (self.jitter * chance() if chance() < self.reordering else 0)
            for _ in range(1 + (chance() < self.duplication))
        ]

    def of_type(self, kind):
        return [datagram for _, datagram in self.sent if datagram[0] & 15 == kind]


class Network:
    """`net["a"]` is an engine, made on first use. A node's tags count up from 1."""

    def __init__(self, seed=1, **offloads):
        self.now = 0.0
        self.engines = {}
        self.wires = {}  # by (sender, receiver)
        self.tun = defaultdict(list)  # (time, frame)
        self.control = defaultdict(list)  # (tag, message)
        self._offloads = offloads
        self._random = random.Random(seed)
        self._ports = {}
        self._tags = defaultdict(lambda: itertools.count(1))
        self._due = {}
        self._arrivals = []
        self._order = itertools.count()

    def __getitem__(self, name):
        if name not in self.engines:
            self.engines[name] = VirtualEngine(name, self._random.getrandbits(64), **self._offloads)
            self._advance(name)
        return self.engines[name]

    def join(self, a, b, wire_delay=0.001, **settings):
        """The settings are for the link from a to b; the way back is unshaped."""
        ends = (a, next(self._tags[a])), (b, next(self._tags[b]))
        for near, far, chosen in (*ends, settings), (*ends[::-1], {}):
            self[near[0]].set_link(near[1], **chosen)
            self[near[0]].set_cookie(near[1], COOKIE)
            self._ports[near] = self.wires[near[0], far[0]] = Wire(far, wire_delay)

    def tag(self, a, b):
        return self.wires[b, a].to[1]

    def link(self, a, b):
        return next(link for link in self[a].links() if link.tag == self.tag(a, b))

    def flow(self, routes, rates, *, mass=1.0, lag=0.0, sticky=False, law=LAW, mtu=0):
        """Send all that the routes' first node is offered along them. A route is node names."""
        engine, egress = self[routes[0][0]], name_id(routes[0][-1])
        engine.set_routes([(prefix, egress) for prefix in EVERYWHERE])
        flow = engine.open_flow(0, egress)
        paths = [[self.tag(*pair) for pair in itertools.pairwise(route)] for route in routes]
        engine.set_paths(flow, paths, law=law, sticky=sticky, mtu=mtu)
        engine.set_paces([Pace(flow, rates, [mass] * len(rates), 0.02, lag)])
        return flow

    def feed(self, at, name, *item):
        heapq.heappush(self._arrivals, (round(at, 9), next(self._order), name, *item))

    def offer(self, name, rate, seconds, *, size=1400, first=0, **fields):
        """Schedule numbered packets at `rate` outer bit/s from now, and return them."""
        gap = (size + OVERHEAD) * 8 / rate
        packets = [numbered(first + i, size, **fields) for i in range(round(seconds / gap))]
        for i, packet in enumerate(packets):
            # Batches keep the number of steps down at high rates.
            self.feed(self.now + round(i * gap, 4), name, "tun", 0, PLAIN + packet)
        return packets

    def delivered(self, name):
        return [frame[10:] for _, frame in self.tun[name]]

    def drops(self, name):
        return {reason: count for reason, count in self[name].drops().items() if count}

    def run(self, seconds):
        end = round(self.now + seconds, 9)
        self._advance_all()  # the caller may have set timers
        while True:
            soonest = min(self._due.values())
            if self._arrivals:
                soonest = min(soonest, self._arrivals[0][0])
            if soonest > end:
                break
            self.now = max(self.now, soonest)
            fed = set()
            while self._arrivals and self._arrivals[0][0] <= self.now:
                _, _, name, *item = heapq.heappop(self._arrivals)
                if name not in fed:
                    self._advance(name)
                    fed.add(name)
                self.engines[name].feed(*item)
            for name, due in self._due.items():
                if name in fed or due <= self.now:
                    self._advance(name)
        self.now = end
        self._advance_all()

    def _advance_all(self):
        for name in self.engines:
            self._advance(name)

    def _advance(self, name):
        outputs, self._due[name] = self.engines[name].advance(self.now)
        for kind, tag, data, traffic_class in outputs:
            if kind == "link":
                wire = self._ports[name, tag]
                wire.sent.append((self.now, data))
                wire.classes.append((data[0] & 15, traffic_class))
                arriving = wire.remark(data, traffic_class)
                for delay in wire.delays(data, self._random.random):
                    self.feed(self.now + delay, wire.to[0], "link", wire.to[1], data, arriving)
            elif kind == "tun":
                self.tun[name].append((self.now, data))
            elif kind == "control":
                self.control[name].append((tag, data))


def chain(names="ab", offloads=None, **settings):
    """Nodes in a line, with every link up."""
    net = Network(**offloads or {})
    for pair in itertools.pairwise(names):
        net.join(*pair, **settings)
    net.run(0.2)
    return net


def fan(delays, seed=1):
    """Routes from a to z, each through its own node and with its own one-way delay."""
    net = Network(seed)
    routes = [["a", f"m{i}", "z"] for i in range(len(delays))]
    for (_, middle, _), delay in zip(routes, delays, strict=True):
        net.join("a", middle, delay / 2)
        net.join(middle, "z", delay / 2)
    net.run(0.4)
    return net, routes
