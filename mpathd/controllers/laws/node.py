"""What the node-based laws of Paganini and Mallada (2009) have in common.

Routers split the traffic, so a flow has one pseudo-path. Its capacity is that of all the ingress's
links, its round trip is the mean over all routes, and its price is the ingress router's.
"""

from collections.abc import Sequence

from pydantic import Field

from mpathd.controllers.interface import Controller, FlowReport, Number, Parameters

START_SHARE = 0.25  # of the ingress's capacity


class NodeParams(Parameters):
    """The routers' gains in equation 35, with prices in seconds."""

    beta: Number = Field(
        0.25, gt=0, le=100, description="A split's step per period and second of price gap."
    )
    nu: Number = Field(
        0.0, ge=0, le=1000, description="How many periods ahead a router extrapolates prices."
    )
    period: Number = Field(
        0.01, ge=0.005, le=1, description="The seconds in one step of `beta` and `nu`."
    )


class NodeLaw(Controller):
    mode = "nodes"
    honours = frozenset({"weight"})

    def start(self, flow: FlowReport) -> Sequence[float]:
        self.note = None
        return [START_SHARE * flow.paths[0].capacity]

    def common_scale(self, flow: FlowReport) -> float:
        """The least ingress capacity per unit of weight, among all active flows.

        Utilities in this unit suit any size of network, and are still the same for all flows.
        """
        self.note = own = flow.paths[0].capacity / flow.weight
        return min([own, *[x for x in flow.notes.values() if isinstance(x, int | float) and x > 0]])

    def ceiling(self, flow: FlowReport) -> float:
        """A limited flow sees no price to stop it. This leaves room for its demand to rise."""
        return min(max(2 * flow.demand, START_SHARE * flow.paths[0].capacity), flow.max_rate)
