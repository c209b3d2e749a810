"""Fair rates, least usage and least peak utilisation, as convex programs over given paths."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpathd.config.errors import RunError
from mpathd.routing.paths import Edge, Path

Vector = NDArray[np.float64]

# An interior-point solver needs an interior, so a bound from an earlier stage gives way this much.
_RATE_SLACK = 1e-8

# A logarithm is flat at its optimum: rates are only as exact as the root of the tolerance.
# Shorter steps rescue the exponential cones when the solver stalls.
_ATTEMPTS = ((1e-12, 0.9), (1e-10, 0.7), (1e-8, 0.5))
_LINEAR_ATTEMPTS = ((1e-7, 0.99), (1e-7, 0.7))
# Proving the last digits of the least peak takes more rounds than finding it.
_PEAK_GAP = 5e-4


@dataclass(frozen=True)
class Demand:
    paths: list[Path]
    weight: float = 1.0
    minimum: float = 0.0
    maximum: float = math.inf
    free: bool = False  # to take other paths than these


class Solution(NamedTuple):
    rates: Vector
    prices: dict[Edge, float]  # the dual variables: what one more bit/s of a link would gain
    per_hop: float  # what a bit/s costs on any link, besides that
    worths: Vector  # the size of a price that matters to each flow
    enough: float = 0.0  # if all flows at their maximums would save less, the solution will do

    def price(self, path: Iterable[Edge]) -> float:
        return sum([self.per_hop + self.prices.get(edge, 0.0) for edge in path])


class PathProgram:
    """Each stage, with every variable and row in units of its own size."""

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
        self.links = list(rows)
        self.total = sparse.csr_array((np.ones(len(paths)), (self.owner, np.arange(len(paths)))))

    def fair_rates(self, minimums: Vector) -> Solution:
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
        totals = np.minimum(self.total @ rates, self.maximums)
        worths = weights / np.maximum(totals, 1e-12 * reach)
        return Solution(totals, self._prices(constraints[0], 1.0), 0.0, worths)

    def least_usage(self, rates: Vector) -> Solution:
        """Each path's rate, given each flow's."""
        rates = np.maximum(rates, 1e-12 * (self.total @ self.ceilings))
        units = np.minimum(self.ceilings, rates[self.owner])
        x = cp.Variable(len(self.owner), nonneg=True)
        constraints = [
            _scaled(self.utilisation, units) @ x <= 1 + _RATE_SLACK,
            _scaled(self.total, units, rates) @ x == 1,
        ]
        usage = self.hops * units
        split = units * solve(cp.Minimize(usage / usage.mean() @ x), constraints, x)
        return Solution(split, self._prices(constraints[0], usage.mean()), 1.0, np.ones(len(rates)))

    def least_peak(self) -> Solution:
        """Each path's rate, with every flow at its maximum, that spares the busiest link most."""
        units = self.maximums[self.owner]
        loads = _scaled(self.utilisation, units)
        scale = float((loads @ (1 / np.bincount(self.owner))[self.owner]).max())  # of even splits
        x, peak = cp.Variable(len(self.owner), nonneg=True), cp.Variable()
        constraints = [loads / scale @ x <= peak, self.total @ x == 1]
        split = units * solve(cp.Minimize(peak), constraints, x, _LINEAR_ATTEMPTS)
        found = self.peak(split)
        worths = np.full(len(self.maximums), found / self.maximums.sum())
        return Solution(split, self._prices(constraints[0], 1.0), 0.0, worths, _PEAK_GAP * found)

    def peak(self, rates: Vector) -> float:
        """The highest utilisation, given each path's rate."""
        return float((self.utilisation @ rates).max())

    def _prices(self, capacities: Any, scale: float) -> dict[Edge, float]:
        duals = zip(self.links, np.maximum(capacities.dual_value, 0.0).tolist(), strict=True)
        return {edge: scale * dual / edge.capacity for edge, dual in duals}


def _scaled(matrix: Any, columns: Vector, rows: Vector | None = None) -> Any:
    matrix = matrix @ sparse.diags_array(columns)
    return matrix if rows is None else sparse.diags_array(1 / rows) @ matrix


def solve(
    objective: Any,
    constraints: list[Any],
    x: Any,
    attempts: Iterable[tuple[float, float]] = _ATTEMPTS,
) -> Vector:
    for tolerance, step in attempts:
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
