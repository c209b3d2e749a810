"""The prices that simulated nodes advertise, on their way to the ingresses."""

import heapq
from collections.abc import Sequence
from functools import cache

from mpathd.config.scenario import Scenario
from mpathd.controllers.interface import TICK, Hop
from mpathd.routing.price_flood import LEAST_GAP
from mpathd.routing.prices import Advertiser, PriceTable
from mpathd.sim.emulated import flood_times
from mpathd.sim.links import SimLink
from mpathd.wire.adverts import Prices
from mpathd.wire.names import name_id


class Adverts:
    """All ingresses share one table, and so learn of a node when the farthest of them would."""

    def __init__(
        self, scenario: Scenario, links: Sequence[SimLink], slot: int, ingresses: set[str]
    ) -> None:
        self._slot = slot
        self.table = PriceTable()
        self._nodes: dict[str, tuple[Advertiser, list[int]]] = {}
        for number, link in enumerate(links):
            self._nodes.setdefault(link.direction.source, (Advertiser(), []))[1].append(number)
        times = flood_times(scenario.links, LEAST_GAP)  # a node forwards prices in batches
        self._delay = cache(lambda node: max([0.0, *(times(node).get(x, 0.0) for x in ingresses)]))
        self._under_way: list[tuple[float, str, Prices]] = []

    def tick(self, now: float, hops: Sequence[Sequence[Hop]]) -> None:
        """`hops` has what a probe would see on each link."""
        for node, (advertiser, numbers) in self._nodes.items():
            for tag, number in enumerate(numbers):
                if (hop := hops[number][self._slot]).utilisation:
                    advertiser.observe(tag, hop.price, hop.utilisation, TICK)
                else:
                    advertiser.forget(tag)
            if (news := advertiser.news(now)) is not None:
                heapq.heappush(self._under_way, (now + self._delay(node), node, news))
        while self._under_way and self._under_way[0][0] <= now:
            _, node, news = heapq.heappop(self._under_way)
            self.table.install(name_id(node), news)
