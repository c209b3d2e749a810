"""A real `Node` and a real engine, on a host that has no kernel."""

import asyncio
import errno
import itertools
import math
import os
from collections import deque
from ipaddress import ip_address
from random import Random
from types import SimpleNamespace

import tomli_w
from virtual_loop import NS, START, Loop

from mpathd.daemon.api import views
from mpathd.daemon.faults import Faults
from mpathd.daemon.host.placement import place
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.node import Node
from mpathd.daemon.settings import load_settings
from mpathd.engine.samples import ORIGIN
from mpathd.engine.wrapper import HANDSHAKE_TAG, VirtualEngine

VNET = bytes(10)  # the virtio header of a packet that needs no work


def _mapped(address):
    return address.packed if address.version == 6 else bytes(10) + b"\xff\xff" + address.packed


class _Socket:
    def __init__(self, port, number, local, remote):
        """`local` and `remote` are each an address and a port."""
        self._port, self._number, self.local, self.remote = port, number, local, remote
        self.inbox = deque()
        self.tag = None  # of the link for which the engine reads it

    def fileno(self):
        return self._number

    def getsockname(self):
        return str(self.local[0]), self.local[1]

    def send(self, data, traffic_class=0):
        self._port.host.transmit(self.local, self.remote, data, traffic_class)

    def recv(self, size):
        return self.inbox.popleft()[:size]

    def close(self):
        if self._port.connected.get((self.local, self.remote)) is self:
            del self._port.connected[self.local, self.remote]


class _Port:
    """As `UdpPort`."""

    mark, catch_alls = 0, ()

    def __init__(self, host, port):
        self.host, self.port = host, port
        self.connected = {}
        self._numbers = itertools.count(40000)  # serve as descriptors and as spare ports

    def connect(self, local, remote, port, device=None, spare=False):
        number = next(self._numbers)
        ends = (self.host.source(local, remote), number if spare else self.port), (remote, port)
        self.connected[ends] = _Socket(self, number, *ends)
        return self.connected[ends]

    def send(self, data, local, remote, port, device):
        self.host.transmit((self.host.source(local, remote), self.port), (remote, port), data)

    def set_mark(self, mark):
        pass

    def reaches(self, remote, device):
        return True

    def is_own(self, address):
        return any(end.address == address for end in self.host.ends)


class _Kernel:
    """As `Kernel`, on a host with no routes of its own; and as `ExitRoutes`, with no exit."""

    failure = None

    async def configure(self, addresses, mtu):
        pass

    async def set_routes(self, wanted):
        return place(wanted, [])

    async def clear(self):
        pass

    async def find_leftovers(self):
        return {}


class _Channel:
    """As `Channel`."""

    drops = 0
    engine_end = SimpleNamespace(fileno=lambda: -1)

    def __init__(self, engine):
        self.inbox = asyncio.Queue()
        self.send = lambda tag, message: engine.feed("control", tag, message)
        self.transmit = asyncio.Event().wait

    async def receive(self, handle):
        while True:
            handle(*await self.inbox.get())


class _Engine(VirtualEngine):
    def __init__(self, name, seed, port):
        super().__init__(name, seed)
        self.sockets = {}  # by tag
        self._port = port

    def start(self, *descriptors, **offloads):
        pass

    def set_socket(self, tag, descriptor, offloads=True):
        super().set_socket(tag, None)
        self._release(tag)
        for udp in self._port.connected.values():
            if udp.fileno() == descriptor:
                self.sockets[tag], udp.tag = udp, tag

    def remove_link(self, tag):
        super().remove_link(tag)
        self._release(tag)

    def _release(self, tag):
        if tag in self.sockets:
            self.sockets.pop(tag).tag = None


