"""One link: its socket, its place in the engine and the mesh, and what was last seen of it."""

import errno
import logging
import os
from ipaddress import ip_address
from typing import NamedTuple

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig
from mpathd.daemon.sockets import UdpPort
from mpathd.daemon.window import SPAN, Window
from mpathd.engine.samples import LinkSample
from mpathd.engine.wrapper import UNSHAPED, Engine
from mpathd.routing.mesh import Mesh

log = logging.getLogger(__name__)

ETHERNET_MTU = 1500


class Ends(NamedTuple):
    """What makes a link the same link after a reload."""

    peer: str
    local: IPAddress | None
    remote: IPAddress
    port: int

    @classmethod
    def of(cls, config: LinkConfig, default_port: int) -> "Ends":
        return cls(config.peer, config.local, config.remote, config.port or default_port)


class Link:
    sample: LinkSample  # the latest; the owner calls `observe` straight after construction

    def __init__(
        self, tag: int, name: str, ends: Ends, config: LinkConfig, engine: Engine, mesh: Mesh
    ) -> None:
        self.tag = tag
        self.name = name
        self.ends = ends
        self.mtu = ETHERNET_MTU
        self.up = False
        self.local = ends.local
        self.loss: float | None = None
        self.window: Window[LinkSample] = Window()
        self.socket_suspect = True  # the kernel's addresses or routes changed since it was made
        self.socket_error: str | None = None
        self._confirmed = (0.0, 0, 0)  # when `loss` was worked out, and the counters then
        self._engine = engine
        self._mesh = mesh
        self.configure(config)

    @property
    def capacity(self) -> float:
        return self.config.capacity or UNSHAPED

    def configure(self, config: LinkConfig) -> None:
        self.config = config
        self._engine.set_link(
            self.tag,
            rate=config.capacity,
            delay=config.delay,
            loss=config.loss,
            fair=config.queue == "fq",
            buffer=config.buffer,
            ipv6=config.remote.version == 6,
        )

    def connect(self, port: UdpPort, offloads: bool) -> None:
        """Make the socket afresh, since a connected one keeps the source address it first got."""
        self.socket_suspect = False
        ends = self.ends
        try:
            with port.connect(ends.local, ends.remote, ends.port) as connected:
                self._engine.set_socket(self.tag, connected.fileno(), offloads=offloads)
                self.local = ends.local or ip_address(connected.getsockname()[0])
            self.socket_error = None
        except OSError as error:
            self._engine.set_socket(self.tag, None)
            origin = f" from {ends.local}" if ends.local else ""
            reason = f"cannot reach {ends.remote}{origin}: {error.strerror or error}"
            if reason != self.socket_error:
                log.warning("link %r: %s", self.name, reason)
            self.socket_error = reason

    def observe(self, sample: LinkSample, now: float) -> bool:
        """Take the engine's latest. Returns whether the link went up or down."""
        self.sample = sample
        if sample.active:
            self.window.add(now, sample)
        else:
            self.window.clear()
        then, sent, received = self._confirmed
        if now - then >= SPAN and sample.confirmed_sent != sent:
            if sample.confirmed_sent > sent:
                arrived = (sample.confirmed_received - received) / (sample.confirmed_sent - sent)
                self.loss = min(1.0, max(0.0, 1 - arrived))
            self._confirmed = now, sample.confirmed_sent, sample.confirmed_received
        if sample.up == self.up:
            return False
        self.up, self.loss = sample.up, None
        self._confirmed = now, sample.confirmed_sent, sample.confirmed_received
        self.advertise(now)
        if self.up:
            log.info("link %r is up", self.name)
        else:
            log.warning("link %r is down: %s", self.name, self.reason())
        return True

    def advertise(self, now: float) -> None:
        self._mesh.set_link(self.tag, now, up=self.up, capacity=self.capacity, mtu=self.mtu)

    def reason(self) -> str | None:
        """Why the link is down, from the cause nearest to this node outwards."""
        if self.up:
            return None
        if self.socket_error:
            return self.socket_error
        sample, problem = self.sample, self._mesh.problem(self.tag)
        if sample.error == errno.ECONNREFUSED:
            return f"no daemon listens on {self.ends.remote}, UDP port {self.ends.port}"
        if sample.error:
            return f"cannot send to {self.ends.remote}: {os.strerror(sample.error)}"
        if sample.peer_version and not sample.hears:
            return f"the peer speaks version {sample.peer_version} of the wire format"
        if problem:
            return problem
        if sample.hears:
            return "the peer is heard, but does not hear this node"
        return "the peer has gone silent"
