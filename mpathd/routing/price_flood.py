"""Spreads link prices over the mesh, within a fixed part of each link's capacity.

Prices are soon outdated, so they are not sent reliably, as link state is. They travel in batches,
a newer advertisement replaces one that still waits, and each expires unless it is refreshed.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mpathd.routing.prices import PriceTable
from mpathd.wire import adverts
from mpathd.wire.adverts import Advert, Prices

SHARE = 0.004  # of a link's capacity
# Every batch costs both ends CPU time, and prices never quite rest. So a link's batches go at a
# low rate, from a token bucket that lets the news of a real change through at once.
MEAN_GAP = 0.33
BURST = 2.0  # seconds' worth
LEAST_GAP = 0.05
REFRESH = 2.0
LIFE = 7.0  # two refreshes may be lost
_ONE_RUN = 64  # more than the advertisements of one origin in LIFE


class _Held(NamedTuple):
    advert: Advert
    born: float

    def older_than(self, other: Advert, now: float) -> bool:
        """Sequences that are far apart are from different runs of the origin, so age decides."""
        half = adverts.SEQUENCES // 2
        ahead = (other.sequence - self.advert.sequence + half) % adverts.SEQUENCES - half
        return ahead > 0 if abs(ahead) <= _ONE_RUN else now - other.age > self.born


@dataclass
class _Peer:
    capacity: float
    waiting: dict[int, None] = field(default_factory=dict)  # origins, longest wait first
    free_at: float = -math.inf
    paid_until: float = -math.inf


class PriceFlood:
    """The prices of one law, at one node. The owner calls `poll` after any other call."""

    def __init__(self, origin: int, sequence: int) -> None:
        """`sequence` should be random, so that a restart seldom repeats the last run's."""
        self.table = PriceTable()
        self._origin, self._sequence = origin, sequence
        self._own: Prices = {}
        self._held: dict[int, _Held] = {}
        self._peers: dict[int, _Peer] = {}
        self._refresh = self._expiry = math.inf

    def set_links(self, capacities: Mapping[int, float]) -> None:
        """The working links, by tag. A new neighbour learns of others as they refresh."""
        self._peers = {tag: self._peers.get(tag) or _Peer(0.0) for tag in capacities}
        for tag, peer in self._peers.items():
            peer.capacity = capacities[tag]

    def publish(self, prices: Prices, now: float) -> None:
        self._own = prices
        self._sequence = (self._sequence + 1) % adverts.SEQUENCES
        self._take(Advert(self._origin, self._sequence, 0.0, prices), now, None)
        self._refresh = now + REFRESH if prices else math.inf

    def receive(self, tag: int, text: str, now: float) -> None:
        """Raises Rejected, and takes none of a batch that is malformed."""
        for advert in adverts.decode(text):
            held = self._held.get(advert.origin)
            if advert.origin == self._origin or advert.age >= LIFE:
                continue
            if held is None or held.older_than(advert, now):
                self._take(advert, now, tag)
            elif advert.sequence == held.advert.sequence and tag in self._peers:
                self._peers[tag].waiting.pop(advert.origin, None)

    def poll(self, now: float) -> Iterator[tuple[int, str]]:
        """The batches that may go now, each with its link's tag."""
        if now >= self._refresh:
            self.publish(self._own, now)
        if now >= self._expiry:
            self._expire(now)
        for tag, peer in self._peers.items():
            if peer.waiting and now >= peer.free_at:
                text = adverts.encode(self._batch(peer, now))
                bits = 8 * (len(text) + adverts.MESSAGE_OVERHEAD)
                gap = max(MEAN_GAP, bits / (SHARE * peer.capacity))
                peer.paid_until = max(peer.paid_until, now - BURST) + gap
                # On a grid, so that one wake-up serves all links.
                peer.free_at = math.ceil(max(peer.paid_until, now + 1e-9) / LEAST_GAP) * LEAST_GAP
                yield tag, text

    @property
    def deadline(self) -> float:
        """When `poll` next has something to do; never, once all prices have expired."""
        waits = (peer.free_at for peer in self._peers.values() if peer.waiting)
        return min(self._refresh, self._expiry, *waits)

    def _take(self, advert: Advert, now: float, came_by: int | None) -> None:
        self._held[advert.origin] = _Held(advert, now - advert.age)
        self._expiry = min(self._expiry, now - advert.age + LIFE)
        self.table.install(advert.origin, advert.prices)
        for tag, peer in self._peers.items():
            if tag == came_by:
                peer.waiting.pop(advert.origin, None)
            else:
                peer.waiting[advert.origin] = None

    def _batch(self, peer: _Peer, now: float) -> list[Advert]:
        batch, room = [], adverts.MAX_BATCH
        for origin in list(peer.waiting):
            advert, born = self._held[origin]
            if (room := room - adverts.size(advert)) < 0:
                break
            del peer.waiting[origin]
            batch.append(advert._replace(age=now - born))
        return batch

    def _expire(self, now: float) -> None:
        for origin in [origin for origin, held in self._held.items() if held.born + LIFE <= now]:
            del self._held[origin]
            self.table.install(origin, {})
            for peer in self._peers.values():
                peer.waiting.pop(origin, None)
        self._expiry = min((held.born + LIFE for held in self._held.values()), default=math.inf)
