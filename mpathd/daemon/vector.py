"""Routing node by node in the daemon: which links may be used, and where the splits go.

The splits come from the distance vector in the mode "nodes", and from link state in the mode "igp".
"""

import math
from collections.abc import Callable
from typing import Any

from mpathd.config.errors import shown
from mpathd.daemon.faults import Faults
from mpathd.daemon.links.link import Link
from mpathd.daemon.links.prices import Prices
from mpathd.daemon.links.table import Links
from mpathd.daemon.settings import Settings
from mpathd.engine.wrapper import Engine
from mpathd.routing.igp import EqualSplits
from mpathd.routing.mesh import Mesh
from mpathd.routing.paths import Graph
from mpathd.routing.vector.router import Gains, NextHop, Router
from mpathd.wire.names import name_id

KIND = "vector"  # of the mesh's messages that carry announcements
_WAYS = {"paths": "over paths", "nodes": "node by node", "igp": "by least cost"}


class Vector:
    """After any call, or any batch of calls, the owner calls `flush`."""

    def __init__(self, engine: Engine, mesh: Mesh, links: Links, faults: Faults) -> None:
        self.mode = "paths"
        self.prices = Prices(None, faults, "nodes")
        self.on_reach: Callable[[float], None] = lambda now: None  # `capacity` or `routed` changed
        self.routed: set[str] = set()  # the destinations that have a split in the engine
        # It outlives a change of mode, as what it has announced may still be believed.
        self.router = Router(mesh.name, Gains(0.0, 0.0, 1.0))
        self._engine = engine
        self._mesh = mesh
        self._links = links
        self._faults = faults
        self._controller = ""
        self._sessions: set[int] = set()
        self._used: set[int] = set()  # by the distance vector
        self._capacity = 0.0  # of those
        self._equal = EqualSplits(Graph(()), mesh.name)
        self._moved: set[str] = set()  # destinations whose equal splits the engine has yet to get

    @property
    def running(self) -> bool:
        return self.mode != "paths"

    @property
    def _adapts(self) -> bool:
        return self.mode == "nodes"

    def configure(self, settings: Settings, now: float) -> None:
        self._controller = name = settings.config.controller
        self.mode = settings.law(name).mode
        if not self._adapts:
            # Its samples would be stale on a return.
            self.prices = Prices(None, self._faults, "nodes")
        self.prices.configure(settings, set(), self._links)
        if self._adapts:
            params: Any = settings.parameters(name)
            self.router.gains = Gains(params.beta, params.nu, params.period)
        self.follow_links(now)

    def follow_mesh(self) -> None:
        """The links have changed, or some node's mode. Only nodes of this mode forward."""
        edges = []
        if self.mode == "igp":
            nodes = self._mesh.nodes()
            alike = {self._mesh.name, *(name for name in nodes if nodes[name].mode == "igp")}
            edges = [edge for edge in self._mesh.graph().edges if alike.issuperset(edge[:2])]
        old, self._equal = self._equal.edges, EqualSplits(Graph(edges), self._mesh.name)
        new = self._equal.edges
        self._moved |= {to for to in old | new if old.get(to) != new.get(to)}

    def session_changed(self, tag: int, exists: bool, now: float) -> None:
        """Call before the engine has the cookie: a restarted peer must get no data on old terms."""
        self._sessions.discard(tag)
        if tag in self._used:
            self._used.remove(tag)
            self.router.link_down(tag, now)
            self.flush(now)
        if exists:
            self._sessions.add(tag)

    def follow_links(self, now: float) -> None:
        usable = {link.tag for link in self._links if self._usable(link)}
        for tag in sorted(self._used - usable):
            self.router.link_down(tag, now)
        for tag in sorted(usable - self._used):
            self.router.link_up(tag, now)
        self._used = usable

    def receive(self, tag: int, body: Any, now: float) -> None:
        if tag not in self._used:
            self.follow_links(now)  # what makes the link usable may have come in the same batch
        if tag in self._used:
            self.router.receive(tag, body, now)

    def step(self, now: float) -> None:
        """Move the splits, from link samples that have just been read."""
        if self._adapts:
            self.prices.tick(now)
            links = [self._links.by_tag[tag] for tag in self._used]
            prices = {link.tag: self.prices.of(link).get(self._controller, 0.0) for link in links}
            self.router.step(now, prices)

    def next_step(self, now: float) -> float:
        # A link that has just gone idle needs one more step, to take its price back.
        if self._adapts and (
            self.router.busy or self.prices.busy or any(x.sample.active for x in self._links)
        ):
            # After a late step the next is skipped, as a very short one would measure only noise.
            period = self.router.gains.period
            return math.ceil(now / period + 0.5) * period
        return math.inf

    def poll(self, now: float) -> float:
        return self.router.poll(now) if self._adapts else math.inf

    def flush(self, now: float) -> bool:
        """Carry out what the router has decided. Returns whether the mesh has more to send."""
        # The splits go first: neighbours may act on an announcement as soon as it is sent.
        messages, changed = self.router.drain()
        moved, self._moved = self._moved, set()
        splits = {
            to: {hop.tag: hop.share for link, hop in self.next_hops(to) if hop.share > 0}
            for to in changed | moved
        }
        if splits:
            self._engine.set_splits([(name_id(to), split) for to, split in splits.items()])
        for tag, body in messages:
            if tag in self._used:
                self._mesh.send(tag, KIND, body, now)
        flipped = {to for to, split in splits.items() if bool(split) != (to in self.routed)}
        capacity = sum(link.announced_capacity for link in self._links if link.tag in self._used)
        if flipped or moved or capacity != self._capacity:
            self.routed ^= flipped
            self._capacity = capacity
            self.on_reach(now)
        return bool(messages)

    def next_hops(self, to: str) -> list[tuple[Link, NextHop]]:
        links, source = self._links.by_tag, self._equal if self.mode == "igp" else self.router
        return [(links[hop.tag], hop) for hop in source.next_hops(to) if hop.tag in links]

    def capacity(self, to: str) -> float:
        """Of a flow's pseudo-path; 0 without a route."""
        return (self._equal.capacity(to) or self._capacity) * (to in self.routed)

    def price(self, to: str) -> float | None:
        return self.router.price(to) if self._adapts else None

    def why_unrouted(self, to: str) -> str:
        info = self._mesh.nodes().get(to)
        if info is None:
            return f"no working links lead to {shown(to)}"
        way = _WAYS[self.mode]
        if info.mode not in ("", self.mode):
            return f"{shown(to)} runs {shown(info.controller)}, which does not route {way}"
        if self.mode == "igp":
            return f"every way to {shown(to)} has a node that does not route {way}"
        if not self._used:
            return "no neighbour routes node by node"
        return (
            f"no neighbour announces {shown(to)}; every node on the way needs a node-* controller"
        )

    def conflict(self, link: Link) -> str | None:
        """What is wrong, if the link's peer routes in the other mode."""
        info = self._mesh.nodes().get(link.ends.peer)
        if not link.up or info is None or info.mode in ("", self.mode):
            return None
        way = _WAYS.get(info.mode, f"in the unknown mode {shown(info.mode)}")
        return (
            f"{shown(link.ends.peer)} routes {way} ({shown(info.controller)}) and this node "
            f"{_WAYS[self.mode]} ({shown(self._controller)}), so the link is not used for "
            "node routing; give both controllers of one mode"
        )

    def warnings(self) -> list[str]:
        return [f"link {shown(x.name)}: {why}" for x in self._links if (why := self.conflict(x))]

    def _usable(self, link: Link) -> bool:
        resting = link.stalled or link.dormant
        if not (self._adapts and link.up and not resting and link.tag in self._sessions):
            return False
        info = self._mesh.nodes().get(link.ends.peer)
        return info is not None and info.mode == self.mode
