"""Node-based routing with queue delay as the price, and FAST's window law at the ingress.

Paganini and Mallada (2009), section V-B.
"""

import math
from collections.abc import Sequence

from pydantic import Field

from mpathd.controllers.interface import FlowReport, LinkLaw, LinkReport, Number
from mpathd.controllers.laws.node import NodeLaw, NodeParams
from mpathd.wire.constants import DATAGRAM_BITS

BASE_MEMORY = 30  # round trips: the paper's b is a / 30
KNEE = 2.0  # in units of `delay`; beyond it a connection keeps fewer packets queued,
FADE = 0.4  # by a factor of e for each further FADE
EMPTY = 0.25  # a queue below this fraction of the flow's target counts as empty
EMPTY_LOOPS = 3.0  # loops of empty queues before the window grows faster
MOST_GROWTH = 0.05  # per loop, which bounds the overshoot


class GradientParams(NodeParams):
    k: Number = Field(
        100, gt=0, le=1e6, description="The most packets that each connection keeps queued."
    )
    delay: Number = Field(
        0.01,
        ge=0.001,
        le=1,
        description="The most that a flow keeps queued, in seconds at its ingress's capacity.",
    )
    gamma: Number = Field(
        0.4, gt=0, le=1, description="The fraction of its error that a window corrects per loop."
    )


class AnticipatoryParams(GradientParams):
    nu: Number = Field(
        15.0, ge=0, le=1000, description="How many periods ahead a router extrapolates prices."
    )


class QueueDelay(LinkLaw):
    def update(self, link: LinkReport) -> float:
        return link.queue_delay


class NodeGradient(NodeLaw):
    """One window for `weight` connections, sent as a paced rate."""

    Params = GradientParams
    Link = QueueDelay
    params: GradientParams

    def __init__(self, params: GradientParams) -> None:
        super().__init__(params)
        self._rtt = self._base = self._empty = 0.0
        self._queue: float | None = None

    def start(self, flow: FlowReport) -> Sequence[float]:
        self._queue, self._empty = None, 0.0
        return super().start(flow)

    def update(self, flow: FlowReport) -> Sequence[float]:
        path, params = flow.paths[0], self.params
        each = min(params.k * DATAGRAM_BITS, params.delay * self.common_scale(flow))
        if not path.hops or path.rtt <= 0:
            return [path.rate]
        interval = flow.lag - path.rtt
        queue = self._queue_delay(path.rtt, path.price, flow.dt, interval)
        # A paced sender has no ACK clock and hears of a queue some updates late. Spreading the
        # window over more than the round trip keeps it stable, however short that trip is.
        loop = self._rtt + max(self._base, 0.0) / 2 + 3 * interval
        # Only a change in the queue may change the rate: jitter in the interval must not.
        rise = 0.0 if self._queue is None else queue - self._queue
        window = path.rate * max(loop - rise, loop / 2)
        self._queue = queue
        loops = min(flow.dt / loop, 1.0)

        fade = FADE * params.delay
        beyond = max(queue - KNEE * params.delay, 0.0)
        wanted = flow.weight * each * math.exp(-beyond / fade)
        queued = path.rate * queue
        # The fading target adds to the loop's gain, so the step is divided by that gain.
        gap = (wanted - queued) / (1 + (wanted / path.rate / fade if beyond else 0.0))
        # Nor may a step aim far beyond the knee, however large K is for this rate.
        gap = min(gap, path.rate * (max(KNEE * params.delay - queue, 0.0) + fade))
        growth = params.gamma * gap / window

        # K packets per loop would take minutes to fill a fast link.
        empty = path.rate * max(queue, path.price) < EMPTY * wanted
        self._empty = self._empty + loops if empty else 0.0
        if self._empty > EMPTY_LOOPS:
            growth = max(growth, min(growth * (self._empty - EMPTY_LOOPS) ** 2, MOST_GROWTH))
        if gap < 0:
            growth -= path.loss / 2  # a full buffer's delay no longer tells how large the excess is
        window *= 1 + loops * min(max(growth, -0.5), 1.0)
        return [min(window / loop, self.ceiling(flow))]

    def _queue_delay(self, rtt: float, price: float, dt: float, interval: float) -> float:
        """Equations 37 and 38: the round trip shows fast changes, and the price the true level."""
        if self._queue is None:
            self._rtt, self._base = rtt, rtt - price
        # A sample is already a mean over an interval's packets, so little smoothing is left to do.
        self._rtt += (rtt - self._rtt) * dt / (dt + self._rtt / 4)
        memory = BASE_MEMORY * max(self._rtt, interval)
        self._base += (self._rtt - price - self._base) * dt / (dt + memory)
        # The price is newer than the round trip, so a sudden queue drags the base far below any
        # real delay. It would then show a queue for many round trips after that has gone.
        self._base = max(self._base, -self.params.delay)
        return self._rtt - self._base


class NodeAnticipatory(NodeGradient):
    """The routers also follow the change in price, which damps the splits."""

    Params = AnticipatoryParams
