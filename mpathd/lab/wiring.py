"""A scenario's nodes and links, as namespaces joined by veth pairs and by the emulator."""

import resource
from ipaddress import IPv4Address

from mpathd.config.errors import UserError
from mpathd.config.link import NO_COMMON_RATE
from mpathd.experiment.nodefiles import LINK_PREFIX, Layout, link_name
from mpathd.experiment.timeline import Direction
from mpathd.lab.emulator.control import Counters
from mpathd.lab.topology import Interface, Topology


def interface(node: str, name: str, address: IPv4Address) -> Interface:
    """One end of a link, whose MAC address follows from its IP address."""
    return Interface(node, name, f"{address}/{LINK_PREFIX}", "02:00:" + address.packed.hex(":"))


class Wiring(Topology):
    def __init__(self, layout: Layout, emulate_all: bool = False) -> None:
        """`emulate_all` is for a network that has no daemons to shape its ordinary links."""
        super().__init__()
        self._layout, self._links = layout, layout.scenario.links
        numbers = [n for n, link in enumerate(self._links) if link.underlay or emulate_all]
        self.cables = {number: cable for cable, number in enumerate(numbers)}  # in the emulator

    def build(self) -> None:
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        for node in self._layout.directions:
            self.add_node(node)
        for number in range(len(self._links)):
            if number not in self.cables:
                self.join(*self._ends(number))
        if self.cables:
            seed = self._layout.scenario.seed
            self.emulate(
                [(*self._ends(n), self._links[n].ways(), f"{seed} {n}") for n in self.cables]
            )

    def join(self, near: Interface, far: Interface) -> None:
        self.add_veth(near, far)
        # All namespaces share the host's limit on learned neighbours, 1,024 by default.
        self.pin_neighbour(near, far)
        self.pin_neighbour(far, near)

    def set_link(self, number: int, up: bool) -> None:
        a, b = self._ends(number)
        for near, far in (a, b), (b, a):
            self.set_state(near, up)
            if up and number not in self.cables:
                self.pin_neighbour(near, far)

    def set_rate(self, number: int, rate: float) -> None:
        """Of an emulated link."""
        if not self._links[number].has_one_rate:
            raise UserError(f"{link_name(number)} {NO_COMMON_RATE}")
        self.emulators[0].set_rate(self.cables[number], rate)

    def begin_traces(self) -> None:
        for emulator in self.emulators:
            emulator.begin()

    def counters(self) -> dict[Direction, Counters]:
        """Of the emulated links. Raises RunError if the emulator has ended."""
        ways = (
            Direction(number, *ends)
            for number in self.cables
            for ends in (self._links[number].ends, self._links[number].ends[::-1])
        )
        return dict(zip(ways, self.emulators[0].counters(), strict=True)) if self.cables else {}

    def _ends(self, number: int) -> tuple[Interface, Interface]:
        near, far = (
            interface(node, link_name(number), IPv4Address(self._layout.link_address(number, node)))
            for node in self._links[number].ends
        )
        return near, far