class Host:
    """`settings` is its node file. `node` is the running `Node`, or None."""

    def __init__(self, net, name, address):
        self.net, self.name, self.address = net, name, ip_address(address)
        self.file = net.folder / f"{name}.toml"
        self.settings = {
            **{"name": name, "key_file": "mesh.key", "state_dir": str(net.folder)},
            **{"addresses": [f"{address}/32"], "link": []},
        }
        self.ends = []  # of its cables
        self.listeners = {}  # by inner UDP port: called with each packet
        self.others = []  # the rest of what left the TUN, such as ICMP errors
        self.drift = 0.0  # of its clock; set it before the start
        self.faults = Faults()
        self.node, self.due = None, math.inf
        self._random = Random(f"{net.seed} {name}")

    def clock(self):
        return START + (self.net.now - START) * (1 + self.drift)

    def write(self, **changes):
        """Change the node file."""
        self.settings |= changes
        self.file.write_text(tomli_w.dumps(self.settings))

    def start(self, **changes):
        self.write(**changes)
        settings = load_settings(self.file)
        self._port, self._kernel = _Port(self, settings.config.port), _Kernel()
        self._engine = _Engine(self.name, self._random.getrandbits(64), self._port)
        self._channel = _Channel(self._engine)
        self._loop, self._loop_due = Loop(self.clock), 0
        self._loop.set_exception_handler(self._stray)
        self._inbox, self._paused_until, self._loop_paused_until = [], 0, 0
        resources = Resources(
            self._port,
            SimpleNamespace(name=settings.config.interface, fd=-1, tso=False, uso=False),
            self._kernel,
            self._kernel,
            self._random,
            resolve_later=self._resolve_later,
            sysctl_warnings=lambda interface, config: [],
            find_leftovers=self._kernel.find_leftovers,
        )

        async def start():
            self.node = Node(settings, self._engine, self._channel, resources, self.faults)
            await self.node.start()
            jobs = self.node.jobs().items()
            self._jobs = [asyncio.create_task(self.faults.supervise(*job)) for job in jobs]

        self._complete(start())

    def kill(self):
        """End the node without a word to its peers."""
        for task in asyncio.all_tasks(self._loop):
            task.cancel()
        self._loop.turn()
        self._loop.close()
        self._engine.close()
        self.node = None

    def pause(self, seconds, engine=True):
        """As SIGSTOP does: what arrives meanwhile waits. Without `engine`, only Python stops."""
        self._loop_paused_until = self.net.ns + round(seconds * NS)
        if engine:
            self._paused_until = self._loop_paused_until

    def set(self, **edits):
        """As `mpathd set`. Returns what changed."""
        return self._complete(self.node.edit({key: str(value) for key, value in edits.items()}))

    def reload(self, **changes):
        self.write(**changes)
        return self._complete(self.node.reload())

    def ask(self, query):
        """As the control socket answers "status"; or the rows of "links", "paths" and the like."""

        async def view():
            return views.QUERIES[query](self.node)

        answer = self._complete(view())
        return answer.get(query, answer)

    def link(self, name):
        return next(link for link in self.ask("links") if link["name"] == name)

    def drops(self):
        return {reason: count for reason, count in self.ask("status")["drops"].items() if count}

    def kernel_changed(self):
        self._loop.call_soon(self._kernel.on_change)
        self._wake_loop()

    def send(self, packet):
        """An IP packet into the TUN."""
        self._take("tun", 0, VNET + packet)

    def source(self, local, remote):
        for end in self.ends:
            if local in (None, end.address) and end.far.address == remote:
                return end.address
        # Any other address lies beyond a default route, and never answers.
        for end in self.ends:
            if local in (None, end.address) and end.address.version == remote.version:
                return end.address
        raise OSError(errno.ENETUNREACH, os.strerror(errno.ENETUNREACH))

    def transmit(self, local, remote, data, traffic_class=0):
        for end in self.ends:
            if end.address == local[0] and end.far.address == remote[0]:
                return end.send(local[1], remote[1], data, traffic_class)

    def receive(self, local, remote, data, traffic_class=0):
        """A datagram from the underlay. `local` and `remote` are each an address and a port."""
        if not self.node:
            return
        udp = self._port.connected.get((local, remote))
        if udp and udp.tag is None:
            udp.inbox.append(data)
            self._loop.set_readable(udp.fileno())
            self._wake_loop()
        elif udp or local[1] == self._port.port:
            origin = ORIGIN.pack(_mapped(remote[0]), _mapped(local[0]), remote[1])
            self._take("link", udp.tag if udp else HANDSHAKE_TAG, data, traffic_class, origin)

    def _take(self, *item):
        if self.node:
            self._inbox.append(item)
            self.net.wake(self, self.net.ns)

    def step(self):
        if not self.node:
            return
        net = self.net
        if net.ns < self._paused_until:
            return net.wake(self, self._paused_until)
        wait = self._run_engine()
        if self._inbox:
            inbox, self._inbox = self._inbox, []
            for item in inbox:
                self._engine.feed(*item)
            wait = self._run_engine()
        while (loop_due := max(self._loop_due, self._loop_paused_until)) <= net.ns:
            self._loop_due = net.ns + self._loop.turn()
            wait = self._run_engine()
        net.wake(self, min(loop_due, net.ns + wait))

    def _run_engine(self):
        """Returns the ns until its next timer."""
        now = self.clock()
        outputs, due = self._engine.advance(now)
        for kind, tag, data, traffic_class in outputs:
            if kind == "link":
                if udp := self._engine.sockets.get(tag):
                    udp.send(data, traffic_class)
            elif kind == "tun":
                port = int.from_bytes(data[32:34]) if data[19] == 17 else None
                self.listeners.get(port, self.others.append)(data[10:])
            elif kind == "control":
                self._channel.inbox.put_nowait((tag, data))
                self._loop_due = 0
            else:
                os.eventfd_write(self._engine.news, 1)
                self._loop.set_readable(self._engine.news)
                self._loop_due = 0
        return max(math.ceil((due - now) * NS), 1)

    def _wake_loop(self):
        self._loop_due = 0
        self.net.wake(self, self.net.ns)

    def _complete(self, coroutine):
        self._run_engine()
        task = self._loop.create_task(coroutine)
        self._loop.turn()
        self._wake_loop()
        return task.result()

    def _resolve_later(self, lookup, take):
        found = [ip_address(text) for text in self.net.names.get(lookup.name, ())]
        self._loop.call_later(0.02, take, found or "Name or service not known")

    def _stray(self, loop, context):
        self.faults.record("job", context["message"], context.get("exception"))
