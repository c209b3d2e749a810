"""Path search on link prices: column generation, done by each ingress. See docs/internals/pool.md.

The daemon and the simulator both run this. All costs are parts of the flow's bid: the most that
it would pay for one more bit per second.
"""

from collections.abc import Sequence

from mpathd.controllers.agents import FlowAgent
from mpathd.controllers.interface import PathReport
from mpathd.routing.paths import Edge, Graph, Path, cost, scatter
from mpathd.routing.price_flood import LIFE
from mpathd.routing.prices import FREE, FULL, PriceTable
from mpathd.wire.adverts import LinkPrice, Prices
from mpathd.wire.names import name_id

SEARCH_LOOPS = 1.5  # feedback loops between two searches, for the last path's effect to show
LEAST_HOP_COST = 1e-4  # so that of two free routes the shorter wins
JITTER = 0.2  # of a hop's cost, so that flows break ties differently
FULL_COST = 0.2  # the cost of a link that is full but has no price
MIN_AGE = 3.0  # feedback loops that a path is kept for, before it may give way to another
DROP_AFTER = 2.0  # seconds without a rate; a found path then goes, to save its probes

# A new path must cost less than (1 - gain) times the bid, and the gain starts at GAIN. As in route
# flap damping, each found path that is dropped multiplies it by DAMPING, up to MOST_GAIN, so the
# changes stop at steady prices. A bid that moves by BID_CHANGE resets the gain, and paths that were
# taken before that move no longer raise it.
GAIN = 0.04
DAMPING = 1.5
MOST_GAIN = 0.3
BID_CHANGE = 0.25


