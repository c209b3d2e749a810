"""Whether a flow gets its `min_rate`."""

from mpathd.config.errors import shown
from mpathd.controllers.agents import FlowAgent

_MEMORY = 1.0  # so that one lost packet, or a law's first steps, raise no alarm
_ENOUGH = 0.9


class Guarantee:
    def __init__(self) -> None:
        self._met = 1.0  # the recent mean of what arrives over what is due

    def step(self, agent: FlowAgent, dt: float) -> None:
        low, allowed = agent.spec.min_rate, sum(agent.rates)
        if not low or not allowed:
            return
        # A sender that is held back offers little more than it is allowed, whatever it wants.
        due = low if agent.demand > allowed else min(low, agent.demand)
        arriving = sum(path.rate * (1 - path.loss) for path in agent.paths)
        arriving *= min(agent.demand / allowed, 1.0)
        met = min(arriving / due, 1.0) if due else 1.0
        self._met += (met - self._met) * dt / (dt + _MEMORY)

    def warning(self, agent: FlowAgent) -> str | None:
        low, name = agent.spec.min_rate, shown(agent.spec.name)
        if not low:
            return None
        if not agent.paths:
            return f"flow {name}: min_rate is not met, because it has no path"
        if low > sum(path.capacity for path in agent.paths):
            return f"flow {name}: min_rate exceeds the capacity of its paths"
        if self._met < _ENOUGH:
            return f"flow {name}: min_rate is not met; it gets {self._met:.0%} of what is due"
        return None
