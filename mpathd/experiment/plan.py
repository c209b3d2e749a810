"""What each phase of a scenario could deliver, to be set beside what a run did."""

from collections.abc import Sequence
from typing import NamedTuple

from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.experiment.contenders import is_contender, mode_of
from mpathd.experiment.optimum import Optimum, fixed_path_optimum, optimum
from mpathd.experiment.timeline import Phase, phases


class Planned(NamedTuple):
    phase: Phase
    best: Optimum
    fixed: Optimum | None = None  # for a law that keeps to its shortest paths: the best on those


Plan = list[Planned]


def plan(scenario: Scenario, mode: str = "paths") -> Plan:
    """Every phase with its optimum. Laws that route hop by hop ignore the flows' `paths`."""
    if mode == "nodes":
        flows = [flow.model_copy(update={"paths": None}) for flow in scenario.flows]
        scenario = scenario.model_copy(update={"flows": flows})
    return [Planned(phase, optimum(scenario, phase.state)) for phase in phases(scenario)]


def plans(scenario: Scenario, controllers: Sequence[str]) -> dict[str, Plan]:
    """Each controller's plan."""
    laws = {name: registry.lookup(name) for name in controllers if not is_contender(name)}
    solved = {mode: plan(scenario, mode) for mode in set(map(mode_of, controllers))}
    found = {name: solved[mode_of(name)] for name in controllers}
    keeping = [name for name, law in laws.items() if law.mode == "paths" and not law.searches]
    if keeping and not all(flow.paths for flow in scenario.flows):
        both = [
            each._replace(fixed=fixed_path_optimum(scenario, each.phase.state))
            for each in solved["paths"]
        ]
        found.update(dict.fromkeys(keeping, both))
    return found


def optimum_warnings(planned: Plan) -> list[str]:
    """The flows that no controller could serve as they ask."""
    found = []
    for number, (_, best, _) in enumerate(planned, 1):
        if best.unreachable:
            found.append(f"phase {number}: no path for {', '.join(best.unreachable)}")
        if best.unmet:
            found.append(
                f"phase {number}: the links cannot carry the min_rate of {', '.join(best.unmet)}"
            )
    return found
