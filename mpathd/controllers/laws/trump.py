"""TRUMP: maximise the flows' log utility, less w times an exponential cost of each link's load.

He, Suchara, Bresler, Rexford and Chiang (2007), as Muscariello and Perino (2009) give it in
section V-B. This follows their difference equations, with one feedback loop as the period T.
"""

import math
from collections.abc import Sequence

from pydantic import Field

from mpathd.controllers.interface import (
    TICK,
    Controller,
    FlowReport,
    LinkLaw,
    LinkReport,
    Number,
    Parameters,
)
from mpathd.wire.constants import PACKET_BITS

MAX_LOAD = 3.0  # in capacities; more would only blow up the exponential, and wind up p


class TrumpParams(Parameters):
    w: Number = Field(
        0.3, ge=0.01, le=100, description="The weight of the links' cost against flows' utility."
    )
    beta: Number = Field(
        0.1, gt=0, le=1, description="The loss price's step per feedback loop, times capacity^2."
    )
    gamma: Number = Field(
        0.1, gt=0, le=1, description="The fraction of its error that a rate corrects per loop."
    )


def _periods(dt: float, lag: float) -> float:
    """How much of a period has passed. The link's own sampling adds a tick to the loop."""
    return min(dt / (max(lag, TICK) + TICK), 1.0)


class TrumpLink(LinkLaw):
    """Publishes s = p + q: a price for overload, and the marginal cost of the load."""

    params: TrumpParams

    def __init__(self, params: TrumpParams) -> None:
        super().__init__(params)
        self._p = 0.0  # times the capacity, like q, so that beta has no unit
        self._utilisation = self._capacity = 0.0
        self._transient = 1.0  # the utilisation that a recent fall in capacity explains

    def update(self, link: LinkReport) -> float:
        # A slow link sees only a packet or two in a tick, so average over several packets.
        window = 8 * PACKET_BITS / link.capacity
        seen = link.load / link.capacity
        self._utilisation += (seen - self._utilisation) * link.dt / (link.dt + window)
        self._utilisation = min(self._utilisation, MAX_LOAD)
        periods = _periods(link.dt, link.lag)
        # Dividing by the capacity already makes the price right for a new one. Adding up the
        # overload while the rates follow, by gamma per period, would wind p up.
        self._transient = max(self._transient * self._capacity / link.capacity, 1.0)
        self._transient -= (self._transient - 1) * self.params.gamma * periods
        self._capacity = link.capacity
        excess = min(self._utilisation - 1, max(self._utilisation - self._transient, 0.0))
        self._p = max(self._p + self.params.beta * periods * excess, 0.0)
        q = self.params.w * math.exp(self._utilisation)
        return (self._p + q) / link.capacity


class Trump(Controller):
    """Each path grows while the flow's total is below what that path's price would buy."""

    Params = TrumpParams
    Link = TrumpLink
    honours = frozenset({"weight"})
    params: TrumpParams

    def update(self, flow: FlowReport) -> Sequence[float]:
        paths = flow.paths
        total = sum([path.rate for path in paths])
        # A path that has not answered yet has no price, and keeps its rate.
        targets = [flow.weight / path.price if path.price > 0 else None for path in paths]
        best = max([target for target in targets if target is not None], default=0.0)
        # The paper has no limited flows. Scaling all targets alike caps the total and still moves
        # traffic to the cheapest path. The cap leaves room for the demand to rise.
        wanted = max(2 * flow.demand, paths[0].capacity)
        cap = min(wanted, flow.max_rate, 2 * sum([path.capacity for path in paths]))
        scale = cap / best if best > cap else 1.0
        step = self.params.gamma * _periods(flow.dt, flow.lag)
        return [
            path.rate if target is None else max(path.rate + step * (scale * target - total), 0.0)
            for path, target in zip(paths, targets, strict=True)
        ]
