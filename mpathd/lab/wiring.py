"""A scenario's nodes and links, as namespaces and veth pairs."""

from ipaddress import IPv4Address

from mpathd.experiment.nodefiles import LINK_PREFIX, Layout, link_name
from mpathd.lab.topology import Interface, Topology


class Underlay(Topology):
    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._layout = layout

    def build(self) -> None:
        for node in self._layout.directions:
            self.add_node(node)
        for number in range(len(self._layout.scenario.links)):
            near, far = self._ends(number)
            self.add_veth(near, far)
            # All namespaces share the host's limit on learned neighbours, 1,024 by default.
            self.pin_neighbour(near, far)
            self.pin_neighbour(far, near)

    def set_link(self, number: int, up: bool) -> None:
        a, b = self._ends(number)
        for near, far in (a, b), (b, a):
            self.set_state(near, up)
            if up:
                self.pin_neighbour(near, far)

    def _ends(self, number: int) -> list[Interface]:
        ends = []
        for node in self._layout.scenario.links[number].ends:
            address = IPv4Address(self._layout.link_address(number, node))
            mac = "02:00:" + address.packed.hex(":")
            ends.append(Interface(node, link_name(number), f"{address}/{LINK_PREFIX}", mac))
        return ends
