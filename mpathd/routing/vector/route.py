"""One destination at one node: its split, and the rank that keeps all splits free of loops.

A rank is (sequence number, height); a newer number or else a smaller height is lower. A node's
rank never rises, and it gives shares only to neighbours that announced a strictly lower one.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from mpathd.routing.vector.messages import MAX_PRICE, Row
from mpathd.routing.vector.splits import normalised, project
from mpathd.wire.constants import MAX_HOPS

HOP_HEIGHT = 2**20  # a link reversal uses up a few units of it
LEAST_MOVE = 1e-9  # a smaller move of the shares is not made
# Prices this close count as equal, so that rounding causes no messages and no flags.
RELATIVE = 1e-4
ABSOLUTE = 1e-9

Prices = Mapping[int, float]


def above(a: float, b: float, roundings: int = 1) -> bool:
    return a > b + roundings * (b * RELATIVE + ABSOLUTE)


@dataclass(slots=True)
class Offer:
    """A neighbour's newest row."""

    row: Row
    number: int  # of the message that brought it
    live: bool
    price: float
    stepped: float  # `price` at the last step


class Route:
    def __init__(self, dest: str) -> None:
        self.dest = dest
        self.offers: dict[int, Offer] = {}
        self.shares: dict[int, float] = {}  # replaced, never changed in place
        self.price = 0.0
        self.asks: dict[int, int] = {}
        self._seq = self._height = self._distance = self._want = 0
        self._improper = False
        self._adapted = False  # prices have shaped the split, so hop counts no longer do
        self._cheaper: list[int] = []  # hops that only their rank kept out of the last step
        self.told = self._row()

    def hear(self, tag: int, row: Row, number: int) -> bool:
        """Take a row unless it is stale. True if the neighbour has missed our request."""
        old = self.offers.get(tag)
        if old and old.number >= number:
            return False
        price = float(row.price or 0)
        stepped = old.stepped if old and old.live else price
        self.offers[tag] = Offer(row, number, row.price is not None, price, stepped)
        self._want = max(self._want, row.want)
        return row.price is not None and self.told.want > max(row.seq, row.want)

    def blocked(self, tag: int) -> bool:
        return tag not in self.shares and (self._barred(tag) or not self._feasible(tag))

    def repair(self, prices: Prices) -> None:
        """Bring hops, rank and requests in line with the offers."""
        self._drop_lost_hops()
        preferred = self._cheaper
        if not self._adapted:
            preferred = preferred + self._take_fewest_hops(prices)
        self.asks = {}
        if self.shares:
            self._lower_rank(preferred)
            self._distance = 1 + max(self.offers[tag].row.distance for tag in self.shares)
        else:
            self._want = max(self._want, self._seq + 1)

    def step(self, prices: Prices, changes: Prices, gain: float, lead: float) -> bool:
        """Equation 35. True if another step at the same prices could do something."""
        drift = {}
        moved = False
        self._cheaper = []
        self.reprice(prices)
        for tag, offer in self.offers.items():
            change = changes.get(tag, 0.0) + (offer.price - offer.stepped)
            offer.stepped = offer.price
            if not offer.live:
                continue
            price = prices.get(tag, 0.0) + offer.price
            if not self.blocked(tag):
                drift[tag] = -(gain * price + lead * change)
                moved = moved or change != 0
            elif not self._barred(tag) and above(self.price, price, 2 * MAX_HOPS):
                # Cheaper by more than rounding can hide along a route, so it is not upstream.
                self._cheaper.append(tag)
        if len(drift) < 2 or not self.price:
            return False
        shares = project(self.shares, drift)
        if all(abs(shares.get(tag, 0) - self.shares.get(tag, 0)) < LEAST_MOVE for tag in drift):
            return moved
        self.shares = shares
        self._adapted = True
        return True

    def reprice(self, prices: Prices) -> None:
        """Equation 8, and the improper flag."""
        hops = [(tag, share, self.offers[tag]) for tag, share in self.shares.items()]
        mean = sum(share * (prices.get(tag, 0.0) + offer.price) for tag, share, offer in hops)
        self.price = min(mean, MAX_PRICE)
        self._improper = any(o.row.improper or above(o.price, self.price) for _, _, o in hops)

    def tell(self) -> bool:
        """Update `told` if there is news for the neighbours."""
        row, old = self._row(), self.told
        if row[2:] == old[2:] and (row.price is None) == (old.price is None):
            new, was = row.price or 0.0, old.price or 0.0
            if not (above(new, was) or above(was, new) or new == 0 < was):
                return False
        self.told = row
        return True

    def _row(self) -> Row:
        price = float(f"{self.price:.7g}") if self.shares else None
        want = self._want if self._want > self._seq else 0
        flag = int(self._improper)
        return Row(self.dest, price, flag, self._seq, self._height, self._distance, want, 0)

    def _feasible(self, tag: int) -> bool:
        offer = self.offers.get(tag)
        if offer is None or not offer.live:
            return False
        return (-offer.row.seq, offer.row.height) < (-self._seq, self._height)

    def _barred(self, tag: int) -> bool:
        """The paper's blocking, and no detour longer than a packet may travel."""
        row = self.offers[tag].row
        return bool(row.improper) or row.distance >= MAX_HOPS

    def _drop_lost_hops(self) -> None:
        kept = {tag: share for tag, share in self.shares.items() if self._feasible(tag)}
        if len(kept) < len(self.shares):
            # What little is left says nothing about where the bulk should go.
            self._adapted = self._adapted and sum(kept.values()) > 0.1
            self.shares = normalised(kept)

    def _take_fewest_hops(self, prices: Prices) -> list[int]:
        """Use the nearest feasible neighbour, and return those that are nearer still."""
        far = {tag: offer.row.distance for tag, offer in self.offers.items() if offer.live}
        usable = [
            (distance, tag not in self.shares, prices.get(tag, 0.0) + self.offers[tag].price, tag)
            for tag, distance in far.items()
            if self._feasible(tag)
        ]
        if not usable:
            return []
        least, _, _, best = min(usable)
        self.shares = {best: 1.0}
        return [tag for tag, distance in far.items() if distance < least]

    def _lower_rank(self, preferred: list[int]) -> None:
        """Take a newer number, go lower if a neighbour asks, and ask next hops to make room."""
        seq = min(self.offers[tag].row.seq for tag in self.shares)
        level = {t: o.row for t, o in self.offers.items() if o.live and o.row.seq == seq}
        top = max(level[tag].height for tag in self.shares if tag in level)
        if seq > self._seq:
            self._seq, self._height = seq, top + HOP_HEIGHT
        asked = [row.ask for row in level.values() if row.ask]
        self._height = min([self._height, *(ask for ask in asked if ask > top)])
        goal = min([self._height, *asked])
        for tags, limit in ((preferred, self._height), (list(self.shares), goal)):
            for tag in tags:
                if tag in level and level[tag].height >= limit:
                    if limit > 1:
                        self.asks[tag] = limit - 1
                    else:
                        # The heights are used up; a new number spreads them out again.
                        self._want = max(self._want, seq + 1)