class PathSearch:
    """One flow's paths: its shortest at first, and then those that prices favour."""

    def __init__(self, name: str) -> None:
        self.paths: list[Path] = []  # best first
        self._salt = name_id(name)
        self._graph = Graph(())
        self._shortest: list[Path] = []
        self._limit = 0
        self._used_at: dict[Path, float] = {}
        # What probes saw on a link, when, and the advertisement that they thereby overrule.
        self._probed: dict[Edge, tuple[LinkPrice, float, Prices]] = {}
        self._taken_at: dict[Path, float] = {}
        self._due = self._stable_bid = self._stable_since = 0.0
        self._least_gain = GAIN

    def found(self, path: Path) -> bool:
        return path not in self._shortest

    def set_graph(self, graph: Graph, shortest: Sequence[Path], limit: int) -> None:
        """Found paths stay while their links are usable. A `limit` of 0 turns the search off."""
        found = [graph.renew(path) for path in self.paths if self.found(path)] if limit else []
        self._graph, self._shortest, self._limit = graph, list(shortest), limit
        self._probed.clear()
        mtu = self._mtu()
        self._choose([p for p in found if p and all(_usable(edge, mtu) for edge in p)])

    def rest(self) -> bool:
        """The flow went idle. Returns whether `paths` changed."""
        self._probed.clear()
        return self._choose([])

    def step(self, now: float, agent: FlowAgent, prices: PriceTable) -> bool:
        """Call after a step of the agent, which has `paths`. Returns whether they changed."""
        if now < self._due or self._limit < 2 or not self.paths or agent.failure:
            return False
        self._due = now + SEARCH_LOOPS * agent.lag
        reports, total = dict(zip(self.paths, agent.paths, strict=True)), sum(agent.rates)
        for path, report in reports.items():
            self._taken_at.setdefault(path, now)
            if report.rate or path not in self._used_at:
                self._used_at[path] = now
        kept = [
            path
            for path in self.paths[1:]
            if now - self._used_at[path] < DROP_AFTER or not self.found(path)
        ]
        bid = agent.bid()
        if abs(bid - self._stable_bid) > BID_CHANGE * self._stable_bid:
            self._stable_bid, self._stable_since, self._least_gain = bid, now, GAIN

        gain, victim, lost = self._least_gain, None, 0.0
        if len(kept) + 1 >= self._limit:
            aged = [path for path in kept if now - self._taken_at[path] >= MIN_AGE * agent.lag]
            if not aged:
                return False
            victim = min(aged, key=lambda path: reports[path].rate)
            lost = reports[victim].rate
            # A swap costs more than an addition, and the more so the more traffic it moves.
            gain += 2 * (gain - GAIN) + lost / total
        hop_cost = max(agent.hop_penalty, LEAST_HOP_COST)
        better = self._cheaper(reports, bid, hop_cost, gain, 2 * lost, prices) if bid > 0 else None
        if better and better not in reports:
            kept = [better, *(path for path in kept if path != victim)]
        elif better:
            kept.append(better)  # it would only be found again
        for path in self.paths[1:]:
            if path not in kept and self.found(path) and self._taken_at[path] > self._stable_since:
                self._least_gain = min(self._least_gain * DAMPING, MOST_GAIN)
        return self._choose(kept)

    def _cheaper(
        self,
        reports: dict[Path, PathReport],
        bid: float,
        hop_cost: float,
        gain: float,
        width: float,
        prices: PriceTable,
    ) -> Path | None:
        """The cheapest route wider than `width`, if it costs `gain` less than the paths in use."""
        own = self._own_costs(reports, bid, prices)
        mtu = self._mtu()

        salt, probed, at = self._salt, self._probed, prices.at

        def link_cost(edge: Edge) -> float | None:
            if edge.capacity <= width or not _usable(edge, mtu):
                return None
            hop = hop_cost * (1 + JITTER * (scatter(edge, salt) - 0.5))
            advertised = at(edge.source)
            price, full = advertised.get(edge.tag, FREE)
            # The links that the flow probes now are among those that it has probed.
            if seen := probed.get(edge):
                if edge in own:
                    return hop + own[edge]
                if seen[2] == advertised:
                    price, full = seen[0]
            return hop + (price / bid if price else FULL_COST * full)

        rates = [report.rate for report in reports.values()]
        hops = sum(len(path) * report.rate for path, report in reports.items()) / sum(rates)
        first = self.paths[0]
        return self._graph.cheapest(
            first[0].source, first[-1].target, link_cost, 1 + hop_cost * hops - gain
        )

    def _own_costs(
        self, reports: dict[Path, PathReport], bid: float, prices: PriceTable
    ) -> dict[Edge, float]:
        """The cost of the links that the flow probes, which it knows better than the adverts."""
        costs: dict[Edge, float] = {}
        self._probed = {e: seen for e, seen in self._probed.items() if self._due - seen[1] < LIFE}
        for path, report in reports.items():
            if not report.hops:
                continue
            filled = [report.rate > FULL * hop.capacity for hop in report.hops]
            # A path that is held back by its capacity is worth the bid, whatever it charges.
            shadow_price = max(1 - report.price / bid, 0.0) / max(sum(filled), 1)
            for edge, hop, mine in zip(path, report.hops, filled, strict=True):
                price = max(hop.price, 0.0)
                costs[edge] = max(costs.get(edge, 0.0), price / bid + shadow_price * mine)
                seen = LinkPrice(price, hop.utilisation > FULL)
                self._probed[edge] = seen, self._due, prices.at(edge.source)
        return costs

    def _choose(self, wanted: Sequence[Path]) -> bool:
        """Take the best path, then `wanted`, then the other shortest, as far as there is room."""
        room = max(self._limit, len(self._shortest))
        chosen = list(dict.fromkeys([*self._shortest[:1], *wanted, *self._shortest]))[:room]
        paths = [path for path in self._shortest if path in chosen]
        paths += sorted(filter(self.found, chosen), key=lambda path: (cost(path), path))
        changed, self.paths = paths != self.paths, paths
        self._used_at = {path: time for path, time in self._used_at.items() if path in paths}
        self._taken_at = {path: time for path, time in self._taken_at.items() if path in paths}
        return changed

    def _mtu(self) -> int:
        return min((edge.mtu for path in self._shortest for edge in path), default=0)


def _usable(edge: Edge, mtu: int) -> bool:
    """A narrower link would shrink the packets of connections that are under way."""
    return not edge.degraded and edge.mtu >= mtu
