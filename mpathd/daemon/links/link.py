"""One link: its place in the engine and the mesh, and what was last seen of it."""

import errno
import logging
import math
from collections.abc import Sequence
from functools import partial

from mpathd.config.network import IPAddress
from mpathd.config.node import (
    DEAD_BEATS,
    HEARTBEATS,
    LONGEST_STALL,
    LONGEST_STALL_WITH_BACKUP,
    LinkConfig,
)
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.host.sockets import explain
from mpathd.daemon.links.endpoint import Endpoint, Ends
from mpathd.daemon.window import SPAN, Window
from mpathd.engine.samples import LinkSample
from mpathd.engine.wrapper import UNSHAPED, Engine
from mpathd.links.quality import Quality
from mpathd.links.rekeying import Rekeying
from mpathd.routing.mesh import Mesh
from mpathd.wire import problems
from mpathd.wire.constants import (
    ETHERNET_MTU,
    HEARTBEAT_SIZE,
    OUTER_HEADERS,
    THIN_SHARE,
    least_mtu,
    outer_headers,
)
from mpathd.wire.handshake import Offer
from mpathd.wire.problems import Cause, Problem

log = logging.getLogger(__name__)

_MAX_MISMATCHES = 4


class Link:
    sample: LinkSample  # the latest; the owner calls `observe` straight after construction

    def __init__(
        self,
        tag: int,
        name: str,
        ends: Ends,
        config: LinkConfig,
        engine: Engine,
        mesh: Mesh,
        known: Sequence[IPAddress],
        host: Resources,
    ) -> None:
        self.tag = tag
        self.name = name
        self.ends = ends
        self.mtu = ETHERNET_MTU
        self.up = False
        self.down_since = -math.inf
        self.dormant = False  # it is a backup that is not needed
        self.endpoint = Endpoint(ends, known, host)
        self.moves = 0  # those of the engine's count that have been followed
        self.claim: bytes | None = None  # the peer's identifier for it, from the last handshake
        self.suffix = ""  # for the listener's name of it, as in `Offer`
        self.caller: IPAddress | None = None  # of the last handshake that this end answered
        self.keyed_at = self.answered_at = -math.inf
        self.spare_due = math.inf  # while it is down: when to try another source port
        self.rekeying = Rekeying(host.random)
        self.loss: float | None = None
        self.window: Window[LinkSample] = Window()
        self._confirmed = (0.0, 0, 0)  # when `loss` was worked out, and the counters then
        self._mismatches: set[Problem] = set()  # logged since the link was last up
        self._engine = engine
        self._mesh = mesh
        self._beat = config.heartbeat
        self._offered_beat: float | None = None
        self._stall = LONGEST_STALL
        self._peer_backup = False
        self._downs = 0
        self.config = config
        self.quality = Quality(config.capacity, config.discover, config.heartbeat)
        self.degraded = self.stalled = False
        self._shape()
        self._whole = 0
        self.send_whole(self.mtu)

    @property
    def capacity(self) -> float:
        """What the link may carry at this moment."""
        return self.quality.rate or UNSHAPED

    @property
    def announced_capacity(self) -> float:
        """The capacity as the mesh knows it, which changes seldom."""
        return self.quality.announced or UNSHAPED

    @property
    def thin_rate(self) -> float:
        """What packet pairs show of a thin link, before any load has; else infinity."""
        bits = 8 * THIN_SHARE * (HEARTBEAT_SIZE + self.outer_headers)
        return bits / self.sample.pace if self.sample.pace else math.inf

    @property
    def backup(self) -> bool:
        return self.config.backup or self._peer_backup

    @property
    def heartbeat(self) -> float:
        config = self.config
        if self._offered_beat is None or "heartbeat" in config.model_fields_set:
            return config.heartbeat
        return min(self._offered_beat, (config.dead_after or math.inf) / DEAD_BEATS)

    @property
    def outer_headers(self) -> int:
        return outer_headers(self.endpoint.version, self.ends.encrypt)

    @property
    def least_mtu(self) -> int:
        return least_mtu(self.endpoint.version, self.ends.encrypt)

    @property
    def handshake_due(self) -> float:
        return self.rekeying.due(self.keyed_at, self.up and self.sample.keyed, self.dormant)

    def configure(self, config: LinkConfig, beside_backup: bool) -> None:
        """Where a backup can take over, a stall is waited out for less long."""
        stall = LONGEST_STALL_WITH_BACKUP if beside_backup and not config.backup else LONGEST_STALL
        if (config, stall) == (self.config, self._stall):
            return
        if (config.capacity, config.discover) != (self.config.capacity, self.config.discover):
            self.quality.configure(config.capacity, config.discover)
        self.rekeying.outdated |= config.heartbeat != self.config.heartbeat  # an offer tells it
        self.config, self._stall = config, stall
        self._set_beat()

    def _set_beat(self) -> None:
        self.quality.idle_beat = self._beat = self.heartbeat
        self._shape()

    def restart(self, now: float) -> None:
        """Forget all that was measured from heartbeats, and take the engine's word for `up`."""
        self.up, self.loss = self.sample.up, None
        self.degraded = self.stalled = False
        config, self._beat = self.config, self.heartbeat
        self.quality = Quality(config.capacity, config.discover, self.heartbeat)
        self._engine.echoes(self.tag)
        self._shape()
        self.advertise(now)

    def send_whole(self, most: int) -> None:
        """Longer outer packets cross the link in halves."""
        if most != self._whole:
            self._whole = most
            self._engine.set_mtu(self.tag, most)

    def set_mtu(self, mtu: int, now: float) -> None:
        narrower, self.mtu = mtu < self.mtu, mtu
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
            ipv6=self.endpoint.version == 6,
            heartbeat=self._beat,
            copy_dscp=config.copy_dscp,
            idle_heartbeat=self.heartbeat,
            dead_after=config.longest_silence(self.heartbeat, self._stall),
            stalls=config.discover,
            encrypt=self.ends.encrypt,
            backup=config.backup,
            dormant=self.dormant,
        )
        self._engine.set_window(self.tag, self.quality.control.window)

    def connect(self, offloads: bool) -> None:
        there, before = self.endpoint, self.endpoint.error
        self._shape()  # the peer may have moved to the other IP version
        there.connect(partial(self._engine.set_socket, self.tag, offloads=offloads))
        if there.error and there.error != before:
            log.warning("link %r: %s", self.name, there.error.text)

    def answered(self, offer: Offer, caller: IPAddress, now: float) -> None:
        """This end has responded to a handshake. A listener keeps to its peer's heartbeat."""
        self.claim, self.caller, self.answered_at = offer.link, caller, now
        self.rekeying.completed(now)
        if self.ends.remote is None:
            self.suffix = offer.suffix
            self._offered_beat = min(max(offer.heartbeat, HEARTBEATS[0]), HEARTBEATS[1])
            self._set_beat()

    def stop_trials(self) -> None:
        self.spare_due = math.inf
        self.endpoint.end_trial()

    def set_dormant(self, dormant: bool) -> None:
        if dormant != self.dormant:
            self.dormant = dormant
            log.info("backup link %r is %s", self.name, "dormant" if dormant else "needed")
            self._shape()

    def observe(self, sample: LinkSample, now: float) -> bool:
        """Take the engine's latest. Returns whether the mesh was told anything new."""
        self.sample = sample
        if sample.keyed:
            self.keyed_at = now - sample.key_age
        recast, self._peer_backup = sample.peer_backup != self._peer_backup, sample.peer_backup
        if recast:
            self.advertise(now)
        return self._observe(sample, now) or recast

    def _observe(self, sample: LinkSample, now: float) -> bool:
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
            self.stop_trials()
            self.endpoint.hurry()
            log.info("link %r is up", self.name)
        else:
            self.down_since = now
            log.warning("link %r is down: %s", self.name, self.problem().text)
        return True

    def _learn(self, sample: LinkSample, now: float) -> bool:
        quality, control = self.quality, self.quality.control
        shaping, told = (control.rate, control.window, self._beat), quality.announced
        quality.observe(now, self._engine.echoes(self.tag), sample.tx_packets)
        self._beat = quality.beat(now) if self.up else self.heartbeat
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
        return not self.dormant and (self.degraded or self._beat < self.heartbeat)

    def advertise(self, now: float) -> None:
        self._mesh.set_link(
            self.tag,
            now,
            up=self.up,
            capacity=self.announced_capacity,
            # Announced as if clear and over IPv4, so that an ingress need not know how it runs.
            mtu=self.mtu - self.outer_headers + OUTER_HEADERS[4],
            degraded=self.degraded,
            backup=self.backup,
            cost=self.config.cost,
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

    def remember_error(self, error: int, now: float) -> None:
        """A new socket starts with no error, and ICMP may take a second to repeat it."""
        if error and self.endpoint.remote:
            self._mesh.complain(self.tag, self._socket_problem(error), now)

    def _socket_problem(self, error: int) -> Problem:
        there = self.endpoint
        if error == errno.ECONNREFUSED:
            return problems.refused(there.remote, there.port)
        return problems.send_failed(there.remote, explain(error))

    def _mismatch(self) -> Problem | None:
        problem = self._mesh.problem(self.tag)
        if problem and problem.cause is not Cause.UNANSWERED:
            return problem
        if self.sample.peer_version and not self.sample.hears:
            return problems.other_version(self.sample.peer_version)
        return None

    def problem(self) -> Problem:
        """Why a link that is down is so, from the cause nearest to this node outwards."""
        sample, there = self.sample, self.endpoint
        if there.remote is None:
            nowhere = problems.WAITING if self.ends.remote is None else problems.RESOLVING
            return there.unresolved or self._mismatch() or nowhere
        if there.error:
            return there.error
        if sample.error:
            return self._socket_problem(sample.error)
        if problem := self._mismatch() or there.unrouted or there.unresolved:
            return problem
        if self.ends.encrypt and not sample.keyed:
            return problems.NO_HANDSHAKE
        if problem := self._mesh.problem(self.tag):
            return problem
        if sample.hears:
            return problems.ONE_WAY
        return Problem(Cause.SILENT, "the peer has gone silent")
