"""The control plane's one face: datagrams and times go in, events and a graph come out.

After any call, or any batch of calls, the owner calls `poll` and then `drain`.
"""

import math
import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mpathd.links.session import Neighbour, Random
from mpathd.links.stream import Stream
from mpathd.routing.linkstate.database import NodeInfo
from mpathd.routing.linkstate.flooding import LinkState, Outbox
from mpathd.routing.linkstate.records import MAX_RECORD, Advert, Facts, Section, decode_record
from mpathd.routing.paths import Edge, Graph
from mpathd.wire import control
from mpathd.wire.control import JSON, Envelope, Hello, Kind, Rejected
from mpathd.wire.problems import Problem

__all__ = [
    "JSON",
    "Changed",
    "Cookie",
    "Event",
    "Mesh",
    "Message",
    "NodeInfo",
    "Transmit",
]

HELLO_INTERVAL = 0.25
SLOW_HELLO_INTERVAL = 10.0
MAX_EVENTS = 16384


@dataclass(frozen=True, slots=True)
class Transmit:
    tag: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Cookie:
    """The link's new cookie; 0 means that it has none."""

    tag: int
    cookie: int


@dataclass(frozen=True, slots=True)
class Message:
    """What a neighbour passed to `send`. The shape of `body` is for the receiver to check."""

    tag: int
    kind: str
    body: JSON


@dataclass(frozen=True, slots=True)
class Changed:
    """The database changed; `topology` is False if only notes did."""

    topology: bool


Event = Transmit | Cookie | Message | Changed


@dataclass(slots=True)
class _Link:
    neighbour: Neighbour
    passive: bool  # the peer is the one to call
    encrypted: bool
    last_hello: float = -math.inf
    backup: bool = False
    cost: float | None = None
    dormant: bool = False  # a backup that is not needed, and so is spared the flooding
    stream: Stream | None = None
    quality: tuple[float, int, bool] = (0.0, 0, False)  # capacity, MTU, degraded

    @property
    def next_hello(self) -> float:
        slow = self.passive or self.dormant
        return self.last_hello + (SLOW_HELLO_INTERVAL if slow else HELLO_INTERVAL)


