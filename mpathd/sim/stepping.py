"""A simulation that its caller steps, setting every flow's rates. See docs/guides/python.md."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.controllers.interface import TICK, Controller, FlowReport
from mpathd.experiment.batch import Batch, build_result
from mpathd.experiment.overhead import tunnel_efficiency
from mpathd.experiment.plan import plan_for
from mpathd.experiment.result import run_of
from mpathd.sim.cost import check_cost
from mpathd.sim.path_simulation import PathSimulation


class LinkState(NamedTuple):
    """One direction of `scenario.links[link]`, over the last tick."""

    link: int
    source: str
    target: str
    up: bool
    capacity: float
    load: float  # the rate of arrivals, before any drop
    queue_delay: float


class External(Controller):
    """Keeps the rates that it was given. Until it has any, the best path carries everything."""

    def update(self, flow: FlowReport) -> Sequence[float]:
        return [path.rate for path in flow.paths]

    def start(self, flow: FlowReport) -> Sequence[float]:
        if any(rates := self.update(flow)):
            return rates
        return [flow.paths[0].capacity] + [0.0] * (len(flow.paths) - 1)


class Stepped(PathSimulation):
    """Flows that name their own `controller` keep it, as rivals."""

    def __init__(self, scenario: Scenario, overhead: bool = False) -> None:
        batch = Batch(scenario, [registry.adopt(External)])
        self._given, [self._job] = scenario, batch.jobs
        check_cost(trial := self._job.trial)
        super().__init__(
            trial.scenario, trial.controller, tunnel_efficiency(scenario) if overhead else 1.0
        )
        self._own = {flow.name: flow for flow in self._flows if flow.slot == 0}

    @property
    def now(self) -> float:
        return round(self.ticks * TICK, 9)

    @property
    def done(self) -> bool:
        return self.ticks >= self.last_tick

    @property
    def flows(self) -> dict[str, FlowReport]:
        """Those that have traffic and a path, as their ingresses know them."""
        return {
            name: flow.agent.report()
            for name, flow in self._own.items()
            if flow.lanes and (flow.offer or flow.active)
        }

    @property
    def links(self) -> list[LinkState]:
        states = zip(
            self._links, self._fluid.load.tolist(), self._fluid.mean_wait.tolist(), strict=True
        )
        return [LinkState(*x.direction, x.up, x.capacity, load, wait) for x, load, wait in states]

    def step(
        self, rates: Mapping[str, Sequence[float]] | None = None, seconds: float = TICK
    ) -> None:
        """Give flows a rate for each of their paths, and run. The others keep theirs."""
        if self.done:
            raise UserError(f"the run ended at {self.now:g} s; result() has its figures")
        if not 0 < seconds < math.inf:
            raise UserError(f"seconds: must be above 0, not {shown(seconds)}")
        checked = {name: self._checked(name, each) for name, each in (rates or {}).items()}
        for name, each in checked.items():
            if each:
                self._own[name].agent.impose(each)
        for _ in range(min(max(round(seconds / TICK), 1), self.last_tick - self.ticks)):
            self.advance()

    def result(self) -> dict[str, Any]:
        """Runs what is left at the last rates."""
        trial = self._job.trial
        trace = self.run()
        registry.restore(trial.files.values(), trial.classes)
        run = run_of(self._job, plan_for(trial.scenario, trial.controller), trace)
        return build_result(self._given, [run])

    def _checked(self, name: str, rates: Sequence[float]) -> list[float]:
        if name not in self._own:
            raise UserError(f"there is no flow {shown(name)} to set{suggest(str(name), self._own)}")
        try:
            numbers = [float(rate) for rate in rates]
        except (TypeError, ValueError):
            raise UserError(f"flow {shown(name)}: {shown(rates)} is not a list of rates") from None
        if len(numbers) != (paths := len(self._own[name].lanes)):
            raise UserError(f"flow {shown(name)}: {len(numbers)} rate(s) for {paths} path(s)")
        if not all(map(math.isfinite, numbers)):
            raise UserError(f"flow {shown(name)}: {shown(numbers)} holds a rate that is not finite")
        return numbers
