"""How often a flow probes and steps: as often as it can afford, and more after a disturbance."""

from collections.abc import Sequence

from mpathd.controllers.interface import TICK, PathReport

PROBE_SHARE = 0.015  # of the narrowest path's capacity
FAST_SHARE = 0.05  # the same, in fast mode
MAX_INTERVAL = 0.5  # under the second after which a link forgets a silent path
RATE_CHANGE = 0.04  # a flow whose rates differ this much from their means enters fast mode
PRICE_CHANGE = 0.3  # and so does one whose price does
MEMORY = 0.5  # the time constant of those means
HOLD = 1.5  # how long fast mode outlasts the change
BUDGET = 4.0  # seconds of fast mode, in a token bucket
REFILL = 0.2  # so a flow that never settles is in fast mode for this fraction of the time


class Cadence:
    """Only paths too narrow to be probed every tick ever see a difference."""

    def __init__(self, has_fast_mode: bool) -> None:
        self._has_fast_mode = has_fast_mode
        self._slow = self._fast = TICK
        self._mean: list[float] = []
        self._price = self._fast_for = 0.0
        self._budget = BUDGET

    @property
    def interval(self) -> float:
        return self._fast if self._fast_for > 0 else self._slow

    def set_paths(self, probe_time: float, running: bool) -> None:
        """`probe_time` is the longest that one probe occupies a link."""
        self._slow, self._fast = (
            min(max(TICK, probe_time / share), MAX_INTERVAL)
            for share in (PROBE_SHARE, FAST_SHARE if self._has_fast_mode else PROBE_SHARE)
        )
        self._mean = []
        if running:
            self._fast_for = min(HOLD, self._budget)

    def observe(self, paths: Sequence[PathReport], dt: float) -> None:
        """Take note of the rates and prices after a step."""
        if self._slow == self._fast:
            return
        spent = min(dt, self._fast_for)
        self._fast_for -= spent
        self._budget = min(self._budget - spent + REFILL * dt, BUDGET)
        rates = [path.rate for path in paths]
        price = sum([path.price * path.rate for path in paths]) / sum(rates)
        pairs = list(zip(rates, self._mean or rates, strict=True))
        moved = sum([abs(rate - mean) for rate, mean in pairs]) > RATE_CHANGE * sum(rates)
        # A link's gain suits its slowest flow, so a flow whose price alone moves speeds up too.
        moved |= abs(price - self._price) > PRICE_CHANGE * max(abs(price), abs(self._price))
        self._price += (price - self._price) * dt / (dt + MEMORY)
        # A shorter spell of fast mode would only disturb the links' gains.
        if moved and (self._fast_for > 0 or self._budget >= HOLD):
            self._fast_for = min(HOLD, self._budget)
        self._mean = [mean + (rate - mean) * dt / (dt + MEMORY) for rate, mean in pairs]
