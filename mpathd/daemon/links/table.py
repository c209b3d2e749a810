"""The node's links, by tag: adding and removing them, and keeping their sockets working."""

from collections.abc import Iterator

from mpathd.config.node import NodeConfig
from mpathd.daemon.alarm import Alarm
from mpathd.daemon.faults import Faults
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.links.link import Ends, Link
from mpathd.engine.wrapper import Engine
from mpathd.routing.mesh import Mesh
from mpathd.wire.constants import MAX_LINKS

_RETRY = 1.0


class Links:
    def __init__(
        self, engine: Engine, mesh: Mesh, port: UdpPort, offloads: bool, faults: Faults
    ) -> None:
        self.by_tag: dict[int, Link] = {}
        self.retry = Alarm(self._reconnect)
        self._engine = engine
        self._mesh = mesh
        self._port = port
        self._offloads = offloads
        self._faults = faults

    def __iter__(self) -> Iterator[Link]:
        return iter(self.by_tag.values())

    def discovered(self, tag: int) -> tuple[float, float] | None:
        link = self.by_tag.get(tag)
        return (
            (link.capacity, link.quality.discovered) if link and link.quality.discovered else None
        )

    def configure(self, config: NodeConfig, now: float) -> None:
        """A link whose ends are unchanged keeps its tag, its session and its packets."""
        wanted = {Ends.of(c, config.port): (name, c) for name, c in config.named_links().items()}
        kept = {link.ends: link for link in self if link.ends in wanted}
        freed = {link.name: link.tag for link in self if link.ends not in wanted}
        for tag in freed.values():
            self._mesh.remove_link(tag, now)
            self._engine.remove_link(tag)
        # Other nodes may still send along a freed tag, so those are given out last.
        names = {name for ends, (name, _) in wanted.items() if ends not in kept}
        unused = [tag for tag in range(MAX_LINKS) if tag not in self.by_tag]
        tags = iter(unused + [tag for name, tag in freed.items() if name not in names])

        self.by_tag = {}
        for ends, (name, settings) in wanted.items():
            link = kept.get(ends)
            if link is None:
                tag = freed[name] if name in freed else next(tags)
                link = Link(tag, name, ends, settings, self._engine, self._mesh)
                link.connect(self._port, self._offloads)
                self._mesh.add_link(tag, ends.peer, now)
            elif settings != link.config:
                link.configure(settings)
            link.name = name
            link.advertise(now)
            self.by_tag[link.tag] = link

    def read(self, now: float) -> bool:
        """Sample every link. Returns whether the mesh was told anything new."""
        changed = False
        for sample in self._engine.links():
            link = self.by_tag[sample.tag]
            try:
                changed |= link.observe(sample, now)
            except Exception:
                self._faults.record("link", link.name)
                link.restart(now)
                changed = True
            if not link.up:
                self.retry.at(now + _RETRY)
        return changed

    def warnings(self, config: NodeConfig) -> list[str]:
        """The subnet of an overlay address is routed into the TUN without being announced."""
        return [
            f"link {link.name}: {link.ends.remote} is in the subnet of {address}, so the tunnel "
            f"is routed into itself; write {address.ip}/{address.max_prefixlen} in `addresses`"
            for address in config.addresses
            for link in self
            if link.local == address.ip and link.ends.remote in address.network
        ]

    def kernel_changed(self) -> None:
        # A link that is still up may be about to fail of this change, so it is marked too.
        for link in self:
            link.socket_suspect = True
        self.retry.soon()

    def _reconnect(self, now: float) -> None:
        for sample in self._engine.links():
            link = self.by_tag[sample.tag]
            if not sample.up:
                link.log_mismatch()
                if link.socket_suspect or link.socket_error or sample.error:
                    link.connect(self._port, self._offloads)
                self.retry.at(now + _RETRY)
