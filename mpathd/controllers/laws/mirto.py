"""MIRTO: fill the best path first, by AIMD on one bit of feedback per path.

Muscariello and Perino, "Modeling multi-path routing and congestion control under FIFO and fair
queuing" (2009), sections III and IV. The numbers are that paper's equations.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from mpathd.config.fields import within
from mpathd.config.units import Time, format_time
from mpathd.controllers.interface import Controller, FlowReport, Number, Parameters, PathReport

DEMAND_TIME = 0.25  # the offered rate is averaged over this, since packets come in bursts
DEMAND_MARGIN = 1.05  # and a flow may keep this much more, so that a burst does not queue
STANDING = 0.07  # a queue that lasts this long comes from overload, and not from a burst
SLOW_LOOP = 0.25  # where feedback takes longer than this, the law slows down to match


class MirtoParams(Parameters):
    alpha: Number = Field(
        0.03, ge=1e-4, le=1, description="The increase, in path capacities per second."
    )
    beta: Number = Field(
        0.5, ge=0.01, le=10, description="The decrease of a congested path, per second."
    )
    gamma: Number = Field(
        0.05,
        ge=0,
        le=1,
        description="The decrease of every path once none can grow, in flow totals per second.",
    )
    epsilon: Number = Field(
        0.05,
        gt=0,
        lt=1,
        description="A path is steady if its mean rate changes by under this fraction in a window.",
    )
    window: Annotated[Time, within(0.1, 60, format_time)] = Field(
        1.0, description="The time over which a path's rate is averaged."
    )
    signal: Literal["queue", "loss"] = Field(
        "queue", description="What marks a path congested: a lasting queue, or a full buffer."
    )


class Mirto(Controller):
    """Water filling: a longer path grows only while the shorter ones are congested or steady."""

    Params = MirtoParams
    params: MirtoParams

    def __init__(self, params: MirtoParams) -> None:
        super().__init__(params)
        self._demand: float | None = None

    def start(self, flow: FlowReport) -> Sequence[float]:
        self._demand = None
        for path in flow.paths:
            path.state.clear()
        # The increase is too gentle to fill a path from nothing, so the best one starts full.
        return [flow.paths[0].capacity] + [0.0] * (len(flow.paths) - 1)

    def update(self, flow: FlowReport) -> Sequence[float]:
        params, paths = self.params, flow.paths
        dt = min(flow.dt, flow.lag) * min(SLOW_LOOP / flow.lag, 1.0)
        returned = self._demand is not None and not paths[0].state
        steady = [self._steady(path, dt) for path in paths]
        congested = [self._congested(path, flow.dt) for path in paths]
        # (4): a congested path costs infinitely much. So does one that has not answered yet.
        clear = [n for n, path in enumerate(paths) if path.hops and not congested[n]]
        transient = [n for n in clear if not steady[n]]
        growing = clear[:1] + transient[:1]  # (3): the best of all, and the best transient one
        zeta = not transient and any(path.hops for path in paths)
        total = min(sum([path.rate for path in paths]), flow.demand)

        rates = []
        for n, path in enumerate(paths):  # (2)
            rate = path.rate
            if n in growing:
                rate += params.alpha * path.capacity * dt
            if congested[n]:
                rate *= math.exp(-params.beta * dt)
            if zeta:
                rate -= params.gamma * total * dt
            rates.append(max(rate, 0.0))
        if returned:  # a new best path starts full, as the first one did
            rates[0] = paths[0].capacity
        return self._shed(flow, rates)

    def _steady(self, path: PathReport, dt: float) -> bool:
        """Whether the moving average changed little in the last window; never, if it was zero."""
        state, window = path.state, self.params.window
        if not state:
            state.update(mean=path.rate, before=path.rate, age=0.0, steady=False)
        state["mean"] += (path.rate - state["mean"]) * dt / (dt + window)
        state["age"] += dt
        if state["age"] >= window:
            steady = abs(state["mean"] - state["before"]) < self.params.epsilon * state["before"]
            state.update(before=state["mean"], age=0.0, steady=steady)
        return bool(state["steady"])

    def _congested(self, path: PathReport, dt: float) -> bool:
        """The paper's bit means a full buffer. Ours comes at two packets, so it has to last."""
        if self.params.signal == "loss":
            return path.loss > 0
        marked: float = path.state.get("marked", 0.0) + dt if path.congested else 0.0
        path.state["marked"] = marked
        return marked >= STANDING

    def _shed(self, flow: FlowReport, rates: list[float]) -> list[float]:
        """III-D: a limited flow goes on probing, and takes the excess off its worst paths."""
        demand = min(flow.demand, 2 * sum([path.capacity for path in flow.paths]))
        if self._demand is not None:
            demand = self._demand + (demand - self._demand) * flow.dt / (flow.dt + DEMAND_TIME)
        self._demand = demand
        excess = sum(rates) - min(DEMAND_MARGIN * demand, flow.max_rate)
        # The best path keeps what it does not use, or a lull would take long to undo.
        for n in range(len(rates) - 1, 0, -1):
            taken = min(max(excess, 0.0), rates[n])
            rates[n] -= taken
            excess -= taken
        if excess > 0:
            rates[0] = min(rates[0], flow.paths[0].capacity)
        return rates
