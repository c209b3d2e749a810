"""Runs the search for each link's MTU, and works out what a path leaves for an inner packet."""

import math
from collections.abc import Iterable
from typing import Any

from mpathd.daemon.faults import RESTART_DELAY, Faults
from mpathd.daemon.links.link import Link
from mpathd.daemon.links.table import Links
from mpathd.engine.wrapper import UNSHAPED
from mpathd.links.mtu import MtuSearch
from mpathd.routing.mesh import Mesh
from mpathd.routing.paths import Edge
from mpathd.wire.constants import COMMON_HEADER, LEAST_MTU, OUTER_HEADERS, header_size

KIND = "mtu"


def inner_mtu(edges: Iterable[Edge], hops: int, most: int) -> int:
    """An edge's MTU is announced as if it ran over IPv4, in the clear."""
    room = OUTER_HEADERS[4] + header_size(hops)
    return min([most, *(edge.mtu - room for edge in edges if edge.mtu >= LEAST_MTU[4])])


class Mtus:
    def __init__(self, mesh: Mesh, links: Links, faults: Faults) -> None:
        self._mesh = mesh
        self._links = links
        self._faults = faults
        self._searches: dict[Link, MtuSearch] = {}

    def poll(self, now: float) -> float:
        """Check the links that are new or busy. Returns when a search needs the next call."""
        deadline, before = math.inf, self._searches
        self._searches = {}
        for link in self._links:
            search = before.get(link)
            if search is None or search.least != link.least_mtu:
                search = MtuSearch(link.least_mtu)
            try:
                deadline = min(deadline, self._poll(link, search, now))
                link.send_whole(search.proven)
                self._searches[link] = search
            except Exception:
                self._faults.record("link", link.name)
                deadline = min(deadline, now + RESTART_DELAY)
        return deadline

    def _poll(self, link: Link, search: MtuSearch, now: float) -> float:
        if not link.up:
            search.forget()
            return math.inf
        if link.sample.active or not search.checked:
            search.check(now)
        # Oversized packets are lost as at a policer, and the cut for that must not slow the cure.
        capacity = link.quality.control.lossless_rate or UNSHAPED
        for stage, size in search.poll(now, capacity, link.sample.rtt, link.thin_rate):
            padded = size - link.outer_headers - COMMON_HEADER
            self._mesh.send(link.tag, KIND, ["probe", stage, size], now, pad_to=padded)
        return search.deadline

    def due(self, now: float) -> bool:
        return any(link.sample.active and s.stale(now) for link, s in self._searches.items())

    def receive(self, tag: int, body: Any, now: float) -> None:
        link = self._links.by_tag.get(tag)
        match body:
            case ["probe", int(stage), int(size)] if (
                0 <= min(stage, size) <= max(stage, size) < 2**63
            ):
                self._mesh.send(tag, KIND, ["answer", stage, size], now)
            case ["answer", int(stage), int(size)] if link in self._searches:
                search = self._searches[link]
                try:
                    search.answered(stage, size, now)
                    if search.mtu != link.mtu:
                        link.set_mtu(search.mtu, now)
                except Exception:
                    self._faults.record("link", link.name)
                    del self._searches[link]
