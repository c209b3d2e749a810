"""The multipath distance vector of Paganini and Mallada. See docs/internals/node-routing.md.

After any call that feeds a Router, call `poll` and `drain`, in that order.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from mpathd.routing.vector.messages import MAX_NUMBER, MAX_PRICE, Row, parse
from mpathd.routing.vector.peer import Peer
from mpathd.routing.vector.route import Route

MAX_DESTINATIONS = 1000
REFRESH = 60.0  # rows are acknowledged, so this only serves a neighbour whose table was full
HOLD = 10.0  # a withdrawn destination keeps its rank at least this long
LONGEST_STEP = 10.0  # in periods: the first step after a rest must not make up for all of it


class Gains(NamedTuple):
    """Equation 35, per step of `period` seconds, with prices in seconds."""

    beta: float
    nu: float
    period: float


class NextHop(NamedTuple):
    tag: int
    share: float
    price: float  # the link's plus the neighbour's
    blocked: bool


class Router:
    def __init__(self, name: str, gains: Gains) -> None:
        self.name = name
        self.gains = gains
        self.drops: Counter[str] = Counter()
        self._seq = 1
        self._numbers = itertools.count(1)
        self._peers: dict[int, Peer] = {}
        self._routes: dict[str, Route] = {}
        self._prices: dict[int, float] = {}
        self._prices_moved = False
        self._moving: set[str] = set()  # the next step visits only these
        self._priced: set[str] = set()  # these could gain from a link that they do not use
        self._changed: set[str] = set()
        self._withdrawn: dict[str, float] = {}  # when to try to forget each, earliest first
        self._now = 0.0
        self._stepped: float | None = None
        self._refresh_at = math.inf

    @property
    def busy(self) -> bool:
        """Prices or splits are still moving, so `step` is due even without local traffic."""
        return self._prices_moved or bool(self._moving)

    def link_up(self, tag: int, now: float) -> None:
        """Start a session. Nothing that was sent before the neighbour restarted may follow."""
        self.link_down(tag, now)
        self._peers[tag] = Peer(self._numbers)
        self._peers[tag].announce([self.name, *self._routes])
        self._refresh_at = min(self._refresh_at, now + REFRESH)

    def link_down(self, tag: int, now: float) -> None:
        self._now = now
        if tag in self._peers:
            self._forget_offers(tag)
            del self._peers[tag]
            self._prices.pop(tag, None)

    def receive(self, tag: int, body: Any, now: float) -> None:
        self._now = now
        peer, message = self._peers.get(tag), parse(body)
        if peer is None or message is None:
            self.drops["malformed" if peer else "no_session"] += 1
            return
        if message.epoch > peer.heard_epoch:
            # The neighbour brought the link up, perhaps after us, and forgot what we had said.
            peer.heard_epoch = peer.floor = message.epoch
            self._forget_offers(tag)
            peer.announce([self.name, *self._routes])
        if message.epoch == peer.heard_epoch:
            peer.acknowledged(message.acks)
        if message.rows and message.number >= peer.floor:
            peer.acknowledge(message.number, now)
            for row in message.rows:
                self._hear(tag, row, message.number)

    def step(self, now: float, link_prices: Mapping[int, float]) -> None:
        """Move the splits and announce the new prices. A link without a price is free."""
        beta, nu, period = self.gains
        periods = 1.0 if self._stepped is None else (now - self._stepped) / period
        gain = beta * min(max(periods, 0.0), LONGEST_STEP)
        self._now = self._stepped = now
        changes = {}
        for tag, peer in self._peers.items():
            price = min(max(0.0, float(link_prices.get(tag, 0.0))), MAX_PRICE)
            if change := price - self._prices.get(tag, 0.0):
                changes[tag] = change
                self._prices[tag] = price
                self._moving |= peer.users
        self._prices_moved = bool(changes)
        if changes:
            self._moving |= self._priced
        # Sorted, so that a simulation does not depend on the hash seed.
        for dest in sorted(self._moving):
            route = self._routes[dest]
            before = route.shares
            if not route.step(self._prices, changes, gain, beta * nu):
                self._moving.discard(dest)
            self._settle(route, before)

    def poll(self, now: float) -> float:
        """Run the timers, and return when to call again."""
        self._now = now
        if now >= self._refresh_at:
            self._refresh_at = now + REFRESH
            for peer in self._peers.values():
                peer.announce([self.name, *self._routes])
        deadlines = [peer.poll(now) for peer in self._peers.values()]
        return min(now + REFRESH, self._refresh_at, self._expire(now), *deadlines)

    def drain(self) -> tuple[list[tuple[int, Any]], set[str]]:
        """The (tag, body) pairs to send, and the destinations whose splits changed.

        Install the splits first: the messages vouch for them.
        """
        messages = [
            (tag, body)
            for tag, peer in self._peers.items()
            for body in peer.flush(partial(self._row, tag), self._now)
        ]
        changed, self._changed = self._changed, set()
        return messages, changed

    def destinations(self) -> list[str]:
        """The other nodes to which there is a route."""
        return sorted(dest for dest, route in self._routes.items() if route.shares)

    def price(self, dest: str) -> float | None:
        if dest == self.name:
            return 0.0
        route = self._routes.get(dest)
        return route.price if route and route.shares else None

    def next_hops(self, dest: str) -> list[NextHop]:
        """Every neighbour that offers `dest`, used or not. Empty if there is no route."""
        route = self._routes.get(dest)
        if route is None or not route.shares:
            return []
        return [
            NextHop(
                tag,
                route.shares.get(tag, 0.0),
                self._prices.get(tag, 0.0) + offer.price,
                route.blocked(tag),
            )
            for tag, offer in sorted(route.offers.items())
            if offer.live
        ]

    def _row(self, tag: int, dest: str) -> Row:
        if dest == self.name:
            return Row(dest, 0, 0, self._seq, 0, 0, 0, 0)
        route = self._routes[dest]
        return route.told._replace(ask=route.asks[tag]) if tag in route.asks else route.told

    def _announce(self, dest: str) -> None:
        for peer in self._peers.values():
            peer.announce([dest])

    def _hear(self, tag: int, row: Row, number: int) -> None:
        if row.dest == self.name:
            # A number above ours dates from before a restart, and has to be superseded.
            seq = max(row.want, row.seq + 1 if row.seq > self._seq else 0)
            if self._seq < seq < MAX_NUMBER:
                self._seq = seq
                self._announce(self.name)
            return
        peer, route = self._peers[tag], self._routes.get(row.dest)
        if route is None:
            if row.price is None:
                peer.floor = number
                return
            if len(self._routes) >= MAX_DESTINATIONS:
                self.drops["table_full"] += 1
                return
            route = self._routes[row.dest] = Route(row.dest)
        old = route.offers.get(tag)
        if route.hear(tag, row, number):
            peer.announce([row.dest])
        new = route.offers[tag]
        # News of a price alone waits for the step, which sends one message for all of it.
        if old is None or old.live != new.live or old.row[3:] != new.row[3:]:
            self._settle(route, route.shares)
        if (old is None or old.row != new.row) and (
            route.price or new.price or route.told.improper or new.row.improper or new.stepped
        ):
            self._moving.add(row.dest)

    def _forget_offers(self, tag: int) -> None:
        for route in self._routes.values():
            if route.offers.pop(tag, None):
                self._settle(route, route.shares)
                if route.price:
                    self._moving.add(route.dest)

    def _settle(self, route: Route, before: dict[int, float]) -> None:
        """Repair a route whose split was `before`, and pass on whatever changed."""
        dest, asks = route.dest, route.asks
        route.repair(self._prices)
        route.reprice(self._prices)
        if route.shares != before:
            self._changed.add(dest)
            for tag in before:
                self._peers[tag].users.discard(dest)
            for tag in route.shares:
                self._peers[tag].users.add(dest)
        if route.price:
            self._priced.add(dest)
        elif dest in self._priced:
            self._priced.remove(dest)
            self._moving.add(dest)  # one more step, to take back what the price made it ask for
        if route.shares:
            self._withdrawn.pop(dest, None)
        else:
            self._withdrawn.setdefault(dest, self._now + HOLD)
        if route.tell():
            self._announce(dest)
        for tag in asks.keys() | route.asks.keys():
            if asks.get(tag) != route.asks.get(tag):
                self._peers[tag].announce([dest])

    def _expire(self, now: float) -> float:
        """Forget withdrawn destinations, and return when the next one is due."""
        while self._withdrawn:
            dest, due = next(iter(self._withdrawn.items()))
            if due > now:
                return due
            del self._withdrawn[dest]
            offers = self._routes[dest].offers
            # Forgetting raises our rank, which is safe only if no neighbour relies on the old.
            heard = all(peer.knows(dest) for peer in self._peers.values())
            if not heard or any(offer.live for offer in offers.values()):
                self._withdrawn[dest] = now + HOLD
                continue
            for tag, offer in offers.items():
                self._peers[tag].floor = max(self._peers[tag].floor, offer.number)
            del self._routes[dest]
            self._moving.discard(dest)
        return math.inf
