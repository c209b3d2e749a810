"""When a flow needs so little of what it is allowed that its law can run less often."""

from mpathd.controllers.agents import FlowAgent

INTERVAL = 0.25  # between a backed-off flow's probes and steps
_DELAY = 0.5  # how long a flow must be application-limited first
_MOST_DEMAND = 0.4  # of its allowance
_MOST_PAID = 0.5  # of its weight: above this, prices and not capacities set the allowance


class Backoff:
    """True while it lasts. One step with a high demand or a high price ends it."""

    def __init__(self) -> None:
        self._limited_for = 0.0

    def __bool__(self) -> bool:
        return self._limited_for >= _DELAY

    def step(self, agent: FlowAgent, dt: float) -> None:
        paths = agent.paths
        limited = (
            agent.demand < _MOST_DEMAND * sum(agent.rates)
            and sum([path.price * path.rate for path in paths]) < _MOST_PAID * agent.spec.weight
            and all(path.hops for path in paths if path.rate)
        )
        self._limited_for = self._limited_for + dt if limited else 0.0
