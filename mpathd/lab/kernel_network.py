"""A scenario's network with no daemons, on which the kernel carries the flows.

The nodes are routers, and every link is emulated. Each flow has a sending and a receiving host of
its own, with an interface for each of its paths. So the addresses name the path, routers need only
host routes, and MPTCP's settings, which hold for a whole namespace, can differ between flows.

    sender ==== ingress ---- ... ---- egress ==== receiver
"""

import socket
from dataclasses import dataclass, field, replace
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path as File
from typing import Self

from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.experiment.contenders import MPTCP
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.timeline import (
    Direction,
    State,
    candidate_paths,
    conditions,
    mean_state,
    phases,
)
from mpathd.lab import mptcp, namespaces
from mpathd.lab.sources import Source
from mpathd.lab.traffic import open_flow
from mpathd.lab.transfers import Ends
from mpathd.lab.wiring import Wiring, interface
from mpathd.routing.paths import Path, path_key
from mpathd.wire.constants import INNER_MTU, MAX_PATHS

_FIRST_HOST = IPv4Address("10.64.0.0")


@dataclass
class AddressPair:
    """A pair of addresses, and the path that is routed between them."""

    device: str  # its interface at both hosts
    block: IPv4Address  # two networks of four addresses
    path: Path = ()
    usable: bool = False

    @property
    def sender(self) -> str:
        return str(self.block + 2)

    @property
    def receiver(self) -> str:
        return str(self.block + 6)


@dataclass
class Hosts:
    flow: Flow
    sender: str  # the namespaces' names
    receiver: str
    pairs: list[AddressPair] = field(default_factory=list)


def _assign(pairs: list[AddressPair], paths: list[Path]) -> list[Path]:
    """A working path for each pair, or none.

    Connections open on the first pair, so that has the best path. Each other pair keeps its own if
    it can, or takes one that is free, or else shares the best.
    """
    free = {path_key(path): path for path in paths[1:]}
    kept = [free.pop(path_key(pair.path), ()) if pair.path else () for pair in pairs[1:]]
    best, others = paths[0] if paths else (), iter(free.values())
    return [best, *(path or next(others, best) for path in kept)]


