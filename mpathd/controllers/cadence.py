"""How often a flow probes and steps: as often as it can afford, and more after a disturbance."""

from collections.abc import Sequence

from mpathd.controllers.interface import TICK, PathReport

PROBE_SHARE = 0.015  # of the narrowest path
HURRIED_SHARE = 0.05
MAX_INTERVAL = 0.5  # under the second after which a link forgets a silent path
MOVED = 0.04  # of the flow's rate, against its recent mean
PRICE_MOVED = 0.3  # likewise, of the price that it pays
MEMORY = 0.5  # of those means
HOLD = 1.5  # how long a hurry outlasts the movement
BUDGET = 4.0  # seconds of hurry that can be saved up
REFILL = 0.2  # so a flow that never calms down hurries for this part of the time


class Cadence:
    """Only paths too narrow to be probed every tick ever see a difference."""

    def __init__(self, may_hurry: bool) -> None:
        self._may_hurry = may_hurry
        self._calm = self._hurried = TICK
        self._mean: list[float] = []
        self._price = self._hurry = 0.0
        self._budget = BUDGET

    @property
    def interval(self) -> float:
        return self._hurried if self._hurry > 0 else self._calm

    def set_paths(self, probe_time: float, running: bool) -> None:
        """`probe_time` is the longest that one probe occupies a link."""
        self._calm, self._hurried = (
            min(max(TICK, probe_time / share), MAX_INTERVAL)
            for share in (PROBE_SHARE, HURRIED_SHARE if self._may_hurry else PROBE_SHARE)
        )
        self._mean = []
        if running:
            self._hurry = min(HOLD, self._budget)

    def observe(self, paths: Sequence[PathReport], dt: float) -> None:
        """Take note of the rates and prices after a step."""
        if self._calm == self._hurried:
            return
        spent = min(dt, self._hurry)
        self._hurry -= spent
        self._budget = min(self._budget - spent + REFILL * dt, BUDGET)
        rates = [path.rate for path in paths]
        price = sum([path.price * path.rate for path in paths]) / sum(rates)
        pairs = list(zip(rates, self._mean or rates, strict=True))
        moved = sum([abs(rate - mean) for rate, mean in pairs]) > MOVED * sum(rates)
        # A link's gain suits its slowest flow, so those that only watch a change must hurry too.
        moved |= abs(price - self._price) > PRICE_MOVED * max(abs(price), abs(self._price))
        self._price += (price - self._price) * dt / (dt + MEMORY)
        # A hurry too short to finish anything would only disturb the links' gains.
        if moved and (self._hurry > 0 or self._budget >= HOLD):
            self._hurry = min(HOLD, self._budget)
        self._mean = [mean + (rate - mean) * dt / (dt + MEMORY) for rate, mean in pairs]
