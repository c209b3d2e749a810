"""Single-path routing, the baseline."""

from collections.abc import Sequence

from mpathd.controllers.interface import Controller, FlowReport


class Shortest(Controller):
    """Everything on the best path, paced at its narrowest link."""

    def update(self, flow: FlowReport) -> Sequence[float]:
        return [flow.paths[0].capacity] + [0.0] * (len(flow.paths) - 1)

    def start(self, flow: FlowReport) -> Sequence[float]:
        return self.update(flow)
