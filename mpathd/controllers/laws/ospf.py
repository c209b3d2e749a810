"""What an IP network does without traffic engineering: the baseline."""

from collections.abc import Sequence

from mpathd.controllers.interface import Controller, FlowReport


class Ospf(Controller):
    """Each router splits equally among its next hops on least-cost paths, blind to congestion.

    The routers do all of that. The flow's one pseudo-path is as wide as its first hops can use.
    """

    mode = "igp"

    def update(self, flow: FlowReport) -> Sequence[float]:
        return [flow.paths[0].capacity]

    def start(self, flow: FlowReport) -> Sequence[float]:
        return self.update(flow)
