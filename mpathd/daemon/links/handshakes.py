"""Runs the handshakes of encrypted links, and finds the link that an initiation is for."""

import errno
import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from mpathd.config.errors import shown
from mpathd.config.network import IPAddress
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.host.sockets import explain
from mpathd.daemon.links.endpoint import Way
from mpathd.daemon.links.link import Link
from mpathd.daemon.links.table import Links
from mpathd.engine.samples import Origin
from mpathd.engine.wrapper import Engine
from mpathd.links.namesakes import Namesakes
from mpathd.links.session import check_names
from mpathd.routing.mesh import Mesh
from mpathd.wire import control, problems
from mpathd.wire.constants import COMMON_HEADER, SEALED_VERSION, VERSION
from mpathd.wire.control import Kind, Rejected
from mpathd.wire.handshake import RESPONSE_TYPE, Offer
from mpathd.wire.problems import Cause, Problem

if TYPE_CHECKING:
    from mpathd.links.keying import Keying

_GUESS = 5  # the rank of a link that only has the caller for its peer
_RACE_TIME = 1.0  # the first response settles a link's way for this long


class Handshakes:
    def __init__(self, engine: Engine, mesh: Mesh, links: Links, host: Resources) -> None:
        self.drops: Counter[str] = Counter()
        self.completed = 0
        self.namesakes = Namesakes()
        self.on_warning: Callable[[], None] = lambda: None
        self._engine = engine
        self._mesh = mesh
        self._links = links
        self._port, self._random = host.port, host.random
        self._keying: Keying | None = None
        self._known: list[Link] = []

    def configure(self, keys: Sequence[bytes]) -> None:
        """Call after every change of the keys or of the set of links."""
        encrypted = [link for link in self._links if link.ends.encrypt]
        if encrypted and self._keying is None:
            # A node with only clear links is spared the memory that `cryptography` takes.
            from mpathd.links.keying import Keying

            self._keying = Keying(self._mesh.name, keys, self._random.randbytes)
        if self._keying is None:
            return
        changed, self._keying.keys = keys != self._keying.keys, keys
        for link in self._known:
            link.rekeying.outdated |= changed
            if changed or link not in encrypted:
                self._keying.forget(link.tag)
        self._known = encrypted

    def poll(self, now: float) -> float:
        """Start the handshakes that are due. Returns when to call again."""
        deadline = math.inf
        for link in self._known:
            if not (self._keying and link.ends.remote and link.endpoint.remote):
                continue
            if link.handshake_due <= now:
                link.rekeying.sent(now)
                self._initiate(self._keying, link, now)
            deadline = min(deadline, link.handshake_due)
        return deadline

    def _initiate(self, keying: "Keying", link: Link, now: float) -> None:
        ends, there = link.ends, link.endpoint
        if link.sample.error == errno.ECONNREFUSED and not there.spare:
            link.remember_error(link.sample.error, now)
            self._links.reopen(link)  # clears the error, which returns if it still holds
        for way in filter(None, [there.way]) if link.up else there.race():
            if not (there.error and way.remote == there.remote):
                datagram = keying.initiate(
                    link.tag, ends.identifier, ends.peer, link.heartbeat, now,
                    suffix=link.suffix, way=way,
                )  # fmt: skip
                # The link's own socket is told if the peer's port is closed.
                by = way._replace(by=there.socket) if way == there.way else way
                if (why := self._send(datagram, link, by, ends.local)) and way == there.way:
                    self._mesh.complain(link.tag, problems.send_failed(way.remote, why), now)

    def warnings(self, now: float) -> list[str]:
        return [
            f"name: {problems.duplicate(*clash).text}; give each node a `name` of its own"
            for clash in self.namesakes.clashes(now).items()
        ]

    def receive(self, origin: Origin, datagram: bytes, now: float) -> None:
        """What is wrong with the datagram is counted."""
        if self._keying is None or not datagram:
            return
        try:
            if (version := datagram[0] >> 4) == VERSION:
                self._notice_clear(self._keying.keys, datagram, now)
            elif version != SEALED_VERSION:
                raise Rejected("version", problems.other_version(version))
            elif datagram.startswith(RESPONSE_TYPE):
                self._complete(self._keying, datagram, now)
            else:
                self._respond(self._keying, datagram, origin, now)
        except Rejected as rejection:
            self.drops[rejection.reason] += 1
            if rejection.problem:
                self._blame(origin, rejection.problem, now)

    def _complete(self, keying: "Keying", datagram: bytes, now: float) -> None:
        outcome = keying.complete(datagram, now)
        link = self._links.by_tag[outcome.tag]
        link.claim, link.keyed_at, link.rekeying.outdated = outcome.link, now, False
        link.rekeying.completed(now, outcome.rtt)
        self.completed += 1
        there = link.endpoint
        if not link.up and now > there.moved_at + _RACE_TIME and there.take(outcome.way, now):
            self._links.move(link)
        # Only now, as the engine confirms new keys to the peer at once, by the link's socket.
        self._engine.add_keys(outcome.keys)
        self._mesh.hurry(link.tag, now)

    def _respond(self, keying: "Keying", datagram: bytes, origin: Origin, now: float) -> None:
        request = keying.accept(datagram)
        offer = request.offer
        link = self._choose(offer, origin)
        if link is None:
            text = f"{shown(offer.sender)} calls, and no free encrypted link has it as `peer`"
            raise Rejected("wrong_peer", Problem(Cause.PEER_NAME, text))
        another = link.ends.remote is None and not _serves(link, offer)
        if another and not offer.trial and offer.receiver == self._mesh.name:
            link = self._links.branch(link, now)
        response, keys = keying.respond(request, link.tag, link.ends.identifier, link.ends.peer)
        there, way = link.endpoint, Way(origin.remote, origin.port)
        if link.up and there.way and there.way[:2] == way[:2]:
            way = there.way
        if not offer.trial:
            self._engine.add_keys(keys)
            before = link.suffix, link.caller
            link.answered(offer, origin.remote, now)
            self.completed += 1
            # Only one end may use a spare port, since that hears only the other's usual one.
            if origin.port != link.ends.port:
                link.stop_trials()
            if there.spare and not way.by:
                there.spare = False
                self._links.move(link)
            if link.suffix != before[0]:
                self._links.on_change()
            if link.caller != before[1]:
                self._links.on_move()
            if self.namesakes.observe(offer.sender, offer.boot, str(origin.remote), now):
                self.on_warning()
        self._send(response, link, way, origin.local)

    def _choose(self, offer: Offer, origin: Origin) -> Link | None:
        """The surest match wins. A listener that is already taken stands for a new branch."""

        def rank(link: Link) -> int | None:
            there, dials = link.endpoint, link.ends.remote is not None
            if not _listens_at(link, origin):
                return None
            if dials and (there.remote, there.local, there.port) == origin:
                return 0
            if link.claim == offer.link:
                return 1
            if not dials:
                return 4 if not _serves(link, offer) else 3 if link.claim is None else 2
            if link.up:
                return None
            if there.remote == origin.remote:
                return 2
            return None if link.claim and link.sample.keyed else _GUESS

        links = [x for x in self._links if x.ends.encrypt and x.ends.peer == offer.sender]
        ranked = [(place, link) for link in links if (place := rank(link)) is not None]
        place, best = min(ranked, key=lambda pair: pair[0], default=(_GUESS, None))
        for link in self._known if place == _GUESS else ():
            if (link.ends.remote, link.ends.port) == (origin.remote, origin.port):
                check_names(offer.sender, offer.receiver, link.ends.peer, self._mesh.name)
        return best

    def _blame(self, origin: Origin, problem: Problem, now: float) -> None:
        """Tell the links at that address; failing those, the listeners that it may be for."""
        there = [link for link in self._known if link.endpoint.remote == origin.remote]
        listeners = [x for x in self._known if x.ends.remote is None and _listens_at(x, origin)]
        for link in there or listeners:
            self._mesh.complain(link.tag, problem, now)

    def _notice_clear(self, keys: Sequence[bytes], datagram: bytes, now: float) -> None:
        """The engine has counted it as a stranger's."""
        with suppress(Rejected):
            envelope = control.unseal(keys, datagram[COMMON_HEADER:])
            if envelope.kind is Kind.HELLO:
                sender = control.decode_hello(envelope.payload).sender
                for link in self._known:
                    if link.ends.peer == sender:
                        self._mesh.complain(link.tag, problems.PEER_CLEAR, now)

    def _send(self, datagram: bytes, link: Link, way: Way, local: IPAddress | None) -> str | None:
        """Returns why it failed, if it did."""
        try:
            if way.by:
                way.by.send(datagram)
            else:
                self._port.send(datagram, local, way.remote, way.port, link.ends.device)
        except OSError as error:
            self.drops["send_failed"] += 1
            return explain(error)
        return None


def _serves(listener: Link, offer: Offer) -> bool:
    """Whether the listener is free, or is the offer's link, perhaps under earlier settings."""
    return listener.claim in (None, offer.link) or (
        listener.suffix == offer.suffix and not listener.up
    )


def _listens_at(link: Link, origin: Origin) -> bool:
    """Whether `local` allows the address that was called."""
    return link.ends.local in (None, origin.local or link.ends.local)
