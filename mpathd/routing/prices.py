"""Link prices as path search sees them: what a node tells, and what it has been told."""

import math

from mpathd.routing.paths import PathKey
from mpathd.wire.adverts import LinkPrice, Prices
from mpathd.wire.names import name_id

INTERVAL = 0.2  # the least between two advertisements of one node
SMOOTHING = 0.1  # seconds
MOVED = 0.05  # a price that has changed by a smaller part of itself is no news
FULL, NOT_FULL = 0.97, 0.9  # utilisations; between them a link stays as it was told


FREE = LinkPrice(0.0, False)


class Advertiser:
    """Smooths the prices of one node's links, and says when they are worth telling."""

    def __init__(self) -> None:
        self._means: dict[int, tuple[float, float]] = {}  # price and utilisation
        self.told: Prices = {}
        self._due = -math.inf

    def observe(self, tag: int, price: float, utilisation: float, dt: float) -> None:
        mean, used = self._means.get(tag, (0.0, 0.0))
        part = dt / (dt + SMOOTHING)
        mean += (max(price, 0.0) - mean) * part
        # A mean would take for ever to reach 0, and be news all the way.
        if price <= 0 and mean < self.told.get(tag, FREE).price / 2:
            mean = 0.0
        self._means[tag] = mean, used + (utilisation - used) * part

    def forget(self, tag: int) -> None:
        """The link has gone idle, or away."""
        self._means.pop(tag, None)

    def news(self, now: float) -> Prices | None:
        if now < self._due or not (self._means or self.told):
            return None
        present = {}
        for tag, (price, used) in self._means.items():
            full = used > (NOT_FULL if self.told.get(tag, FREE).full else FULL)
            if price or full:
                present[tag] = LinkPrice(price, full)
        tags = {*present, *self.told}
        if not any(_moved(self.told.get(tag, FREE), present.get(tag, FREE)) for tag in tags):
            return None
        self.told, self._due = present, now + INTERVAL
        return present


def _moved(old: LinkPrice, new: LinkPrice) -> bool:
    return old.full != new.full or abs(new.price - old.price) > MOVED * old.price


class PriceTable:
    """The latest prices of every node. One that has told none has only free links."""

    def __init__(self) -> None:
        self._nodes: dict[int, Prices] = {}

    def install(self, origin: int, prices: Prices) -> None:
        """`origin` is a node's `name_id`."""
        if prices:
            self._nodes[origin] = prices
        else:
            self._nodes.pop(origin, None)

    def at(self, node: str) -> Prices:
        return self._nodes.get(name_id(node), {})

    def along(self, path: PathKey) -> float:
        hops = zip(path.nodes, path.tags, strict=False)
        return sum([self.at(node).get(tag, FREE).price for node, tag in hops])
