"""The wiring: what the engine, the mesh, the kernel and the user say reaches those it concerns."""

import asyncio
import logging
import math
import os
from collections.abc import Awaitable, Callable
from functools import partial

from mpathd.config.errors import RunError, UserError
from mpathd.config.node import NodeConfig
from mpathd.controllers import backoff
from mpathd.controllers.interface import TICK
from mpathd.daemon.alarm import Alarm, clock
from mpathd.daemon.channel import Channel
from mpathd.daemon.faults import RESTART_DELAY, Faults
from mpathd.daemon.fib import Fib
from mpathd.daemon.flows.notes import Notes
from mpathd.daemon.flows.table import Flows
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.links import mtu
from mpathd.daemon.links.adverts import Adverts
from mpathd.daemon.links.handshakes import Handshakes
from mpathd.daemon.links.link import Link
from mpathd.daemon.links.prices import Prices
from mpathd.daemon.links.table import Links
from mpathd.daemon.routes import own_announcement
from mpathd.daemon.settings import Settings, differences, edited, reloaded
from mpathd.daemon.state import State
from mpathd.daemon.vector import KIND, Vector
from mpathd.engine.samples import ORIGIN, Origin
from mpathd.engine.wrapper import HANDSHAKE_TAG, Engine
from mpathd.routing.mesh import Changed, Cookie, Event, Mesh, Message, Transmit
from mpathd.wire import adverts

log = logging.getLogger(__name__)

_NOTE_INTERVAL = 0.1
_WATCH_INTERVAL = 0.1


