"""The weighted proportionally fair allocation that has the least usage."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpathd.config.errors import RunError
from mpathd.config.scenario import Scenario
from mpathd.experiment.timeline import State, candidate_paths
from mpathd.routing.paths import Edge, Path

Vector = NDArray[np.float64]

# An interior-point solver needs an interior, so a bound taken from an earlier stage gives way
# by this much. Minimum rates give more: what is left over is all that other flows may get.
_RATE_SLACK = 1e-8
MINIMUM_SLACK = 1e-6
UNMET = 1e-3

# A logarithm is flat at its optimum: rates are only as exact as the root of the tolerance.
# Shorter steps rescue the exponential cones when the solver stalls.
_ATTEMPTS = ((1e-12, 0.9), (1e-10, 0.7), (1e-8, 0.5))


@dataclass(frozen=True)
class Demand:
    paths: list[Path]
    weight: float = 1.0
    minimum: float = 0.0
    maximum: float = math.inf


@dataclass(frozen=True)
class Optimum:
    rates: dict[str, float]
    paths: dict[str, list[tuple[Path, float]]]
    unreachable: tuple[str, ...] = ()
    unmet: tuple[str, ...] = ()  # flows whose minimum rate does not fit
    hop_by_hop: float = 0.0  # the usage of traffic that has no paths

    @property
    def throughput(self) -> float:
        return sum(self.rates.values())

    @property
    def usage(self) -> float:
        splits = self.paths.values()
        return self.hop_by_hop + sum(len(path) * rate for split in splits for path, rate in split)


def optimum(scenario: Scenario, state: State) -> Optimum:
    """The optimum over each active flow's candidate paths, without header overhead."""
    paths = candidate_paths(scenario, state)
    return allocate(
        {
            flow.name: Demand(
                paths[flow.name],
                flow.weight,
                flow.min_rate or 0.0,
                min(state.offered[flow.name], math.inf if flow.max_rate is None else flow.max_rate),
            )
            for flow in scenario.flows
            if flow.name in paths
        }
    )


def allocate(demands: dict[str, Demand]) -> Optimum:
    """Share the links fairly, then carry those rates over the fewest hops."""
    rates = dict.fromkeys(demands, 0.0)
    paths = {name: [(path, 0.0) for path in d.paths] for name, d in demands.items()}
    unreachable = tuple(name for name, d in demands.items() if not d.paths)
    served = {name: d for name, d in demands.items() if d.paths and d.maximum > 0}
    if not served:
        return Optimum(rates, paths, unreachable)

    minimums, unmet = _minimums_that_fit(served)
    program = _Program(list(served.values()))
    fair = program.fair_rates(np.array([minimums.get(name, 0.0) for name in served]))
    path_rates = iter(program.least_usage(fair).tolist())
    for name, demand in served.items():
        paths[name] = [(path, next(path_rates)) for path in demand.paths]
        rates[name] = sum(rate for _, rate in paths[name])
    return Optimum(rates, paths, unreachable, unmet)


def _minimums_that_fit(demands: dict[str, Demand]) -> tuple[dict[str, float], tuple[str, ...]]:
    """Minimums that compete share fairly among themselves; the others stay whole."""
    claims = {
        name: Demand(d.paths, d.weight, maximum=min(d.minimum, d.maximum))
        for name, d in demands.items()
        if d.minimum > 0
    }
    if not claims:
        return {}, ()
    rates = _Program(list(claims.values())).fair_rates(np.zeros(len(claims)))
    granted = dict(zip(claims, rates.tolist(), strict=True))
    unmet = tuple(n for n, rate in granted.items() if rate < claims[n].maximum * (1 - UNMET))
    return {name: rate * (1 - MINIMUM_SLACK) for name, rate in granted.items()}, unmet


class _Program:
    """Both stages, with every variable and row in units of its own size."""

    def __init__(self, demands: list[Demand]) -> None:
        paths = [path for demand in demands for path in demand.paths]
        self.owner = np.array([n for n, demand in enumerate(demands) for _ in demand.paths])
        self.hops = np.array([len(path) for path in paths])
        self.weights = np.array([demand.weight for demand in demands], dtype=float)
        self.maximums = np.array([demand.maximum for demand in demands], dtype=float)
        bottlenecks = np.array([min(edge.capacity for edge in path) for path in paths], dtype=float)
        self.ceilings = np.minimum(bottlenecks, self.maximums[self.owner])

        rows: dict[Edge, int] = {}
        cells = [
            (rows.setdefault(edge, len(rows)), column, 1 / edge.capacity)
            for column, path in enumerate(paths)
            for edge in path
        ]
        row, column, value = zip(*cells, strict=True)
        self.utilisation = sparse.csr_array((value, (row, column)))
        self.total = sparse.csr_array((np.ones(len(paths)), (self.owner, np.arange(len(paths)))))

    def fair_rates(self, minimums: Vector) -> Vector:
        """Each flow's rate. The result is feasible exactly, not just to the solver's tolerance."""
        reach = self.total @ self.ceilings
        scale = np.minimum(reach, self.maximums)
        x = cp.Variable(len(self.owner), nonneg=True)
        y = _scaled(self.total, self.ceilings, scale) @ x
        constraints = [_scaled(self.utilisation, self.ceilings) @ x <= 1]
        if (limited := np.flatnonzero(self.maximums < reach * (1 + _RATE_SLACK))).size:
            constraints.append(y[limited] <= 1)
        if (assured := np.flatnonzero(minimums)).size:
            constraints.append(y[assured] >= (minimums / scale)[assured])
        weights = self.weights / self.weights.mean()
        rates = self.ceilings * solve(cp.Maximize(weights @ cp.log(y)), constraints, x)
        rates /= max(1.0, (self.utilisation @ rates).max())
        return np.asarray(np.minimum(self.total @ rates, self.maximums))

    def least_usage(self, rates: Vector) -> Vector:
        """Each path's rate, given each flow's."""
        rates = np.maximum(rates, 1e-12 * (self.total @ self.ceilings))
        units = np.minimum(self.ceilings, rates[self.owner])
        x = cp.Variable(len(self.owner), nonneg=True)
        constraints = [
            _scaled(self.utilisation, units) @ x <= 1 + _RATE_SLACK,
            _scaled(self.total, units, rates) @ x == 1,
        ]
        usage = self.hops * units
        return np.asarray(units * solve(cp.Minimize(usage / usage.mean() @ x), constraints, x))


def _scaled(matrix: Any, columns: Vector, rows: Vector | None = None) -> Any:
    matrix = matrix @ sparse.diags_array(columns)
    return matrix if rows is None else sparse.diags_array(1 / rows) @ matrix


def solve(objective: Any, constraints: list[Any], x: Any) -> Vector:
    for tolerance, step in _ATTEMPTS:
        problem: Any = cp.Problem(objective, constraints)
        try:
            # Minimum rates can leave another flow nothing, whose logarithm CVXPY then takes.
            with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
                # "Inaccurate" means within the reduced tolerances below, which are enough.
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                problem.solve(
                    solver=cp.CLARABEL,
                    max_step_fraction=step,
                    max_iter=500,
                    **{f"tol_{kind}": tolerance for kind in ("gap_abs", "gap_rel", "feas")},
                    **{
                        f"reduced_tol_{kind}": tolerance * 1000
                        for kind in ("gap_abs", "gap_rel", "feas")
                    },
                )
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return np.asarray(np.maximum(x.value, 0.0))
    raise RunError("the solver found no optimum; bring the weights or the rates closer together")
