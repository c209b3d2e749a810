"""Sliding-mode control with classes of service (Lagoa, Che and Movsichoff, 2004).

Maximises the sum of weight * log(offset + x), with x in rate units, knowing only how many links
of each path are congested. The paper numbers no equations, so comments name its sections.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field

from mpathd.config.errors import shown
from mpathd.config.fields import Capacity
from mpathd.config.units import Time, format_rate
from mpathd.controllers.interface import (
    Controller,
    FlowOutline,
    FlowReport,
    Number,
    Parameters,
    PathReport,
    Review,
)

DEAD_LOSS = 0.99  # a path that loses this much has failed, though routing may not know yet
DEMAND_MEMORY = 1.0  # seconds; a pause between bursts is not a fall in demand


class SlidingParams(Parameters):
    unit: Capacity | None = Field(
        None, description="The rate that counts as 1; by default half the flow's widest path."
    )
    offset: Number = Field(
        0.5, ge=1e-3, le=1e3, description="The constant in the utility log(offset + x), in units."
    )
    alpha: Number = Field(4, gt=0, le=1e9, description="The push back from each congested link.")
    beta: Number = Field(22, gt=0, le=1e9, description="The push towards min_rate and max_rate.")
    gain: Number = Field(
        0.3, gt=0, le=100, description="Scales z = gain * (floor + decay^t), in units per second."
    )
    floor: Number = Field(0.25, gt=0, le=100, description="The term of z that does not decay.")
    decay: Number = Field(
        0.65, gt=0, le=1, description="The base of z's decaying term; 1 holds z constant."
    )
    period: Time = Field(10.0, gt=0, description="How long z decays before it restarts.")
    loop: Time = Field(
        0.05, gt=0, description="For a feedback loop longer than this, z shrinks in proportion."
    )


def _unit(params: SlidingParams, capacities: Sequence[float]) -> float:
    return params.unit or max(capacities) / 2


def _congested(path: PathReport) -> int:
    """The paper's b. V-A leaves the detection open, and section VI uses "link full"."""
    if path.loss >= DEAD_LOSS:
        return len(path.nodes) - 1  # VI-I: a failed path counts all its links
    # A queue alone outlasts the overload, and pushing back while it drains leaves the link idle.
    return sum([hop.congested and hop.utilisation >= 1 for hop in path.hops])


class Sliding(Controller):
    """Best effort, a least rate, a greatest rate, both, or an assured rate if the two are equal."""

    Params = SlidingParams
    honours = frozenset({"weight", "min_rate"})
    params: SlidingParams

    def __init__(self, params: SlidingParams) -> None:
        super().__init__(params)
        self._demand = 0.0

    def start(self, flow: FlowReport) -> Sequence[float]:
        for path in flow.paths:
            path.state.clear()
        self._demand = min(max(flow.paths[0].capacity / 2, flow.min_rate), flow.max_rate)
        return [self._demand] + [0.0] * (len(flow.paths) - 1)

    def update(self, flow: FlowReport) -> Sequence[float]:
        params, paths = self.params, flow.paths
        unit = _unit(params, [path.capacity for path in paths])
        total = sum([path.rate for path in paths])
        slope = flow.weight / (params.offset + total / unit)  # VI-B
        # V-D: z goes inversely with the time that feedback takes.
        scale = unit * min(flow.dt, flow.lag) * min(params.loop / flow.lag, 1.0)

        steps, free = [], []
        for path in paths:
            congested = _congested(path)
            step = scale * self._z(path, congested, flow.now)
            # Nothing is known of a path that has not answered, so utility does not draw it up.
            pull = slope if path.hops else 0.0
            steps.append(step)
            free.append(path.rate + step * (pull - params.alpha * congested))  # III-A, V-C

        # The paper's sources are greedy. For others, the demand is one more upper bound.
        faded = self._demand * math.exp(-flow.dt / DEMAND_MEMORY)
        self._demand = max(min(flow.demand, 2 * total), faded)
        high = min(flow.max_rate, max(self._demand, flow.min_rate))
        return _slide(free, steps, params.beta, flow.min_rate, high)

    def _z(self, path: PathReport, congested: int, now: float) -> float:
        """V-D and VI-F: full gain until the path is congested, then a decay for one period."""
        params = self.params
        if now - path.state.get("t0", -math.inf) >= params.period:
            if not congested:
                return params.gain * (params.floor + 1)
            path.state["t0"] = now
        return params.gain * (params.floor + math.pow(params.decay, now - path.state["t0"]))

    @classmethod
    def review(cls, params: SlidingParams, flows: Sequence[FlowOutline]) -> Review:
        """Theorem 1. Its bounds are sufficient, not necessary, so most violations only warn."""
        flows = [flow for flow in flows if flow.paths]
        if not flows:
            return Review()
        longest = max(len(path) for flow in flows for path in flow.paths)
        alpha_min = max(flow.weight for flow in flows) / params.offset
        beta_min = alpha_min * longest
        units, warnings = [], []
        for flow in flows:
            widths = [min(edge.capacity for edge in path) for path in flow.paths]
            units.append(_unit(params, widths))
            slope = flow.weight / (params.offset + sum(widths) / units[-1])
            push = params.alpha * max(len(path) for path in flow.paths)
            if push <= slope and min(flow.offered, flow.max_rate) > sum(widths):
                return Review(
                    f"flow {shown(flow.name)} would never slow down: with all its paths full, its "
                    f"utility still has the slope {slope:.3g}, and congestion pushes back by at "
                    f"most {push:.3g}; set alpha above {alpha_min:.6g} (Theorem 1)"
                )
        if params.alpha <= alpha_min:
            warnings.append(
                f"alpha = {params.alpha:g} is not above {alpha_min:.6g}, the largest weight over "
                "offset (Theorem 1): a slow flow may keep growing on a congested link"
            )
        # Only min_rate rests on beta: the ingress enforces max_rate whatever the law asks for.
        if params.beta <= beta_min and any(flow.min_rate for flow in flows):
            warnings.append(
                f"beta = {params.beta:g} is not above {beta_min:.6g}, the bound on alpha times the "
                f"{longest} links of the longest path (Theorem 1): congestion may push a flow "
                "below its min_rate"
            )
        if min(units) != max(units):
            warnings.append(
                f"the flows' rate units range from {format_rate(min(units), 3)} to "
                f"{format_rate(max(units), 3)} and act as weights; set unit to treat all alike"
            )
        return Review(None, warnings, {"alpha_min": alpha_min, "beta_min": beta_min})


def _slide(
    free: list[float], steps: list[float], beta: float, low: float, high: float
) -> list[float]:
    """Add III-A's class term, beta * r, and its delta term, which holds each rate at 0 or more.

    The paper's r is 1, 0 or -1, and switches infinitely fast on a bound. Sampled, it would jump
    far across, so a step that reaches the bound takes the average r that stays on it.
    """

    def rates(push: float) -> list[float]:
        return [max(rate + push * step, 0.0) for rate, step in zip(free, steps, strict=True)]

    total = sum(rates(0.0))
    target = min(max(total, low), high)
    if target == total:
        return rates(0.0)
    # The total is linear in the push, between the points at which a path leaves 0.
    bends = [-rate / step for rate, step in zip(free, steps, strict=True)]
    pushes = sorted({-beta, beta, *(bend for bend in bends if abs(bend) < beta)})
    points = [(push, sum(rates(push))) for push in pushes]
    for (left, below), (right, above) in pairwise(points):
        if below < target <= above:
            return rates(left + (right - left) * (target - below) / (above - below))
    return rates(beta if target > total else -beta)