class KernelNetwork:
    """A context manager, which takes its process off the host's network as `Network` does."""

    def __init__(self, scenario: Scenario, controller: str) -> None:
        self.scenario, self.controller = scenario, controller
        self.layout = Layout(scenario)
        self.wiring = Wiring(self.layout, emulate_all=True)
        # No name in a scenario can hold a line break.
        self.hosts = [
            Hosts(f, f"{f.name}\nsender", f"{f.name}\nreceiver") for f in self.layout.flows
        ]
        self._means = mean_state(scenario).means

    def __enter__(self) -> Self:
        namespaces.require_tun()
        namespaces.isolate()
        try:
            self._build()
        except BaseException:
            self.wiring.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.wiring.close()

    def abort(self) -> None:
        """Nothing outlives the process."""

    def set_link(self, number: int, up: bool) -> None:
        self.wiring.set_link(number, up)

    def set_capacity(self, number: int, capacity: float) -> None:
        self.wiring.set_rate(number, capacity)

    def route(self, state: State) -> None:
        """Follow a change in the links at once, as a perfect routing protocol would."""
        found = self._paths(state)
        for hosts in self.hosts:
            for pair, path in zip(
                hosts.pairs, _assign(hosts.pairs, found[hosts.flow.name]), strict=True
            ):
                if path and (path != pair.path or not pair.usable):
                    pair.path = path
                    self._install(hosts, pair)
                pair.usable = bool(path)

    def open_sources(self) -> dict[str, Source | Ends]:
        return {
            hosts.flow.name: open_flow(
                self.layout,
                hosts.flow,
                partial(self._open_socket, hosts.sender),
                partial(self._open_socket, hosts.receiver),
                hosts.pairs[0].receiver,
            )
            for hosts in self.hosts
        }

    def received(self, hosts: Hosts) -> list[int]:
        """The bytes that have reached the receiver on each pair."""
        with self.wiring.namespaces[hosts.receiver].entered():
            lines = File("/proc/thread-self/net/dev").read_text().splitlines()[2:]
        counts = {
            name: int(size) for name, size, *_ in (x.replace(":", " ").split() for x in lines)
        }
        return [counts[pair.device] for pair in hosts.pairs]

    def fallbacks(self, hosts: Hosts) -> int:
        """How many of a flow's MPTCP connections became plain TCP. Both ends may count one."""
        counts = [0]
        for host in (hosts.sender, hosts.receiver) if self.controller == MPTCP else ():
            with self.wiring.namespaces[host].entered():
                counts.append(mptcp.fallbacks())
        return max(counts)

    def _open_socket(self, host: str, kind: socket.SocketKind) -> socket.socket:
        protocol = socket.IPPROTO_MPTCP if self.controller == MPTCP else 0
        with self.wiring.namespaces[host].entered():
            return socket.socket(socket.AF_INET, kind, protocol)

    def _paths(self, state: State) -> dict[str, list[Path]]:
        """A varying link is ranked by its mean over the run, as an operator would."""
        return candidate_paths(self.scenario, replace(state, means=self._means), self.layout.flows)

    def _ways(self, path: Path) -> list[Direction]:
        return [self.layout.directions[edge.source][edge.tag] for edge in path]

    def _build(self) -> None:
        self.wiring.build()
        for node in self.layout.directions:
            self._set(node, "ipv4/ip_forward", 1)
            # A route back changes a moment after the route there.
            for device in "all", "default":
                self._set(node, f"ipv4/conf/{device}/rp_filter", 0)
        whole = replace(phases(self.scenario)[0].state, up=(True,) * len(self.scenario.links))
        found = self._paths(whole)
        for number, hosts in enumerate(self.hosts):
            paths = found[hosts.flow.name]
            self._add_hosts(number, hosts, paths if self.controller == MPTCP else paths[:1])
        self.route(whole)

    def _add_hosts(self, number: int, hosts: Hosts, paths: list[Path]) -> None:
        for host in hosts.sender, hosts.receiver:
            self.wiring.add_node(host)
        for slot, path in enumerate(paths or [()]):
            block = _FIRST_HOST + 8 * (MAX_PATHS * number + slot)
            hosts.pairs.append(pair := AddressPair(f"path{slot}", block, path))
            for node, host, end, base in (
                (hosts.flow.source, hosts.sender, "s", block),
                (hosts.flow.to, hosts.receiver, "r", block + 4),
            ):
                port = interface(node, f"flow{number}{end}{slot}", base + 1)
                self.wiring.join(port, interface(host, pair.device, base + 2))
        if self.controller == MPTCP:
            with self.wiring.namespaces[hosts.sender].entered():
                mptcp.set_up()
            with self.wiring.namespaces[hosts.receiver].entered():
                mptcp.set_up([pair.receiver for pair in hosts.pairs[1:]])

    def _install(self, hosts: Hosts, pair: AddressPair) -> None:
        there = self._ways(pair.path)
        back = [Direction(way.link, way.target, way.source) for way in reversed(there)]
        # The flows' packets are as large as under a law, or as the path's MTU allows.
        mtu = min(INNER_MTU, *(conditions(self.scenario, way).mtu for way in there + back))
        for host, gateway, target, ways in (
            (hosts.sender, pair.block + 1, pair.receiver, there),
            (hosts.receiver, pair.block + 5, pair.sender, back),
        ):
            for way in reversed(ways):
                next_hop = self.layout.link_address(way.link, way.target)
                self.wiring.set_route(way.source, target, next_hop)
            self.wiring.set_route(host, target, str(gateway), mtu)

    def _set(self, node: str, setting: str, value: int) -> None:
        with self.wiring.namespaces[node].entered():
            File("/proc/sys/net", setting).write_text(str(value))
