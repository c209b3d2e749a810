"""Multipath AIMD, with pooled and with owned paths.

Wang, Patek, Wang and Liebeherr, "Traffic Engineering with AIMD in MPLS Networks", section 4.1.
Each path follows one bit of feedback. A flow's first path is its primary.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from mpathd.config.fields import within
from mpathd.config.units import MAX_RATE, Rate, Time, format_rate, format_time
from mpathd.controllers.interface import (
    Controller,
    FlowOutline,
    FlowReport,
    LinkLaw,
    LinkReport,
    Number,
    Parameters,
    PathReport,
    Review,
)
from mpathd.controllers.laws import aimd_theory
from mpathd.wire.constants import PACKET_BITS

INCREASE = 0.1 / 36  # the paper's k_a over its mean capacity
LOOP_UPDATES = 4.0  # more updates on one bit of feedback would swing the load on long paths
DRAIN_TIME = 0.5  # a queue counts as the load that would clear it in this time
SMOOTHING = 0.02  # a link averages its load over this time, plus that of four packets
SMOOTHING_BITS = 4 * PACKET_BITS
MAX_LOAD = 4.0  # in capacities; a greater overload would only take longer to forget

Step = Annotated[Rate, within(1, MAX_RATE, format_rate)]


class AimdParams(Parameters):
    k_a: Step | None = Field(
        None, description="The rate that an update adds; by default 1/360 of the path's capacity."
    )
    k_r: Number = Field(
        0.01, gt=0, le=1, description="The multiplicative decrease of a congested path, per update."
    )
    interval: Annotated[Time, within(0.001, 10, format_time)] = Field(
        0.005, description="The time per update, but at least a quarter of the feedback loop."
    )


class AimdLink(LinkLaw):
    """Publishes the bit f_j as its price. Shares are equal only if all flows read the same bit."""

    _utilisation = 0.0

    def update(self, link: LinkReport) -> float:
        window = SMOOTHING + SMOOTHING_BITS / link.capacity
        seen = link.load / link.capacity
        self._utilisation += (seen - self._utilisation) * link.dt / (link.dt + window)
        self._utilisation = min(self._utilisation, MAX_LOAD)
        # The paper tests the load alone, which would leave a queue standing.
        return float(self._utilisation + link.queue_delay / DRAIN_TIME >= 1)


class Aimd(Controller):
    """Pooled paths: flows that share the same bottlenecks get equal rates."""

    params: AimdParams
    Params: ClassVar[type[AimdParams]] = AimdParams
    Link = AimdLink

    def update(self, flow: FlowReport) -> Sequence[float]:
        updates = self.updates(flow)
        wanting = sum(path.rate for path in flow.paths) < min(flow.demand, flow.max_rate)
        return [self.adjust(path, wanting, updates) for path in flow.paths]

    def updates(self, flow: FlowReport) -> float:
        """How many of the paper's updates this step stands for."""
        period = max(self.params.interval, flow.lag / LOOP_UPDATES)
        return min(flow.dt / period, LOOP_UPDATES)

    def k_a(self, path: PathReport) -> float:
        return self.params.k_a or INCREASE * path.capacity

    def increased(self, path: PathReport, updates: float, limit: float) -> float:
        return min(path.rate + updates * self.k_a(path), limit)

    def decreased(self, path: PathReport, updates: float) -> float:
        return float(path.rate * (1 - self.params.k_r) ** updates)

    def adjust(self, path: PathReport, wanting: bool, updates: float) -> float:
        """Equation 16."""
        if path.price > 0:
            return self.decreased(path, updates)
        return self.increased(path, updates, path.capacity) if wanting else path.rate

    @classmethod
    def review(cls, params: AimdParams, flows: Sequence[FlowOutline]) -> Review:
        return aimd_theory.predict(flows, owned=False)


class AimdOwned(Aimd):
    """Owned paths: each flow has all of its primary, and an equal share of what others leave."""

    def start(self, flow: FlowReport) -> Sequence[float]:
        return [flow.paths[0].capacity] + [0.0] * (len(flow.paths) - 1)

    def update(self, flow: FlowReport) -> Sequence[float]:
        updates, load = self.updates(flow), min(flow.demand, flow.max_rate)
        primary, *others = flow.paths
        if load <= primary.capacity:  # equation 17
            if primary.rate <= load:
                own = self.increased(primary, updates, load)
            else:
                own = min(self.decreased(primary, updates), primary.capacity)
            # The paper has nothing on the other paths here; a load that fell leaves some.
            return [own, *(self.decreased(path, updates) for path in others)]
        own = self.increased(primary, updates, primary.capacity)  # equation 18
        if own < primary.capacity:  # equation 19
            return [own, *(path.rate for path in others)]
        wanting = own + sum(path.rate for path in others) < load
        return [own, *(self.adjust(path, wanting, updates) for path in others)]

    @classmethod
    def review(cls, params: AimdParams, flows: Sequence[FlowOutline]) -> Review:
        if reason := aimd_theory.contested_primary(flows):
            return Review(refusal=reason)
        return aimd_theory.predict(flows, owned=True)
