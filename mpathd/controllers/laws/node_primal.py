"""Node-based routing with marginal costs as prices.

Paganini and Mallada (2009), equations 17, 20 and 21. The paper leaves utility and cost open:

    U'(x)   = UNIT * ln(1 + knee / x)
    phi'(y) = FULL_PRICE * (y / capacity) ** steepness

The utility is close to a logarithm for rates above the knee. Below it the price rises only slowly,
so that no crowd of flows can pay for an overloaded link.
"""

import math
from collections.abc import Sequence

from pydantic import Field

from mpathd.controllers.interface import FlowReport, LinkLaw, LinkReport, Number
from mpathd.controllers.laws.node import NodeLaw, NodeParams
from mpathd.wire.constants import PACKET_BITS

UNIT = 0.01  # puts prices in the range of queue delays, for which the routers' gains are given
FULL_PRICE = 8 * UNIT
KNEE_SHARE = 0.5
LOAD_MEMORY = 0.04
LOAD_BITS = 64 * PACKET_BITS  # a steep cost magnifies noise, so a slow link averages this much
MOST_MEMORY = 0.2
MAX_LOAD = 4.0  # in capacities; a greater overload would only take longer to forget


class PrimalParams(NodeParams):
    beta: Number = Field(
        0.4, gt=0, le=100, description="A split's step per period and second of price gap."
    )
    steepness: Number = Field(
        16, ge=1, le=64, description="The power of its utilisation that a link's price follows."
    )
    kappa: Number = Field(
        0.5, gt=0, le=2, description="The fraction of its error that a rate corrects per loop."
    )


def knee(weight: float, scale: float) -> float:
    """`scale` is the flows' `common_scale`."""
    return KNEE_SHARE * weight * scale


class MarginalCost(LinkLaw):
    params: PrimalParams

    def __init__(self, params: PrimalParams) -> None:
        super().__init__(params)
        self._utilisation = 0.0

    def update(self, link: LinkReport) -> float:
        memory = min(max(LOAD_MEMORY, LOAD_BITS / link.capacity), MOST_MEMORY)
        seen = link.load / link.capacity
        self._utilisation += (seen - self._utilisation) * link.dt / (link.dt + memory)
        used = self._utilisation = min(self._utilisation, MAX_LOAD)
        # In overload the power would throw every split to its other extreme.
        return FULL_PRICE * (used if used > 1 else math.pow(used, self.params.steepness))


class NodePrimal(NodeLaw):
    """The rate climbs the gradient of the surplus: marginal utility less price."""

    Params = PrimalParams
    Link = MarginalCost
    params: PrimalParams

    def update(self, flow: FlowReport) -> Sequence[float]:
        path, params = flow.paths[0], self.params
        worth = UNIT * math.log1p(knee(flow.weight, self.common_scale(flow)) / path.rate)
        if not path.hops:
            return [path.rate]
        # kappa(x) is x / (steepness * U'(x)) per loop, the inverse of the price's slope at rest.
        gap = max((worth - path.price) / (params.steepness * worth), -0.5)
        loops = min(flow.dt / (flow.lag + 2 * LOAD_MEMORY), 1.0)
        return [min(path.rate * math.exp(params.kappa * loops * gap), self.ceiling(flow))]
