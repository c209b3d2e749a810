"""The weighted proportionally fair allocation that has the least usage.

Routes are too many to list, so the optimum over all of them is found by column generation: solve
over some paths, add those that are cheaper at the solution's link prices, and solve again.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpathd.config.errors import RunError
from mpathd.config.scenario import Scenario
from mpathd.experiment.columns import Columns
from mpathd.experiment.path_program import Demand, PathProgram, Solution, Vector
from mpathd.experiment.timeline import State, candidate_paths, edges
from mpathd.routing.paths import Edge, Path

_MINIMUM_SLACK = 1e-6  # what is left over is all that other flows may get
_UNMET = 1e-3
_LIGHT = 1e-4  # of the mean weight
_NO_RATE = 1e-9  # bit/s; the solver divides by a maximum
_MOST_ROUNDS = 500


@dataclass(frozen=True)
class Optimum:
    rates: dict[str, float]
    paths: dict[str, list[tuple[Path, float]]]
    candidates: dict[str, int]  # how many of those, at the front, the flow was given
    offered: dict[str, float]  # within each flow's `max_rate`; infinite if it has no bound
    unreachable: tuple[str, ...] = ()
    unmet: tuple[str, ...] = ()  # flows whose minimum rate does not fit
    peak: float | None = None  # the least peak utilisation, if no flow is greedy

    @property
    def throughput(self) -> float:
        return sum(self.rates.values())

    @property
    def usage(self) -> float:
        return sum(len(path) * rate for split in self.paths.values() for path, rate in split)


def optimum(scenario: Scenario, state: State) -> Optimum:
    """Over all routes, except for a flow that names its `paths`. Headers are not counted."""
    free = {flow.name for flow in scenario.flows if not flow.paths}
    greedy = scenario.has_transfers or math.inf in state.offered.values()
    return allocate(_demands(scenario, state), edges(scenario, state), free, with_peak=not greedy)


def fixed_path_optimum(scenario: Scenario, state: State) -> Optimum:
    """Over the paths that a law has if it does not search."""
    return allocate(_demands(scenario, state))


def _demands(scenario: Scenario, state: State) -> dict[str, Demand]:
    paths = candidate_paths(scenario, state)
    return {
        flow.name: Demand(
            paths[flow.name],
            flow.weight,
            flow.min_rate or 0.0,
            min(state.offered[flow.name], math.inf if flow.max_rate is None else flow.max_rate),
        )
        for flow in scenario.flows
        if flow.name in paths
    }


def allocate(
    demands: dict[str, Demand],
    links: Sequence[Edge] = (),
    free: Collection[str] = (),
    with_peak: bool = False,
) -> Optimum:
    """Share the links fairly, then carry those rates over the fewest hops.

    The flows in `free` may take any route over `links`, and the others only their own paths.
    """
    rates = dict.fromkeys(demands, 0.0)
    paths = {name: [(path, 0.0) for path in d.paths] for name, d in demands.items()}
    given = {name: len(d.paths) for name, d in demands.items()}
    offered = {name: d.maximum for name, d in demands.items()}
    unreachable = tuple(name for name, d in demands.items() if not d.paths)
    # Each stage adds to these lists of paths, and the next starts from them.
    served = {
        name: replace(d, paths=list(d.paths), free=name in free)
        for name, d in demands.items()
        if d.paths and d.maximum > 0
    }
    if not served:
        return Optimum(rates, paths, given, offered, unreachable, peak=0.0 if with_peak else None)

    columns, flows = Columns(links), list(served.values())
    peak = _least_peak(flows, columns) if with_peak else None
    unmet: tuple[str, ...] = ()
    if peak is not None and peak < 1 - _UNMET:
        fair = np.array([demand.maximum for demand in flows], dtype=float)
    else:
        granted, unmet = _minimums_that_fit(served, columns)
        fair = _fair_rates(flows, columns, np.array([granted.get(name, 0.0) for name in served]))
    split = _generate(flows, columns, lambda program: program.least_usage(fair))
    path_rates = iter(split.rates.tolist())
    for name, demand in served.items():
        paths[name] = [(path, next(path_rates)) for path in demand.paths]
        rates[name] = sum(rate for _, rate in paths[name])
    return Optimum(rates, paths, given, offered, unreachable, unmet, peak)


def _fair_rates(demands: list[Demand], columns: Columns, minimums: Vector) -> Vector:
    """A flow of far less weight than the rest is lost in the solver's tolerance.

    If heavier flows put a price on all its routes, that price gives its rate. The other light
    flows share what is left in another round, in which every settled flow keeps its rate.
    """
    solution = _generate(demands, columns, lambda program: program.fair_rates(minimums))
    weights = np.array([demand.weight for demand in demands])
    weights = weights / weights.mean()  # as the solver had them, and so the unit of its prices
    rates, unsettled = solution.rates, set()
    for n in np.flatnonzero(weights < _LIGHT).tolist():
        price = min(map(solution.price, demands[n].paths))
        if price * max(min(edge.capacity for edge in path) for path in demands[n].paths) < _LIGHT:
            unsettled.add(n)
        else:
            rates[n] = min(rates[n], max(weights[n] / price, minimums[n]))
    if not unsettled:
        return rates
    heaviest = max(demands[n].weight for n in unsettled)
    held, floors = list(demands), minimums.copy()
    for n in set(range(len(demands))) - unsettled:
        held[n] = replace(demands[n], weight=heaviest, maximum=max(rates[n], _NO_RATE))
        floors[n] = rates[n] * (1 - _MINIMUM_SLACK)
    return _fair_rates(held, columns, floors)


def _least_peak(demands: list[Demand], columns: Columns) -> float:
    split = _generate(demands, columns, PathProgram.least_peak)
    return PathProgram(demands).peak(split.rates)


def _generate(
    demands: list[Demand], columns: Columns, solve: Callable[[PathProgram], Solution]
) -> Solution:
    for _ in range(_MOST_ROUNDS):
        solution = solve(PathProgram(demands))
        if not columns.extend(demands, solution):
            return solution
    raise RunError(f"the optimum over all routes was not found in {_MOST_ROUNDS} rounds")


def _minimums_that_fit(
    demands: dict[str, Demand], columns: Columns
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Minimums that compete share fairly among themselves; the others stay whole."""
    claims = {
        name: replace(d, minimum=0.0, maximum=min(d.minimum, d.maximum))
        for name, d in demands.items()
        if d.minimum > 0
    }
    if not claims:
        return {}, ()
    fair = _fair_rates(list(claims.values()), columns, np.zeros(len(claims)))
    granted = dict(zip(claims, fair.tolist(), strict=True))
    unmet = tuple(n for n, rate in granted.items() if rate < claims[n].maximum * (1 - _UNMET))
    return {name: rate * (1 - _MINIMUM_SLACK) for name, rate in granted.items()}, unmet
