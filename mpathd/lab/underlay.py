"""The nodes' namespaces and the veth pairs between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from mpathd.config.errors import RunError
from mpathd.experiment.nodefiles import LINK_PREFIX, Layout, link_name
from mpathd.experiment.timeline import Direction
from mpathd.lab.namespaces import Namespace

_LOOPBACK = 1
_NUD_PERMANENT = 0x80


class Underlay:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.namespaces: dict[str, Namespace] = {}

    def build(self) -> None:
        for node in self._layout.directions:
            self.namespaces[node] = Namespace()
        made = set()
        for node, outgoing in self._layout.directions.items():
            with self._netlink(node) as netlink:
                netlink.link("set", index=_LOOPBACK, state="up")
                for direction in outgoing:
                    if direction.link not in made:
                        made.add(direction.link)
                        self._add_pair(netlink, direction)
                    netlink.addr(
                        "add",
                        index=_index(netlink, direction.link),
                        address=self._layout.link_address(direction.link, node),
                        prefixlen=LINK_PREFIX,
                    )
                    self._set_end(netlink, direction, up=True)

    def set_link(self, number: int, up: bool) -> None:
        a, b = self._layout.scenario.links[number].ends
        for direction in Direction(number, a, b), Direction(number, b, a):
            with self._netlink(direction.source) as netlink:
                self._set_end(netlink, direction, up)

    def close(self) -> None:
        while self.namespaces:
            self.namespaces.popitem()[1].close()

    def _add_pair(self, netlink: Any, direction: Direction) -> None:
        name = link_name(direction.link)
        netlink.link(
            "add",
            kind="veth",
            ifname=name,
            address=self._mac(direction.link, direction.source),
            peer={
                "ifname": name,
                "address": self._mac(direction.link, direction.target),
                "net_ns_fd": self.namespaces[direction.target].descriptor,
            },
        )

    def _set_end(self, netlink: Any, direction: Direction, up: bool) -> None:
        index = _index(netlink, direction.link)
        netlink.link("set", index=index, state="up" if up else "down")
        if up:
            # All namespaces share the host's limit on learned neighbours, 1,024 by default.
            netlink.neigh(
                "replace",
                ifindex=index,
                dst=self._layout.link_address(direction.link, direction.target),
                lladdr=self._mac(direction.link, direction.target),
                state=_NUD_PERMANENT,
            )

    def _mac(self, number: int, node: str) -> str:
        return "02:00:" + IPv4Address(self._layout.link_address(number, node)).packed.hex(":")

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


def _index(netlink: Any, number: int) -> int:
    return int(netlink.link("get", ifname=link_name(number))[0]["index"])
