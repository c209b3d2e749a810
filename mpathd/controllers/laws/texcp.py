"""TeXCP: balance utilisation over the paths, within rates that the links grant as XCP does.

Kandula, Katabi, Davie and Charny (2005), as Muscariello and Perino (2009) give it in section V-A,
whose symbols these are. The probe period T_p is one feedback loop.
"""

from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field

from mpathd.controllers.interface import (
    TICK,
    Controller,
    FlowReport,
    LinkLaw,
    LinkReport,
    Number,
    Parameters,
    PathReport,
)
from mpathd.wire.constants import PACKET_BITS

BURST_TIME = 0.002  # a queue this short, plus two packets, comes from pacing and not from overload
START = 0.1  # the part of each path that a new flow is granted
DEMAND_MARGIN = 1.1  # the offered rate is measured over a tick, and the next may bring more
LEAST_USE = 0.01  # how much a path that leaves its grant unused still counts in N
REFERENCE_COST = 1e-8  # cancels out; it keeps the weights within a probe's 32-bit floats


class TexcpParams(Parameters):
    alpha: Number = Field(
        0.4, gt=0, le=1, description="The fraction of the spare capacity granted per probe period."
    )
    beta: Number = Field(
        0.226, ge=0, le=2, description="The fraction of the queue drained per probe period."
    )
    shuffle: Number = Field(
        0.05, ge=0, le=0.5, description="XCP's shuffled fraction of the load, per probe period."
    )
    epsilon: Number = Field(
        1e-3, gt=0, le=0.1, description="What the least utilised path's share gains per decision."
    )
    decision_periods: Number = Field(
        5, ge=1, le=1000, description="The probe periods in one decision of the load balancer."
    )


class TexcpSpParams(TexcpParams):
    gamma: Number = Field(
        3, ge=0, le=4, description="A path's increase is weighted by 1/cost to this power."
    )


def _period(lag: float) -> float:
    """Sampling at the link and at the ingress each add a tick to the loop."""
    return max(lag, TICK) + 2 * TICK


class TexcpLink(LinkLaw):
    """Publishes delta+ (bit/s for each unit of weight) and delta- (a part), both per second."""

    params: TexcpParams

    def __init__(self, params: TexcpParams) -> None:
        super().__init__(params)
        self._load = self._mass = self._bias = 0.0

    def update(self, link: LinkReport) -> tuple[float, float]:
        params, period = self.params, _period(link.lag)
        packet = PACKET_BITS / link.capacity
        self._load += (link.load - self._load) * link.dt / (link.dt + period / 4 + 4 * packet)
        # N, or the sum of the weights. It comes in lumps, one with each probe.
        if link.mass > 0 or self._mass > 0:
            fresh = link.dt / (link.dt + period)
            self._bias += (1 - self._bias) * fresh  # corrects the mean for starting at 0
            self._mass += (link.mass - self._mass) * fresh / self._bias

        queue = max(link.queue_delay - BURST_TIME - 2 * packet, 0.0) * link.capacity
        phi = params.alpha * (link.capacity - self._load) - params.beta * queue / period
        # XCP's shuffling: at phi = 0 nothing else would make room for a flow that came late.
        shuffled = max(params.shuffle * self._load - abs(phi), 0.0)
        more = (max(phi, 0.0) + shuffled) / self._mass if self._mass > 1e-30 else 0.0
        less = min((max(-phi, 0.0) + shuffled) / self._load, 1.0) if self._load > 0 else 0.0
        return more / period, less / period


class Texcp(Controller):
    """Per path: g, the rate granted by its tightest link, and x, its share of the demand."""

    Params: ClassVar[type[Parameters]] = TexcpParams
    Link = TexcpLink
    params: TexcpParams

    def weight(self, path: PathReport) -> float:
        """v, the path's claim on a link's positive feedback."""
        return 1.0

    def mass(self, path: PathReport) -> float:
        return self.weight(path) * max(float(path.state.get("use", 1.0)), LEAST_USE)

    def start(self, flow: FlowReport) -> Sequence[float]:
        for path in flow.paths:
            path.state.clear()
        return [START * path.capacity for path in flow.paths]

    def update(self, flow: FlowReport) -> Sequence[float]:
        paths = flow.paths
        periods = min(flow.dt / _period(flow.lag), 1.0)
        grants = [self._grant(path, periods, _period(flow.lag)) for path in paths]
        shares = self._balance(paths, periods / self.params.decision_periods)
        rates = _fill(shares, grants, min(DEMAND_MARGIN * flow.demand, flow.max_rate))
        sending = min(min(flow.demand, flow.max_rate) / (sum(rates) or 1.0), 1.0)
        for path, grant, share, rate in zip(paths, grants, shares, rates, strict=True):
            use = sending * rate / grant if grant else 1.0
            # N must leave out what cannot take more, or its part of the feedback is wasted.
            capped = grant >= path.capacity and use < 0.9
            path.state.update(g=grant, x=share, use=0.0 if capped else use)
        return rates

    def _grant(self, path: PathReport, periods: float, period: float) -> float:
        """dg/dt = delta+ - delta- g, at the link that gives the least."""
        grant: float = path.state.get("g", path.rate)
        weight, alpha = self.weight(path), self.params.alpha
        changes = [
            (weight * hop.price - hop.extra * grant) * period
            if hop.price or hop.extra
            else alpha * (1 - hop.utilisation) * hop.capacity  # an idle link counts nobody: N = 1
            for hop in path.hops
        ]
        # A link that has yet to count this path may promise more than it has.
        change = min(min(changes, default=0.0), alpha * path.capacity)
        return min(max(grant + change * periods, 0.0), path.capacity)

    def _balance(self, paths: Sequence[PathReport], decisions: float) -> list[float]:
        """Move the shares from the paths above the mean utilisation to those below it."""
        shares: list[float] = [path.state.get("x", 1 / len(paths)) for path in paths]
        loads = {n: max([h.utilisation for h in p.hops]) for n, p in enumerate(paths) if p.hops}
        total = sum([paths[n].rate for n in loads])
        if total > 0:
            mean = sum([shares[n] * u for n, u in loads.items()]) / sum([shares[n] for n in loads])
            least = min(loads.values())
            for n, u in loads.items():
                change = paths[n].rate / total * (mean - u) + self.params.epsilon * (u == least)
                shares[n] = max(shares[n] + change * decisions, 1e-6)
        whole = sum(shares)
        return [share / whole for share in shares]


class TexcpSp(Texcp):
    """TeXCP that grants more to short paths."""

    Params = TexcpSpParams
    params: TexcpSpParams

    def weight(self, path: PathReport) -> float:
        # Not `path.cost`: IGP weights have no unit, and their powers would not fit in a probe.
        cost = sum([1 / hop.capacity for hop in path.hops]) or (len(path.nodes) - 1) / path.capacity
        return float((REFERENCE_COST / cost) ** self.params.gamma)


def _fill(shares: list[float], grants: list[float], demand: float) -> list[float]:
    """r = min(x P, g), with P raised until the demand fits and some path meets its grant.

    An ingress sees only what is offered now, not the peak rate P. TCP offers no more than it is
    allowed, so taking that for P would hold it where it is.
    """
    paths = sorted(zip(shares, grants, strict=True), key=lambda path: path[1] / path[0])
    peak = paths[0][1] / paths[0][0]
    for n, (share, grant) in enumerate(paths):
        needed = demand / sum([x for x, _ in paths[n:]])
        peak = max(peak, min(needed, grant / share))
        if needed <= grant / share:
            break
        demand -= grant
    return [min(share * peak, grant) for share, grant in zip(shares, grants, strict=True)]
