"""A chain of nodes, crossed side by side by mpathd, OpenVPN, wireguard-go and the kernel alone.

Each tunnel ends at every node, so transit is in user space under each.
"""

import os
import subprocess
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from rig import Json, Node, Rig, require, wait_for
from wireguard import find_wireguard

CLEAR, ENCRYPTED = "mpathd", "mpathd, encrypted"
OPENVPN, WIREGUARD, KERNEL = "OpenVPN", "wireguard-go", "kernel"

# What mpathd gives its packet thread. Without it, the peers would yield to the traffic's sender.
_NICENESS = -10
# The most that a link of 1,500 bytes carries over IPv4. The default, 1,420, leaves room for IPv6.
_WIREGUARD_MTU = 1440
# The encrypted mesh shares its namespaces with the clear one.
_SECOND_PORT = 4746
_SECOND_DAEMON = {"interface": "mp1", "port": _SECOND_PORT, "metrics": "127.0.0.1:9746"}


@dataclass
class Carrier:
    """One way across the chain, with an address of its own at each node."""

    name: str
    network: str
    description: str
    processes: list[subprocess.Popen[str]] = field(default_factory=list)

    def address(self, place: int) -> str:
        return f"{self.network}.{place + 1}"

    def cpu_seconds(self) -> float:
        ticks = 0
        for process in self.processes:
            fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
            ticks += int(fields[11]) + int(fields[12])
        return ticks / os.sysconf("SC_CLK_TCK")


@dataclass(frozen=True)
class _End:
    """One end of the link between the nodes at `place` and `far`."""

    node: Node
    place: int
    far: int

    @property
    def link(self) -> int:
        return max(self.place, self.far)

    @property
    def local(self) -> str:
        return f"10.0.{self.link}.{self.place + 1}"

    @property
    def remote(self) -> str:
        return f"10.0.{self.link}.{self.far + 1}"


def _retry(node: Node, what: str, *command: str) -> None:
    wait_for(lambda: node.run(*command, check=False).returncode == 0, what)


