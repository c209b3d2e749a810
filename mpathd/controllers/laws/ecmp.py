"""An equal split at the ingress, over a few whole paths. For what routers do, see ospf.py."""

import math
from collections.abc import Sequence

from mpathd.controllers.interface import Controller, FlowReport


class Ecmp(Controller):
    """An equal split over the paths that cost as little as the best, blind to congestion."""

    def update(self, flow: FlowReport) -> Sequence[float]:
        # The first path sets the cost: routing ranks a cheaper but degraded path behind it.
        equal = [math.isclose(path.cost, flow.paths[0].cost) for path in flow.paths]
        # With equal shares, more than the narrowest path carries would only be dropped there.
        rate = min(path.capacity for path, used in zip(flow.paths, equal, strict=True) if used)
        return [rate if used else 0.0 for used in equal]

    def start(self, flow: FlowReport) -> Sequence[float]:
        return self.update(flow)