class Mesh:
    """One node's part in the mesh. `random(n)` returns n unguessable bytes."""

    def __init__(
        self, name: str, keys: list[bytes], *, random: Random = secrets.token_bytes
    ) -> None:
        if not control.is_name(name):
            raise ValueError(f"a node's name has 1 to {control.MAX_NAME} characters")
        self.name = name
        self.drops: Counter[str] = Counter()
        self.set_keys(keys)
        self._random = random
        self._boot = random(8)
        self._state = LinkState(name, self._boot)
        self._links: dict[int, _Link] = {}
        self._links_changed = False
        self._events: list[Event] = []
        self._cookies: dict[int, int] = {}
        self._now = 0.0

    def set_keys(self, keys: list[bytes]) -> None:
        """The first key signs and all verify. Sessions carry on."""
        if not keys:
            raise ValueError("a mesh needs at least one key")
        self._keys = tuple(keys)

    def add_link(
        self, tag: int, peer: str, now: float, passive: bool = False, encrypted: bool = False
    ) -> None:
        """Start the handshake on a link, which replaces any that had this tag."""
        if not 0 <= tag <= control.MAX_TAG or not control.is_name(peer):
            raise ValueError(f"cannot add link {tag} to {peer!r}")
        self.remove_link(tag, now)
        link = _Link(Neighbour(self.name, self._boot, tag, peer, self._random), passive, encrypted)
        self._links[tag] = link
        self._retry(link)

    def remove_link(self, tag: int, now: float) -> None:
        self._now = now
        if link := self._links.pop(tag, None):
            self._events = [event for event in self._events if getattr(event, "tag", None) != tag]
            if link.neighbour.session:
                link.neighbour.restart()
                self._session_changed(link)

    def set_link(
        self,
        tag: int,
        now: float,
        *,
        up: bool,
        capacity: float,
        mtu: int,
        degraded: bool = False,
        backup: bool = False,
        cost: float | None = None,
    ) -> None:
        """Take the engine's verdict. Repeating one costs nothing."""
        if not (0 <= capacity < math.inf and 0 <= mtu <= 65535):
            raise ValueError(f"link {tag} cannot have capacity {capacity} and MTU {mtu}")
        self._now = now
        link = self._links[tag]
        quality = float(capacity), int(mtu), bool(degraded)
        told = link.quality, link.backup, link.cost
        if up != link.neighbour.up or (up and (quality, backup, cost) != told):
            self._links_changed = True
        if up and not link.neighbour.up and link.stream:
            link.stream.hurry(now)
            self._state.pending.add(tag)
        link.neighbour.up, link.quality, link.backup, link.cost = up, quality, backup, cost

    def hurry(self, tag: int, now: float) -> None:
        """The link has just become able to carry a hello."""
        self._now = now
        self._links[tag].last_hello = -math.inf

    def complain(self, tag: int, problem: Problem, now: float) -> None:
        """Give a reason why the link does not work, for `problem` to tell for a while."""
        self._now = now
        self._links[tag].neighbour.complain(problem, now)

    def announce(
        self,
        now: float,
        *,
        addresses: Sequence[str] = (),
        prefixes: Sequence[str],
        controller: str,
        mode: str,
        notes: dict[str, JSON],
    ) -> None:
        """State this node's own facts. Bad ones raise ValueError and change nothing."""
        self._now = now
        shared = self._state.prepare(Section.NOTES, notes)
        facts = Facts(tuple(addresses), tuple(prefixes), controller, mode)
        # Notes change often, and parsing a thousand prefixes takes milliseconds.
        if facts != self._state.database.value((self.name, Section.FACTS)):
            self._state.publish(self._state.prepare(Section.FACTS, facts))
        self._state.publish(shared)

    def receive(self, tag: int, data: bytes, now: float) -> None:
        """Take a datagram from a link. Whatever is wrong with it is counted, never raised."""
        self._now = now
        link = self._links.get(tag)
        if link is None:
            self.drops["unknown_link"] += 1
            return
        try:
            envelope = control.unseal(self._keys, bytes(data))
            if envelope.kind is Kind.HELLO:
                self._receive_hello(link, envelope)
                return
            link.neighbour.admit(envelope)
            if envelope.kind is Kind.SEGMENT:
                self._receive_segment(link, envelope)
            else:
                self._emit(Message(tag, *control.decode_message(envelope.payload)))
        except Rejected as rejection:
            self.drops[rejection.reason] += 1
            if rejection.problem:
                link.neighbour.complain(rejection.problem, now)

    def send(self, tag: int, kind: str, body: JSON, now: float, pad_to: int = 0) -> None:
        """Send one unreliable message, in a datagram of exactly `pad_to` bytes if that is given."""
        self._now = now
        payload = control.encode_message(kind, body, pad_to)
        link = self._links.get(tag)
        if link and link.neighbour.session:
            self._transmit(link, Kind.MESSAGE, payload)
        else:
            self.drops["no_session"] += 1

    def poll(self, now: float) -> float:
        """Run the timers. Returns when to call again, which is always finite."""
        self._now = now
        deadline = self._state.poll(now)
        self._update_dormancy()
        for tag, link in self._links.items():
            self._retry(link)
            if link.stream and link.stream.deadline <= now:
                self._state.pending.add(tag)
        self._flush()
        for link in self._links.values():
            if not link.neighbour.working:
                deadline = min(deadline, link.next_hello)
            if link.stream:
                deadline = min(deadline, link.stream.deadline)
        return deadline

    def drain(self) -> list[Event]:
        """All that has happened since the last call: cookies first, and `Changed` last."""
        self._flush()
        events: list[Event] = [Cookie(*item) for item in self._cookies.items()]
        events += self._events
        if changed := self._state.changed:
            events.append(Changed(topology=changed != {Section.NOTES}))
        self._events, self._cookies, self._state.changed = [], {}, set()
        return events

    def graph(self) -> Graph:
        """The links among reachable nodes: the same object until some node's links change."""
        self._advertise()
        return self._state.database.graph()

    def backups(self) -> set[Edge]:
        """The edges of backup links, needed or not. The result is shared: do not change it."""
        self._advertise()
        return self._state.database.backups()

    def clear_links(self) -> list[tuple[str, str]]:
        self._advertise()
        return self._state.database.clear_links()

    def dormant(self, tag: int) -> bool:
        """Whether, at the last poll, the link was a backup whose peer is reached without it."""
        return self._links[tag].dormant

    def nodes(self) -> dict[str, NodeInfo]:
        """The reachable nodes, this one included. The result is shared: do not change it."""
        self._advertise()
        return self._state.database.nodes()

    def problem(self, tag: int) -> Problem | None:
        """Why the link is not authenticated, if it is not."""
        return self._links[tag].neighbour.problem(self._now)

    def warnings(self) -> list[str]:
        return self._state.warnings(self._now)

    def _receive_hello(self, link: _Link, envelope: Envelope) -> None:
        before = link.neighbour.session
        hello = control.decode_hello(envelope.payload)
        answer, doubt = link.neighbour.greet(hello, envelope.counter)
        if doubt:
            self.drops[doubt] += 1
        if answer:
            self._hello(link, answer)
        if link.neighbour.session is not before:
            self._session_changed(link)

    def _receive_segment(self, link: _Link, envelope: Envelope) -> None:
        assert link.stream  # a link has one whenever it has a session
        tag = link.neighbour.tag
        self._state.pending.add(tag)
        for frame in link.stream.receive(control.decode_segment(envelope.payload), self._now):
            try:
                self._state.receive(tag, decode_record(frame), self._now)
            except Rejected as rejection:
                self.drops[rejection.reason] += 1

    def _session_changed(self, link: _Link) -> None:
        tag, session = link.neighbour.tag, link.neighbour.session
        self._cookies[tag] = session.cookie if session else 0
        self._links_changed = True
        if session:
            outbox = self._state.outboxes[tag] = Outbox(self._state.database)
            link.stream = Stream(lambda: None if link.dormant else outbox.pop(), MAX_RECORD)
            self._state.pending.add(tag)
        else:
            link.stream = None
            del self._state.outboxes[tag]
            self._state.pending.discard(tag)

    def _advertise(self) -> None:
        if self._links_changed:
            self._links_changed = False
            adverts = [
                Advert(tag, end.peer, end.session.link, *x.quality, x.backup, x.encrypted, x.cost)
                for tag, x in sorted(self._links.items())
                if (end := x.neighbour).up and end.session
            ]
            self._state.publish(self._state.prepare(Section.LINKS, adverts))

    def _update_dormancy(self) -> None:
        self._advertise()
        for tag, link in self._links.items():
            dormant = link.backup and self._state.database.joined(self.name, link.neighbour.peer)
            if link.dormant and not dormant and link.stream:
                self._state.pending.add(tag)
            link.dormant = dormant

    def _flush(self) -> None:
        self._advertise()
        pending, self._state.pending = self._state.pending, set()
        for tag in sorted(pending):
            link = self._links[tag]
            assert link.stream
            if self._state.outboxes[tag].overflowing:
                # The peer has long been silent. A new session starts from a clean copy.
                link.neighbour.restart()
                self._session_changed(link)
                continue
            for segment in link.stream.transmit(self._now):
                self._transmit(link, Kind.SEGMENT, control.encode_segment(segment))

    def _retry(self, link: _Link) -> None:
        if not link.neighbour.working and link.next_hello <= self._now:
            link.last_hello = self._now
            self._hello(link, link.neighbour.hello())

    def _hello(self, link: _Link, hello: Hello) -> None:
        self._transmit(link, Kind.HELLO, control.encode_hello(hello))

    def _transmit(self, link: _Link, kind: Kind, payload: bytes) -> None:
        neighbour = link.neighbour
        session = control.NO_SESSION
        if neighbour.session and kind is not Kind.HELLO:
            session = neighbour.session.outgoing
        envelope = Envelope(kind, session, neighbour.next_counter(), payload)
        self._emit(Transmit(neighbour.tag, control.seal(self._keys[0], envelope)))

    def _emit(self, event: Event) -> None:
        if len(self._events) < MAX_EVENTS:
            self._events.append(event)
        else:
            self.drops["overflow"] += 1