class Chain:
    def __init__(self, rig: Rig, hops: int, offloads: bool, names: Collection[str]) -> None:
        self.nodes = [rig.node(f"n{place}") for place in range(hops + 1)]
        self._folder = rig.folder
        self._offloads = offloads
        self._targets = {1, hops}
        self._ends: list[_End] = []
        for place in range(hops):
            near = _End(self.nodes[place], place, place + 1)
            far = _End(self.nodes[place + 1], place + 1, place)
            rig.connect(near.node, f"{near.local}/24", far.node, f"{far.local}/24")
            self._ends += near, far
        for node in self.nodes:
            node.sysctl("ipv4/ip_forward", 1)
        builders: dict[str, Callable[[], Carrier]] = {
            CLEAR: self._clear,
            ENCRYPTED: self._encrypted,
            OPENVPN: self._openvpn,
            WIREGUARD: self._wireguard,
            KERNEL: self._kernel,
        }
        self.carriers = [build() for name, build in builders.items() if name in names]
        for place in self._targets:
            for carrier in self.carriers:
                reaches = partial(self.nodes[0].ping, carrier.address(place))
                wait_for(reaches, f"{carrier.name} to connect")

    def _clear(self) -> Carrier:
        carrier = Carrier(CLEAR, "10.200.0", "under pool, in clear text")
        return self._mpathd(carrier, self.nodes, {"encrypt": False}, {})

    def _encrypted(self) -> Carrier:
        carrier = Carrier(ENCRYPTED, "10.204.0", "under pool, with default settings")
        twins = [node.twin(f"e{place}") for place, node in enumerate(self.nodes)]
        return self._mpathd(carrier, twins, _SECOND_DAEMON, {"port": _SECOND_PORT})

    def _mpathd(self, carrier: Carrier, nodes: list[Node], settings: Json, link: Json) -> Carrier:
        for place, node in enumerate(nodes):
            ends = [end for end in self._ends if end.place == place]
            node.start_daemon(
                addresses=[f"{carrier.address(place)}/32"],
                link=[{"peer": nodes[end.far].name, "remote": end.remote} | link for end in ends],
                controller="pool",
                offloads=self._offloads,
                **settings,
            )
            assert node.daemon is not None
            carrier.processes.append(node.daemon)
        for place in self._targets:
            nodes[0].wait_for_paths(nodes[place].name)
            nodes[place].wait_for_paths(nodes[0].name)
        return carrier

    def _openvpn(self) -> Carrier:
        require("openvpn")
        version = self.nodes[0].run("openvpn", "--version", check=False).stdout.split()[1]
        carrier = Carrier(OPENVPN, "10.201.0", f"{version}, with cipher and authentication off")
        for end in self._ends:
            device = f"ovpn{end.link}"
            self._launch(
                *(carrier, end, device, "openvpn", "--dev", device, "--dev-type", "tun"),
                *("--remote", end.remote, "--port", str(1194 + end.link)),
                *("--cipher", "none", "--auth", "none"),
            )
        return carrier

    def _wireguard(self) -> Carrier:
        require("unshare", "wg")
        program = find_wireguard()
        carrier = Carrier(WIREGUARD, "10.202.0", f"{program.version}, MTU {_WIREGUARD_MTU}")
        public = []
        for node in self.nodes:
            key = self._folder / f"{node.name}.wg"
            key.touch(0o600)
            key.write_text(node.run("wg", "genkey").stdout)
            public.append(node.run("sh", "-c", 'wg pubkey < "$0"', key).stdout.strip())
        # Its control socket has a fixed place, so each process gets a /var/run of its own.
        script = 'mount -n -t tmpfs none /var/run && exec "$0" --foreground "$1"'
        for end in self._ends:
            device, port = f"wg{end.link}", 51820 + end.link
            pid = self._launch(
                carrier, end, device, "unshare", "--mount", "sh", "-c", script, program.path, device
            )
            wg = ("nsenter", f"--mount=/proc/{pid}/ns/mnt", "wg")
            _retry(end.node, "wireguard-go to listen", *wg, "show", device)
            end.node.run(
                *(*wg, "set", device, "listen-port", port),
                *("private-key", self._folder / f"{end.node.name}.wg", "peer", public[end.far]),
                *("endpoint", f"{end.remote}:{port}", "allowed-ips", f"{carrier.network}.0/24"),
            )
            end.node.run("ip", "link", "set", device, "mtu", _WIREGUARD_MTU)
        # It turns its offloads on by itself if it can, and its TUN then takes a virtio header.
        if "vnet_hdr on" in self.nodes[0].run("ip", "-d", "link", "show", "wg1").stdout:
            carrier.description += ", with offloads"
        else:
            carrier.description += ", WITHOUT offloads, which flatters mpathd"
        return carrier

    def _kernel(self) -> Carrier:
        carrier = Carrier(KERNEL, "10.203.0", f"{os.uname().release}, with no tunnel")
        for end in self._ends:
            self._route(carrier, end, "via", end.remote)
        return carrier

    def _launch(self, carrier: Carrier, end: _End, device: str, *command: str) -> int:
        """Start one end of a tunnel, route through its device, and return the process's id."""
        process = end.node.start(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        carrier.processes.append(process)
        _retry(end.node, f"{carrier.name} to make {device}", "ip", "link", "set", device, "up")
        for thread in os.listdir(f"/proc/{process.pid}/task"):
            with suppress(PermissionError, ProcessLookupError):
                os.setpriority(os.PRIO_PROCESS, int(thread), _NICENESS)
        self._route(carrier, end, "dev", device)
        return process.pid

    def _route(self, carrier: Carrier, end: _End, *way: str) -> None:
        own = carrier.address(end.place)
        end.node.run("ip", "address", "replace", own, "dev", "lo")
        beyond = range(end.far, len(self.nodes)) if end.far > end.place else range(end.place)
        for place in beyond:
            end.node.run("ip", "route", "add", carrier.address(place), *way, "src", own)
