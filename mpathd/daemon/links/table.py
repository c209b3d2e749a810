"""The node's links, by tag: adding and removing them, and keeping their sockets working."""

import errno
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

from mpathd.config.network import IPAddress
from mpathd.config.node import LinkConfig, NodeConfig
from mpathd.daemon.alarm import Alarm
from mpathd.daemon.faults import Faults
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.links.endpoint import Ends
from mpathd.daemon.links.link import Link
from mpathd.daemon.state import State
from mpathd.engine.samples import LinkSample, Origin
from mpathd.engine.wrapper import Engine
from mpathd.routing.mesh import Mesh
from mpathd.wire.constants import MAX_LINKS
from mpathd.wire.control import Rejected

log = logging.getLogger(__name__)

_RETRY = 1.0
_LEAST_STAY = 0.1  # at one address, as each move makes a socket
_ROAMING_TIMEOUT = 2.0  # down for this long after a move, a link tries its `remote` again
_UNCONFIRMED = 10.0  # an accepted link with no key is kept this long after its last handshake
_SPARE_AFTER = 3.0, 5.0  # the range of the wait before each new source port, so that ends differ
_DORMANT = 4  # how many more such waits a backup makes, as it calls seldom


class Links:
    def __init__(
        self,
        engine: Engine,
        mesh: Mesh,
        host: Resources,
        offloads: bool,
        faults: Faults,
        state: State,
    ) -> None:
        self.by_tag: dict[int, Link] = {}
        self.counts = Counter(link_moves=0, lookups_failed=0)
        self.retry = Alarm(self._reconnect)
        self.on_move: Callable[[], None] = lambda: None  # a link has a new remote address
        self.on_change: Callable[[], None] = lambda: None  # a listener gained or lost a link
        self.on_handshake: Callable[[Origin, bytes], None] = lambda *_: None  # at a spare port
        self._engine = engine
        self._mesh = mesh
        self._host = host
        self._offloads = offloads
        self._faults = faults
        self._state = state

    def __iter__(self) -> Iterator[Link]:
        return iter(self.by_tag.values())

    def discovered(self, tag: int) -> tuple[float, float] | None:
        link = self.by_tag.get(tag)
        return (
            (link.capacity, link.quality.discovered) if link and link.quality.discovered else None
        )

    def neighbours(self) -> dict[IPAddress, str]:
        """The peers, by the underlay addresses at which they are or may be."""
        return {
            address: link.ends.peer
            for link in self
            for address in (link.endpoint.remote, link.caller, *link.endpoint.candidates)
            if address
        }

    def close(self) -> None:
        for link in self:
            link.endpoint.close()

    def configure(self, config: NodeConfig, now: float) -> None:
        """A link whose ends are unchanged keeps its tag, its session and its packets."""
        named = config.named_links()
        wanted = {Ends.of(c, config): (name, c) for name, c in named.items()}
        kept: dict[Ends, list[Link]] = {ends: [] for ends in wanted}
        freed = {}
        for link in list(self):
            if link.ends in kept:
                kept[link.ends].append(link)
            else:
                freed[link.name] = link.tag
        names = {name for ends, (name, _) in wanted.items() if not kept[ends]}
        while sum(len(links) or 1 for links in kept.values()) > MAX_LINKS:
            link = max(kept.values(), key=len).pop()  # the file's own links come before branches
            freed[link.name] = link.tag
        for tag in freed.values():
            self._remove(self.by_tag[tag], now)
        # Other nodes may still send along a freed tag, so those are given out last.
        unused = [tag for tag in range(MAX_LINKS) if tag not in self.by_tag]
        tags = iter(unused + [tag for name, tag in freed.items() if name not in names])

        hosts = self._state.memory.hosts
        for name in hosts.keys() - {link.remote for link in config.links}:
            del hosts[name]
        self.by_tag, taken = {}, {name for name, link in named.items() if link.remote}
        for ends, (name, settings) in wanted.items():
            if not kept[ends]:
                tag = freed[name] if name in freed else next(tags)
                kept[ends].append(self._open(tag, name, ends, settings, now))
            # Of two that the peer names alike, one is left over from its earlier settings.
            for link in sorted(kept[ends], key=lambda link: -link.answered_at):
                if ends.remote is None:
                    link.name = _unique(name + link.suffix, taken)
                    taken.add(link.name)
                else:
                    suffix = f"/{name}" if settings.name else name.removeprefix(ends.peer)
                    link.rekeying.outdated |= suffix != link.suffix
                    link.name, link.suffix = name, suffix
            for link in kept[ends]:
                link.configure(settings, any(other.backup for other in config.links))
                link.advertise(now)
                self.by_tag[link.tag] = link

    def branch(self, listener: Link, now: float) -> Link:
        """One more link under the same [[link]] table."""
        tag = next((tag for tag in range(MAX_LINKS) if tag not in self.by_tag), None)
        if tag is None:
            raise Rejected("too_many_links")
        link = self.by_tag[tag] = self._open(tag, "", listener.ends, listener.config, now)
        self.on_change()
        return link

    def read(self, now: float) -> bool:
        """Sample every link. Returns whether the mesh was told anything new."""
        changed = False
        for sample in self._engine.links():
            link = self.by_tag[sample.tag]
            try:
                self._follow(link, sample, now)
                changed |= link.observe(sample, now)
            except Exception:
                self._faults.record("link", link.name)
                link.restart(now)
                changed = True
            if not link.up:
                self.retry.at(now + _RETRY)
            elif sample.stalled and link.ends.encrypt and link.endpoint.suspect:
                self.retry.soon()
        return changed

    def follow_mesh(self) -> None:
        for link in self:
            if link.backup or link.dormant:
                link.set_dormant(self._mesh.dormant(link.tag))

    def warnings(self, config: NodeConfig) -> list[str]:
        """The subnet of an overlay address is routed into the TUN without being announced."""
        return [
            f"link {link.name}: {remote} is in the subnet of {address}, so the tunnel "
            f"is routed into itself; write {address.ip}/{address.max_prefixlen} in `addresses`"
            for address in config.addresses
            for link in self
            if (remote := link.endpoint.remote)
            and link.endpoint.local == address.ip
            and remote in address.network
        ]

    def kernel_changed(self) -> None:
        # A link that is still up may be about to fail of this change, so it is marked too.
        for link in self:
            link.endpoint.suspect = True
            link.endpoint.hurry()
        self.retry.soon()

    def _open(self, tag: int, name: str, ends: Ends, config: LinkConfig, now: float) -> Link:
        known = self._state.memory.hosts.get(str(ends.remote), ())
        link = Link(tag, name, ends, config, self._engine, self._mesh, known, self._host)
        self.reopen(link)
        self._look_up(link, now)
        self._mesh.add_link(
            tag, ends.peer, now, passive=ends.remote is None, encrypted=ends.encrypt
        )
        return link

    def _look_up(self, link: Link, now: float) -> None:
        link.endpoint.look_up(now, partial(self._looked_up, link))

    def _looked_up(self, link: Link, found: bool) -> None:
        self.counts["lookups_failed"] += not found
        if found:
            self._state.memory.hosts[str(link.ends.remote)] = sorted(
                link.endpoint.candidates, key=str
            )
            self.on_move()
        self.retry.soon()

    def _follow(self, link: Link, sample: LinkSample, now: float) -> None:
        there = link.endpoint
        if sample.moves == link.moves:
            return
        if now < there.moved_at + _LEAST_STAY:
            self.retry.at(there.moved_at + _LEAST_STAY)
            return
        link.moves, known = sample.moves, there.remote is not None
        if (origin := self._engine.origin(link.tag)) and there.follow(origin, now):
            log.info("link %r: the peer is at %s, UDP port %d", link.name, there.remote, there.port)
            self.counts["link_moves"] += known
            self.move(link)

    def move(self, link: Link) -> None:
        self.reopen(link)
        self.on_move()

    def reopen(self, link: Link) -> None:
        link.connect(self._offloads)

    def _reconnect(self, now: float) -> None:
        for sample in self._engine.links():
            link = self.by_tag[sample.tag]
            there = link.endpoint
            self._follow(link, sample, now)
            if not sample.up:
                link.log_mismatch()
                self._revive(link, sample, now)
                self.retry.at(now + _RETRY)
            # A clear link's peer would not follow to another source address.
            elif link.ends.encrypt and (there.stranded or (there.suspect and sample.stalled)):
                self.reopen(link)

    def _revive(self, link: Link, sample: LinkSample, now: float) -> None:
        there = link.endpoint
        self._look_up(link, now)
        if link.ends.remote is None:
            if link.claim and not sample.keyed and now > link.answered_at + _UNCONFIRMED:
                self._retire(link, now)
                return
        elif now > max(there.moved_at, link.down_since) + _ROAMING_TIMEOUT and there.fall_back(
            now, sample.hears
        ):
            self.move(link)
            return
        elif link.ends.encrypt:
            self._try_spare_port(link, now)
        refused = link.ends.encrypt and sample.error == errno.ECONNREFUSED  # see `Handshakes`
        if there.suspect or there.error or (sample.error and not refused):
            link.remember_error(sample.error, now)
            self.reopen(link)

    def _try_spare_port(self, link: Link, now: float) -> None:
        """A box on the way may drop one UDP flow for good, and pass the next."""
        if now >= link.spare_due:
            link.endpoint.start_trial(self.on_handshake)
        if not now < link.spare_due < math.inf:
            wait = self._host.random.uniform(*_SPARE_AFTER)
            link.spare_due = now + wait * (1 + _DORMANT * link.dormant)

    def _retire(self, link: Link, now: float) -> None:
        """A listener's last link is opened afresh by `configure`, to wait for its peer."""
        self._remove(link, now)
        del self.by_tag[link.tag]
        self.on_change()

    def _remove(self, link: Link, now: float) -> None:
        self._mesh.remove_link(link.tag, now)
        self._engine.remove_link(link.tag)
        link.endpoint.close()


def _unique(name: str, taken: set[str]) -> str:
    return next(x for n in count(1) if (x := f"{name}#{n}" if n > 1 else name) not in taken)
