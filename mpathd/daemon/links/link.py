"""One link: its socket, its place in the engine and the mesh, and what was last seen of it."""

import errno
import logging
import os
from ipaddress import ip_address
from typing import NamedTuple

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.window import SPAN, Window
from mpathd.engine.samples import LinkSample
from mpathd.engine.wrapper import UNSHAPED, Engine
from mpathd.links.quality import Quality
from mpathd.routing.mesh import Mesh
from mpathd.wire import problems
from mpathd.wire.constants import ETHERNET_MTU, OUTER_HEADERS
from mpathd.wire.problems import Cause, Problem

log = logging.getLogger(__name__)

_MAX_MISMATCHES = 4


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
        self.socket_error: Problem | None = None
        self._confirmed = (0.0, 0, 0)  # when `loss` was worked out, and the counters then
        self._mismatches: set[Problem] = set()  # logged since the link was last up
        self._engine = engine
        self._mesh = mesh
        self._beat = config.heartbeat
        self._downs = 0
        self.config = config
        self.quality = Quality(config.capacity, config.discover, config.heartbeat)
        self.degraded = self.stalled = False
        self._shape()

    @property
    def capacity(self) -> float:
        """What the link may carry at this moment."""
        return self.quality.rate or UNSHAPED

    @property
    def announced_capacity(self) -> float:
        """The capacity as the mesh knows it, which changes seldom."""
        return self.quality.announced or UNSHAPED

    def configure(self, config: LinkConfig) -> None:
        if (config.capacity, config.discover) != (self.config.capacity, self.config.discover):
            self.quality.configure(config.capacity, config.discover)
        self.config = config
        self.quality.idle_beat = self._beat = config.heartbeat
        self._shape()

    def restart(self, now: float) -> None:
        """Forget all that was measured from heartbeats, and take the engine's word for `up`."""
        self.up, self.loss = self.sample.up, None
        self.degraded = self.stalled = False
        config, self._beat = self.config, self.config.heartbeat
        self.quality = Quality(config.capacity, config.discover, config.heartbeat)
        self._engine.echoes(self.tag)
        self._shape()
        self.advertise(now)

    def set_mtu(self, mtu: int, now: float) -> None:
        narrower, self.mtu = mtu < self.mtu, mtu
        self._engine.set_mtu(self.tag, mtu)
        if narrower:
            # The long packets that were lost until now said nothing of its capacity or health.
            self.restart(now)
        else:
            self.advertise(now)

    def _shape(self) -> None:
        config = self.config
        self._engine.set_link(
            self.tag,
            rate=self.quality.rate,
            delay=config.delay,
            loss=config.loss,
            fair=config.queue == "fq",
            buffer=config.buffer,
            ipv6=config.remote.version == 6,
            heartbeat=self._beat,
            copy_dscp=config.copy_dscp,
            idle_heartbeat=config.heartbeat,
            dead_after=config.dead_interval,
            stalls=config.discover,
        )
        self._engine.set_window(self.tag, self.quality.control.window)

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
            problem = problems.unreachable(ends.remote, ends.local, _explain(error.errno or 0))
            if problem != self.socket_error:
                log.warning("link %r: %s", self.name, problem.text)
            self.socket_error = problem

    def observe(self, sample: LinkSample, now: float) -> bool:
        """Take the engine's latest. Returns whether the mesh was told anything new."""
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
        downs, self._downs = self._downs, sample.downs
        if sample.up == self.up:
            if self.up and sample.downs != downs:  # it failed and came back between two samples
                self.quality.set_up(False, now)
                self.quality.set_up(True, now)
            return self.up and self._learn(sample, now)
        self.up, self.loss = sample.up, None
        self.quality.set_up(self.up, now)
        self._learn(sample, now)
        self._confirmed = now, sample.confirmed_sent, sample.confirmed_received
        self.advertise(now)
        if self.up:
            self._mismatches.clear()
            log.info("link %r is up", self.name)
        else:
            log.warning("link %r is down: %s", self.name, self.problem().text)
        return True

    def _learn(self, sample: LinkSample, now: float) -> bool:
        quality, control = self.quality, self.quality.control
        shaping, told = (control.rate, control.window, self._beat), quality.announced
        quality.observe(now, self._engine.echoes(self.tag), sample.tx_packets)
        self._beat = quality.beat(now) if self.up else self.config.heartbeat
        if (control.rate, control.window, self._beat) != shaping:
            self._shape()
        if control.pause:
            self._engine.set_window(self.tag, control.window, control.pause)
        was_degraded, was_stalled, self.stalled = self.degraded, self.stalled, sample.stalled
        self.degraded = self.up and (self.stalled or quality.health.degraded(now))
        if (quality.announced, self.degraded) == (told, was_degraded):
            return False
        # A radio link stalls all day.
        level = logging.DEBUG if self.stalled or was_stalled else None
        if self.degraded and not was_degraded:
            why = self.impairment(now)
            log.log(level or logging.WARNING, "link %r is degraded: %s", self.name, why)
        elif self.up and was_degraded and not self.degraded:
            log.log(level or logging.INFO, "link %r is no longer degraded", self.name)
        self.advertise(now)
        return True

    @property
    def watched(self) -> bool:
        """Whether the link must be read again even if it stays idle."""
        return self.degraded or self._beat < self.config.heartbeat

    def advertise(self, now: float) -> None:
        self._mesh.set_link(
            self.tag,
            now,
            up=self.up,
            capacity=self.announced_capacity,
            # Announced as if over IPv4, so that an ingress need not know each link's family.
            mtu=self.mtu - OUTER_HEADERS[self.ends.remote.version] + OUTER_HEADERS[4],
            degraded=self.degraded,
        )

    def impairment(self, now: float) -> str | None:
        """Why the link is degraded, if it is."""
        health = self.quality.health
        if not self.degraded:
            return None
        if self.stalled:
            return "it has stalled; used only if there is no other way"
        if health.lossy:
            return f"it loses {health.loss:.0%} of its traffic; used only if there is no other way"
        return (
            f"it is flapping ({health.failures} failures); for {health.hold(now):.1f} s more, "
            "used only if there is no other way"
        )

    def log_mismatch(self) -> None:
        """Say why a peer that talks is refused. Anyone can forge a cause, so few are logged."""
        problem = self._mismatch()
        if problem and problem not in self._mismatches and len(self._mismatches) < _MAX_MISMATCHES:
            self._mismatches.add(problem)
            log.warning("link %r stays down: %s", self.name, problem.text)

    def _mismatch(self) -> Problem | None:
        if self.sample.peer_version and not self.sample.hears:
            return problems.other_version(self.sample.peer_version)
        problem = self._mesh.problem(self.tag)
        return None if problem and problem.cause is Cause.UNANSWERED else problem

    def problem(self) -> Problem:
        """Why a link that is down is so, from the cause nearest to this node outwards."""
        sample, ends = self.sample, self.ends
        if self.socket_error:
            return self.socket_error
        if sample.error == errno.ECONNREFUSED:
            return problems.refused(ends.remote, ends.port)
        if sample.error:
            return problems.send_failed(ends.remote, _explain(sample.error))
        if problem := self._mismatch() or self._mesh.problem(self.tag):
            return problem
        if sample.hears:
            return problems.ONE_WAY
        return Problem(Cause.SILENT, "the peer has gone silent")


def _explain(code: int) -> str:
    advice = "; this host has no route to it (see `ip route`)" if code == errno.ENETUNREACH else ""
    return os.strerror(code) + advice