class Node:
    def __init__(
        self, settings: Settings, engine: Engine, channel: Channel, host: Resources, faults: Faults
    ) -> None:
        config = settings.config
        self.settings = settings
        self.engine = engine
        self.channel = channel
        self.tun = host.tun
        self.faults = faults
        self.started = clock()
        self.start_warnings: list[str] = []
        self.mesh = Mesh(config.name, settings.keys, random=host.random.randbytes)
        self.state = State(config)
        self.fib = Fib(config, engine, host, self.state)
        self.links = Links(engine, self.mesh, host, config.offloads, faults, self.state)
        self.handshakes = Handshakes(engine, self.mesh, self.links, host)
        self.adverts = Adverts(self.mesh, self.links, host.random)
        self.prices = Prices(engine, faults, adverts=self.adverts)
        self._mtus = mtu.Mtus(self.mesh, self.links, faults)
        self._notes = Notes(config.name)
        self.vector = Vector(engine, self.mesh, self.links, faults)
        self.flows = Flows(
            engine, settings, self._notes, self.vector, self.adverts, faults, self.links.discovered
        )
        self.vector.on_reach = self.flows.invalidate
        self.flows.on_wake = self._keep_ticking
        self.fib.neighbours = self.links.neighbours
        self._host = host
        self._ticker = Alarm(self._tick)
        self._stepper = Alarm(self._step)
        self._pump = Alarm(self._run_mesh)
        self._advertiser = Alarm(self._advertise)
        self._reader = Alarm(self._read_news)
        self._relearner = Alarm(self._relearn)
        self.links.on_move = self._link_moved
        self.handshakes.on_warning = self._log_warnings
        self.links.on_handshake = self._receive_handshake
        self.links.on_change = lambda: self._apply(self.settings)
        self._tun_lost = asyncio.Event()
        self._changing = asyncio.Lock()
        self._own: list[list[str]] = [[], []]  # addresses and prefixes, as announced
        self._laws: set[str] | None = None
        self._next_notes = 0.0
        self._note_failure: str | None = None
        self._logged: set[str] = set()
        self._conflicts: list[str] = []
        self._refused_reload: list[str] = []

    async def start(self) -> None:
        config = self.settings.config
        await self._check(config)
        self._host.kernel.on_change = self._kernel_changed
        await self._host.kernel.configure(config.addresses, config.mtu)
        for catch_all in self._host.port.catch_alls:
            self.engine.add_catch_all(catch_all.fileno())
        control = self.channel.engine_end.fileno()
        self.engine.start(self.tun.fd, control, tso=self.tun.tso, uso=self.tun.uso)
        await self.fib.start()
        self.fib.on_sync = self._log_warnings
        self._apply(self.settings)

    def jobs(self) -> dict[str, Callable[[], Awaitable[None]]]:
        """What must run for as long as the node does, by name. Each can be started again."""
        return {
            "receive": partial(self.channel.receive, self._receive),
            "transmit": self.channel.transmit,
            "news": self._follow_news,
            "kernel routes": self.fib.run,
            "tick": self._ticker.run,
            "splits": self._stepper.run,
            "mesh": self._pump.run,
            "prices": self._advertiser.run,
            "relearn": self._relearner.run,
            "reconnect": self.links.retry.run,
            "reroute": self.flows.reroute.run,
            "revive": self.flows.revive.run,
            "expire": self.flows.expire.run,
        }

    async def until_lost(self) -> None:
        """Raises RunError once the node cannot go on, whatever is started again."""
        await self._tun_lost.wait()
        cause = os.strerror(self.engine.failure())
        raise RunError(f"the interface {self.tun.name} failed, as when it is deleted: {cause}")

    async def edit(self, edits: object) -> list[str]:
        return await self._change(lambda old: edited(old, edits))

    async def reload(self) -> list[str]:
        try:
            changed = await self._change(reloaded)
        except UserError as error:
            # Whoever sent SIGHUP gets no answer, so `status` must tell.
            self._refused_reload = [f"the last reload was refused: {error}"]
            self._logged.update(self._refused_reload)  # the caller reports it
            raise
        self._refused_reload = []
        self._log_warnings()
        return changed

    def read_links(self, now: float) -> None:
        if self.links.read(now):
            self._pump.soon()

    def warnings(self) -> list[str]:
        return [
            *self.start_warnings,
            *self._refused_reload,
            *self.settings.exposures(),
            *self.links.warnings(self.settings.config),
            *self._host.sysctl_warnings(self.tun.name, self.settings.config),
            *self.mesh.warnings(),
            *self.vector.warnings(),
            *self.handshakes.warnings(clock()),
            *self.fib.warnings(),
            *filter(None, [self.state.warning]),
            *self.prices.warnings,
            *self.flows.warnings(),
        ]

    def failures(self) -> list[str]:
        notes = [self._note_failure] if self._note_failure else []
        links = self.prices.failures | self.vector.prices.failures
        return [*self.flows.failures.values(), *links.values(), *notes]

    async def _change(self, derive: Callable[[Settings], Settings]) -> list[str]:
        async with self._changing:
            settings = derive(self.settings)
            changed = differences(self.settings, settings)
            old, new = self.settings.config, settings.config
            await self._check(new)
            # The kernel alone can still refuse, so it goes first.
            if (old.addresses, old.mtu) != (new.addresses, new.mtu):
                try:
                    await self._host.kernel.configure(new.addresses, new.mtu)
                except UserError:
                    await self._host.kernel.configure(old.addresses, old.mtu)
                    raise
                finally:
                    self.fib.stale.set()
            self.settings = settings
            if changed:
                log.info("changed: %s", ", ".join(changed))
                self._apply(settings)
            return changed

    async def _check(self, config: NodeConfig) -> None:
        if any(map(config.encrypts, config.links)):
            self.engine.load_cipher()
        await self.fib.check(config)

    def _apply(self, settings: Settings) -> None:
        now = clock()
        self.mesh.set_keys(settings.keys)
        self.links.configure(settings.config, now)
        self.links.read(now)
        self.handshakes.configure(settings.keys)
        self.vector.configure(settings, now)
        self.flows.configure(settings, now)
        self.vector.flush(now)
        self._own = [list(map(str, part)) for part in own_announcement(settings.config)]
        self._note_failure = None
        self._announce(now)
        self._relearn(now)
        self._pump.soon()

    def _receive(self, tag: int, message: bytes) -> None:
        if tag == HANDSHAKE_TAG:
            self._receive_handshake(Origin.unpack(message), message[ORIGIN.size :])
        else:
            self._pump.soon()
            self.mesh.receive(tag, message, clock())

    def _receive_handshake(self, origin: Origin, datagram: bytes) -> None:
        self._pump.soon()
        self.handshakes.receive(origin, datagram, clock())

    def _link_moved(self) -> None:
        self.fib.stale.set()  # no route may cover the new address
        self._pump.soon()

    async def _follow_news(self) -> None:
        def ring() -> None:
            os.eventfd_read(self.engine.news)
            self._reader.soon()

        loop = asyncio.get_running_loop()
        loop.add_reader(self.engine.news, ring)
        try:
            await self._reader.run()
        finally:
            loop.remove_reader(self.engine.news)

    def _read_news(self, now: float) -> None:
        # The engine sends no more news until this is called, so nothing read after it is missed.
        self.flows.take_activated(now)
        if self.engine.failure():
            self._tun_lost.set()
        if self.links.read(now):
            self._run_mesh(now)
        self._keep_ticking(now)

    def _tick(self, now: float) -> None:
        self.read_links(now)
        self.prices.tick(now)
        self.flows.tick(now)
        self._advertise(now)
        if self._mtus.due(now):
            self._pump.soon()
        if self._notes.unsent and now >= self._next_notes:
            self._announce(now)
        self._keep_ticking(now)

    def _advertise(self, now: float) -> None:
        if self.adverts.poll(now):
            self._run_mesh(now)
        self._advertiser.at(self.adverts.deadline(now))

    def _step(self, now: float) -> None:
        self.links.read(now)
        self.vector.follow_links(now)
        self.vector.step(now)
        self._run_mesh(now)

    def _keep_ticking(self, now: float) -> None:
        self._stepper.at(self.vector.next_step(now))
        active = [link for link in self.links if link.sample.active]
        if (
            self._notes.unsent
            or not all(flow.backoff for flow in self.flows.active.values())
            or any(self._needs_every_tick(link) for link in active)
        ):
            # After a late tick the next is skipped, as a very short one would measure only noise.
            self._ticker.at(math.ceil(now / TICK + 0.5) * TICK)
        elif self.flows.active or active:
            self._ticker.at(now + backoff.INTERVAL)
        if any(link.watched for link in self.links):
            self._ticker.at(now + _WATCH_INTERVAL)

    def _needs_every_tick(self, link: Link) -> bool:
        """Only flows that are awake state a lag, and the engine sends news of the first."""
        return bool(
            link.sample.lag
            or link.config.capacity is None
            or link.quality.control.window
            or self.vector.running
            or any(self.prices.of(link).values())
        )

    def _announce(self, now: float) -> None:
        self._notes.unsent, self._next_notes = False, now + _NOTE_INTERVAL - TICK / 2
        law, (addresses, prefixes) = self.settings.config.controller, self._own
        for notes in self._notes.own, {}:
            try:
                self.mesh.announce(
                    now,
                    addresses=addresses,
                    prefixes=prefixes,
                    controller=law,
                    mode=self.vector.mode,
                    notes=notes,
                )
                break
            except (ValueError, TypeError, RecursionError) as error:
                if self._note_failure is None:
                    self._note_failure = f"the notes of {law} cannot be shared: {error}"
                    log.error("%s", self._note_failure)
        self._pump.soon()

    def _run_mesh(self, now: float) -> None:
        # The mesh's events feed the router, whose announcements are more events.
        while True:
            deadline = min(self._mtus.poll(now), self.mesh.poll(now))
            self.links.follow_mesh()
            deadline = min(deadline, self.handshakes.poll(now))
            for event in self.mesh.drain():
                try:
                    self._handle(event, now)
                except Exception:  # the events after it are not sent again
                    self.faults.record("job", "mesh")
                    self._relearner.at(now + RESTART_DELAY)
            self.vector.follow_links(now)
            deadline = min(deadline, self.vector.poll(now))
            if not self.vector.flush(now):
                break
        self._pump.at(deadline)
        self._stepper.at(self.vector.next_step(now))

    def _handle(self, event: Event, now: float) -> None:
        match event:
            case Cookie(tag, cookie):
                self.vector.session_changed(tag, cookie != 0, now)
                self._pump.soon()
                if tag in self.links.by_tag:
                    self.engine.set_cookie(tag, cookie)
                    self.links.by_tag[tag].quality.new_session()
            case Transmit(tag, data):
                self.channel.send(tag, data)
            case Message(tag, kind, body) if kind == KIND:
                self.vector.receive(tag, body, now)
            case Message(tag, kind, body) if kind == mtu.KIND:
                self._mtus.receive(tag, body, now)
                self._pump.soon()
            case Message(tag, kind, body) if kind == adverts.KIND:
                self.adverts.receive(tag, body, now)
                self._advertiser.at(self.adverts.deadline(now))
            case Changed(topology):
                self._learn(now, topology)

    def _relearn(self, now: float) -> None:
        """Apply all that the mesh knows, whatever seems to be in place."""
        self._laws = None
        self.fib.forget()
        self._learn(now, topology=True)

    def _learn(self, now: float, topology: bool) -> None:
        config, nodes = self.settings.config, self.mesh.nodes()
        self._notes.learn(nodes, config.controller)
        if not topology:
            return
        self.vector.follow_mesh()
        self.flows.set_graph(self.mesh.graph(), now)
        if self.fib.learn(config, nodes):
            self.flows.set_egresses(self.fib.table.owners.values(), now)
        laws = {info.controller for info in nodes.values()}
        if laws != self._laws:
            self._laws = laws
            self.prices.configure(self.settings, laws, self.links)
            self._log_warnings()
        elif self.vector.warnings() != self._conflicts:
            self._log_warnings()
        self._keep_ticking(now)

    def _kernel_changed(self) -> None:
        self.links.kernel_changed()
        self.fib.stale.set()  # what stood in the way of a route may have gone

    def _log_warnings(self) -> None:
        warnings = self.warnings()
        for warning in warnings:
            if warning not in self._logged:
                log.warning("%s", warning)
        self._logged, self._conflicts = {*warnings}, self.vector.warnings()
