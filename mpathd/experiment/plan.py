"""What each phase of a scenario could deliver, to be set beside what a run did."""

from collections.abc import Callable, Hashable
from functools import lru_cache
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
Report = Callable[[float], None]  # gets the seconds of the scenario that are solved


def plan(scenario: Scenario, mode: str = "paths", report: Report = lambda done: None) -> Plan:
    """Every phase with its optimum. Laws that route hop by hop ignore the flows' `paths`."""
    if mode != "paths":
        flows = [flow.model_copy(update={"paths": None}) for flow in scenario.flows]
        scenario = scenario.model_copy(update={"flows": flows})
    planned = []
    for phase in phases(scenario):
        planned.append(Planned(phase, optimum(scenario, phase.state)))
        report(phase.end)
    return planned


def plan_for(scenario: Scenario, controller: str, report: Report = lambda done: None) -> Plan:
    """The plan to set a controller's run beside. Runs that differ only in law or seed share it."""
    network = scenario.model_dump_json(exclude={"controller", "controllers", "seed", "workloads"})
    traces = [way.trace and way.trace.digest for link in scenario.links for way in link.ways()]
    solved = _solved(network, scenario.has_transfers, tuple(traces))
    mode = "paths" if mode_of(controller) == "paths" else "nodes"
    if mode not in solved:
        solved[mode] = plan(scenario, mode, report)
    keeps = mode == "paths" and not (
        is_contender(controller) or registry.lookup(controller).searches
    )
    if not keeps or scenario.flow_laws or all(flow.paths for flow in scenario.steady_flows):
        return solved[mode]
    if "fixed" not in solved:
        both = []
        for each in solved[mode]:
            both.append(each._replace(fixed=fixed_path_optimum(scenario, each.phase.state)))
            report(each.phase.end)
        solved["fixed"] = both
    return solved["fixed"]


@lru_cache(maxsize=2)
def _solved(*identity: Hashable) -> dict[str, Plan]:
    return {}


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
