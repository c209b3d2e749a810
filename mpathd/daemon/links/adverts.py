"""Tells the mesh this node's link prices, and gathers the others', for the laws that search."""

import math
from collections.abc import Iterable
from random import Random
from typing import Any

from mpathd.daemon.links.table import Links
from mpathd.routing.mesh import Mesh
from mpathd.routing.price_flood import REFRESH, PriceFlood
from mpathd.routing.prices import Advertiser, PriceTable
from mpathd.wire.adverts import KIND, SEQUENCES
from mpathd.wire.control import Rejected
from mpathd.wire.names import name_id


class Adverts:
    def __init__(self, mesh: Mesh, links: Links, random: Random) -> None:
        self.sent = 0  # messages
        self._mesh = mesh
        self._links = links
        self._random = random
        self._laws: dict[int, tuple[Advertiser, PriceFlood]] = {}  # by `name_id`

    def configure(self, laws: Iterable[str]) -> None:
        origin = name_id(self._mesh.name)
        self._laws = {
            law: self._laws.get(law)
            or (Advertiser(), PriceFlood(origin, self._random.randrange(SEQUENCES)))
            for law in map(name_id, laws)
        }

    def table(self, law: str) -> PriceTable:
        known = self._laws.get(name_id(law))
        return known[1].table if known else PriceTable()

    def observe(self, law: str, tag: int, price: float, utilisation: float, dt: float) -> None:
        if known := self._laws.get(name_id(law)):
            known[0].observe(tag, price, utilisation, dt)

    def forget(self, tag: int) -> None:
        for advertiser, _ in self._laws.values():
            advertiser.forget(tag)

    def receive(self, tag: int, body: Any, now: float) -> None:
        self._follow_links()
        try:
            match body:
                case [int(law), str(text)]:
                    if law in self._laws:
                        self._laws[law][1].receive(tag, text, now)
                case _:
                    raise Rejected("malformed")
        except Rejected as rejection:
            self._mesh.drops[rejection.reason] += 1

    def poll(self, now: float) -> bool:
        """Publish what has moved, and pass the mesh what may go. Returns whether anything did."""
        before = self.sent
        for law, (advertiser, flood) in self._laws.items():
            if (news := advertiser.news(now)) is not None:
                self._follow_links()
                flood.publish(news, now)
            if flood.deadline <= now:
                self._follow_links()
                for tag, text in flood.poll(now):
                    self._mesh.send(tag, KIND, [law, text], now)
                    self.sent += 1
        return self.sent > before

    def deadline(self, now: float) -> float:
        """When to poll, at the latest."""
        deadline = math.inf
        for advertiser, flood in self._laws.values():
            # No tick follows the last one of a link that goes idle, and its price must be revoked.
            look = now + REFRESH / 2 if advertiser.told else math.inf
            deadline = min(deadline, flood.deadline, look)
        return deadline

    def _follow_links(self) -> None:
        share = len(self._laws) or 1
        capacities = {x.tag: x.capacity / share for x in self._links if x.up and not x.dormant}
        for _, flood in self._laws.values():
            flood.set_links(capacities)
