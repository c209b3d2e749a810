"""Whole nodes, joined by the emulator's links, in virtual time. One seed gives one history.

net.join("a", "b", {"rate": "20Mbit", "delay": "10ms"})   # `net` is a fixture
net.start()
stream = Stream(net["a"], net["b"], 10e6)
net.run(2)
"""

import hashlib
import math
import struct
from ipaddress import ip_address
from random import Random

from virtual_host import Host
from virtual_loop import Scheduler

from mpathd.config.files import validate
from mpathd.config.underlay import Underlay
from mpathd.lab.emulator._emulator import Way
from mpathd.lab.emulator.control import Counters, way_arguments

# In place of the outer IP and UDP headers, and as long: both ports, and the traffic class.
_OUTER = {4: struct.Struct("HHB23x"), 6: struct.Struct("HHB43x")}
_BATCH = 100_000  # ns for which a receiver lets packets gather, as interrupt moderation does


class End:
    """A host's end of a cable, and the way from it to the far end."""

    def __init__(self, host, address, seed):
        self.host, self.address, self.due = host, ip_address(address), math.inf
        self.cut = False
        self.drops = None  # says, of (source port, destination port, datagram), whether it is lost
        self.sent = None  # make it a list, to get (time, datagram) of all that the host sends
        self.bystanders = {}  # by destination port: takes the datagrams in place of the far host
        self._net, self._seed = host.net, seed
        self._ways = []  # the last takes the packets, and the others still deliver theirs
        host.ends.append(self)

    def set(self, conditions):
        self._seed += "'"
        self._ways.append(Way(**way_arguments(conditions, self._seed)))
        self._ways[-1].begin(self._net.ns)

    def set_rate(self, rate):
        """The queue stays, and so does its limit in bytes."""
        self._ways[-1].set_rate(self._net.ns, rate)
        self._net.wake(self, self._net.ns)

    def move(self, address):
        self.address = ip_address(address)
        self.host.kernel_changed()

    def counters(self):
        """Since its conditions were last set."""
        return Counters(*self._ways[-1].counters(self._net.ns))

    def send(self, source, destination, datagram, traffic_class=0):
        net = self._net
        if net.digest:
            net.digest.update(net.ns.to_bytes(8) + datagram)
        if self.sent is not None:
            self.sent.append((net.now, datagram))
        if self.cut or (self.drops and self.drops(source, destination, datagram)):
            return
        way, outer = self._ways[-1], _OUTER[self.address.version]
        way.put(net.ns, outer.pack(source, destination, traffic_class) + datagram)
        if self.due == math.inf or len(self._ways) > 1:
            self._await(way)

    def step(self):
        far, outer = self.far, _OUTER[self.address.version]
        for way in self._ways:
            while packet := way.take(self._net.ns):
                source, destination, traffic_class = outer.unpack_from(packet)
                if bystander := self.bystanders.get(destination):
                    bystander(packet[outer.size :])
                elif not self.cut:
                    ends = (far.address, destination), (self.address, source)
                    far.host.receive(*ends, packet[outer.size :], traffic_class)
            self._await(way)
        if len(self._ways) > 1 and self._ways[0].due() is None:
            del self._ways[0]

    def _await(self, way):
        if (due := way.due()) is not None:
            self._net.wake(self, max(due, self._net.ns + _BATCH))


class Cable:
    """`there` leads from its first host, `back` from its second. Each has a [[link]] `table`."""

    def __init__(self, there, back, underlay):
        self.there, self.back, there.far, back.far = there, back, back, there
        self._underlay = {}
        self.change(**underlay)

    def change(self, **underlay):
        """Takes the keys of a scenario's `underlay`. Later packets find an empty queue."""
        self._underlay |= underlay
        ways = validate(Underlay, self._underlay, "underlay").ways()
        self.there.set(ways[0])
        self.back.set(ways[1])

    def cut(self, cut=True):
        self.there.cut = self.back.cut = cut

    def mend(self):
        self.cut(False)


class Network(Scheduler):
    """`net["a"]` is a host, made on first use. The nth has the overlay address 10.200.0.n."""

    def __init__(self, folder, seed=1):
        super().__init__()
        self.folder, self.seed = folder, seed
        self.hosts, self.cables = {}, []
        self.names = {}  # the addresses of each host name
        self.digest = None  # of every datagram and its time, after `record`
        self.write_keys(0)

    def __getitem__(self, name):
        if name not in self.hosts:
            self.hosts[name] = Host(self, name, f"10.200.0.{len(self.hosts) + 1}")
        return self.hosts[name]

    def __enter__(self):
        return self

    def __exit__(self, error, *details):
        for host in self.hosts.values():
            if host.node:
                host.kill()
        # A node survives its own bugs, which must not pass unnoticed for that.
        for host in self.hosts.values() if error is None else ():
            assert not any(host.faults.counts.values()), f"{host.name}: {host.faults.counts}"

    def write_keys(self, *numbers, file="mesh.key"):
        """A key file, in which equal numbers stand for equal keys."""
        (self.folder / file).touch(0o600)
        (self.folder / file).write_text("\n".join(Random(n).randbytes(32).hex() for n in numbers))

    def record(self):
        self.digest = hashlib.sha256()

    def join(self, a, b, underlay=(), *, ipv6=False, listen=False, **link):
        """A cable, and at each end a [[link]] with the keys in `link`. b only waits if `listen`."""
        number = len(self.cables) + 1
        stem = f"fd00:{number}::" if ipv6 else f"10.0.{number}."
        ends = [
            End(self[name], f"{stem}{side}", f"{self.seed} {number} {side}")
            for side, name in ((1, a), (2, b))
        ]
        self.cables.append(Cable(*ends, {"rate": "100Mbit", "delay": "1ms", **dict(underlay)}))
        for end in ends:
            end.table = {"peer": end.far.host.name, "remote": str(end.far.address), **link}
            end.host.settings["link"].append(end.table)
        if listen:
            ends[1].table["local"] = str(ends[1].address)
            del ends[1].table["remote"]
        return self.cables[-1]

    def start(self, wait=True, **settings):
        """Start every node, and unless told otherwise run until the mesh has `settled`."""
        for host in self.hosts.values():
            host.start(**settings)
        if wait:
            self.until(self.settled, step=0.1)

    def settled(self):
        """Whether every link is up, and every node has routes to all the others."""
        for host in self.hosts.values():
            status = host.ask("status")
            others = {route["node"] for route in host.ask("routes") if route["installed"]}
            if status["links_up"] < status["links_total"] or len(others) < len(self.hosts) - 1:
                return False
        return True
