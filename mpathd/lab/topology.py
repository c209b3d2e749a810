"""Makes network namespaces and joins them with veth pairs or emulated links."""

import fcntl
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ipaddress import ip_interface
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError

from mpathd.config.errors import RunError
from mpathd.config.underlay import Conditions
from mpathd.engine.wrapper import TUNSETIFF
from mpathd.lab.emulator.control import Cable, Emulator
from mpathd.lab.namespaces import Namespace

_LOOPBACK = 1
_IFA_F_NODAD = 0x02
_NUD_PERMANENT = 0x80
_IFF_TUN, _IFF_NO_PI = 0x1, 0x1000
_TUN_QUEUE = 10_000  # packets; a burst should overflow the emulated buffer, not this one


class Interface(NamedTuple):
    node: str
    name: str
    address: str | None = None  # with its prefix length, as in "10.0.1.1/24"
    mac: str | None = None  # the kernel picks one otherwise


class Topology:
    """Every interface is up once it is made. Call `namespaces.isolate` first."""

    def __init__(self) -> None:
        self.namespaces: dict[str, Namespace] = {}
        self.emulators: list[Emulator] = []

    def add_node(self, node: str, process: int | None = None) -> int:
        """Give a node a new namespace, or that of `process`. Returns its descriptor."""
        if node in self.namespaces:
            raise RunError(f"there is a node {node} already")
        self.namespaces[node] = Namespace(process)
        with self._netlink(node) as netlink:
            netlink.link("set", index=_LOOPBACK, state="up")
        return self.namespaces[node].descriptor

    def add_veth(self, near: Interface, far: Interface) -> None:
        peer = _attributes(far) | {"net_ns_fd": self.namespaces[far.node].descriptor}
        with self._netlink(near.node) as netlink:
            netlink.link("add", kind="veth", peer=peer, **_attributes(near))
            _bring_up(netlink, near)
        with self._netlink(far.node) as netlink:
            _bring_up(netlink, far)

    def add_tun(self, interface: Interface) -> int:
        """Returns its descriptor, which does not block. The device lasts while that is open."""
        with self._netlink(interface.node) as netlink:
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            try:
                request = struct.pack("16sH22x", interface.name.encode(), _IFF_TUN | _IFF_NO_PI)
                fcntl.ioctl(descriptor, TUNSETIFF, request)
                index = _bring_up(netlink, interface)
                # In a user namespace, only the host's root may lengthen the queue.
                with suppress(NetlinkError):
                    netlink.link("set", index=index, txqlen=_TUN_QUEUE)
            except BaseException:
                os.close(descriptor)
                raise
        return descriptor

    def emulate(
        self, links: Sequence[tuple[Interface, Interface, tuple[Conditions, Conditions], str]]
    ) -> Emulator:
        """Join pairs of new interfaces through one emulator. Each link's last item is its seed."""
        cables = [
            Cable((self.add_tun(near), self.add_tun(far)), ways, seed)
            for near, far, ways, seed in links
        ]
        self.emulators.append(Emulator(cables))
        return self.emulators[-1]

    def add_bridge(self, bridge: Interface, ports: Sequence[str]) -> None:
        """`ports` are interfaces of the bridge's node."""
        with self._netlink(bridge.node) as netlink:
            netlink.link("add", kind="bridge", br_mcast_snooping=0, **_attributes(bridge))
            index = _bring_up(netlink, bridge)
            for port in ports:
                netlink.link("set", index=_index(netlink, port), master=index)

    def set_state(self, interface: Interface, up: bool) -> None:
        with self._netlink(interface.node) as netlink:
            netlink.link("set", index=_index(netlink, interface.name), state="up" if up else "down")

    def pin_neighbour(self, interface: Interface, neighbour: Interface) -> None:
        """Add a permanent neighbour entry, which lasts until the interface goes down."""
        assert neighbour.address and neighbour.mac
        with self._netlink(interface.node) as netlink:
            netlink.neigh(
                "replace",
                ifindex=_index(netlink, interface.name),
                dst=str(ip_interface(neighbour.address).ip),
                lladdr=neighbour.mac,
                state=_NUD_PERMANENT,
            )

    def set_route(self, node: str, target: str, gateway: str, mtu: int | None = None) -> None:
        """Add or replace the route to one IPv4 address. It lasts until its interface goes down."""
        metrics = {"metrics": {"mtu": mtu}} if mtu else {}
        with self._netlink(node) as netlink:
            netlink.route("replace", dst=f"{target}/32", gateway=gateway, **metrics)

    def close(self) -> None:
        while self.emulators:
            self.emulators.pop().close()
        while self.namespaces:
            self.namespaces.popitem()[1].close()

    @contextmanager
    def _netlink(self, node: str) -> Iterator[Any]:
        try:
            with self.namespaces[node].entered(), IPRoute() as netlink:
                yield netlink
        except NetlinkError as error:
            raise RunError(
                f"cannot set up the links of node {node}: {error}. "
                "The lab needs the veth module and CAP_NET_ADMIN."
            ) from None


def _attributes(interface: Interface) -> dict[str, object]:
    return {"ifname": interface.name, **({"address": interface.mac} if interface.mac else {})}


def _bring_up(netlink: Any, interface: Interface) -> int:
    """Returns the interface's index. The caller is in its namespace."""
    index = _index(netlink, interface.name)
    if interface.address:
        address = ip_interface(interface.address)
        options = {"address": str(address.ip), "prefixlen": address.network.prefixlen}
        if address.version == 6:
            # Duplicate address detection would hold up neighbour discovery for a second or two.
            options["flags"] = _IFA_F_NODAD
            Path("/proc/sys/net/ipv6/conf", interface.name, "accept_dad").write_text("0")
        netlink.addr("add", index=index, **options)
    netlink.link("set", index=index, state="up")
    return index


def _index(netlink: Any, name: str) -> int:
    return int(netlink.link("get", ifname=name)[0]["index"])
