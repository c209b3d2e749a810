"""Optima over all routes, for laws that route hop by hop.

The variables are each destination's traffic on each link, conserved at every node.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import sparse

from mpathd.config.scenario import Flow, Scenario
from mpathd.controllers.laws.node_primal import FULL_PRICE, UNIT, PrimalParams, knee
from mpathd.experiment.offers import max_flow
from mpathd.experiment.optimum import MINIMUM_SLACK, UNMET, Optimum, Vector, solve
from mpathd.experiment.timeline import State, edges
from mpathd.routing.paths import Edge

_SLACK = 1e-6  # of a link, for rates that an earlier stage found only to the solver's tolerance


def any_route_optimum(scenario: Scenario, state: State) -> Optimum:
    """The weighted proportionally fair rates, and the least usage that carries them."""
    links, flows, limits, unreachable = _demands(scenario, state)
    rates = dict.fromkeys(state.offered, 0.0)
    paths: dict[str, Any] = {name: [] for name in rates}
    if not flows:
        return Optimum(rates, paths, unreachable)

    # Minimums that compete share fairly among themselves.
    minimums = np.minimum([flow.min_rate or 0.0 for flow in flows], limits)
    unmet: tuple[str, ...] = ()
    if (claims := np.flatnonzero(minimums)).size:
        granted = _Program(links, [flows[n] for n in claims], minimums[claims]).fair_rates()
        unmet = tuple(flows[n].name for n in claims[granted < minimums[claims] * (1 - UNMET)])
        minimums[claims] = granted * (1 - MINIMUM_SLACK)

    program = _Program(links, flows, limits)
    fair = program.fair_rates(minimums)
    rates.update(zip([flow.name for flow in flows], fair.tolist(), strict=True))
    return Optimum(rates, paths, unreachable, unmet, program.least_usage(fair))


def surplus_theory(scenario: Scenario, state: State, params: PrimalParams) -> Mapping[str, Any]:
    """The rates with the most utility less link costs: the paper's Problem 2."""
    links, flows, limits, _ = _demands(scenario, state)
    rates = dict.fromkeys(state.offered, 0)
    if flows:
        scale = min(
            sum(edge.capacity for edge in links if edge.source == flow.source) / flow.weight
            for flow in flows
        )
        knees = np.array([knee(flow.weight, scale) for flow in flows])
        best = _Program(links, flows, limits).surplus_rates(knees, params.steepness)
        rates.update({flow.name: round(rate) for flow, rate in zip(flows, best, strict=True)})
    return {"surplus_optimum_bps": rates}


def _demands(
    scenario: Scenario, state: State
) -> tuple[list[Edge], list[Flow], Vector, tuple[str, ...]]:
    """The links, the flows that can be served and their limits, and the other flows' names."""
    links = edges(scenario, state)
    graph: nx.Graph[str] = nx.Graph([(edge.source, edge.target) for edge in links])
    graph.add_nodes_from(scenario.nodes)
    active = [flow for flow in scenario.flows if flow.name in state.offered]
    cut_off = tuple(flow.name for flow in active if not nx.has_path(graph, flow.source, flow.to))
    flows = [flow for flow in active if flow.name not in cut_off]
    limits = [min(state.offered[flow.name], flow.max_rate or math.inf) for flow in flows]
    return links, flows, np.array(limits, dtype=float), cut_off


class _Program:
    """Traffic is in units of its link's capacity, and a rate in units of the most it could be."""

    def __init__(self, links: Sequence[Edge], flows: Sequence[Flow], limits: Vector) -> None:
        self._capacity = np.array([edge.capacity for edge in links], dtype=float)
        self._weights = np.array([flow.weight for flow in flows], dtype=float)
        self._units = np.minimum(limits, [max_flow(links, flow) for flow in flows])
        self._limited = np.flatnonzero(limits <= self._units)
        targets = list(dict.fromkeys(flow.to for flow in flows))
        columns = [(to, n) for to in targets for n, edge in enumerate(links) if edge.source != to]

        rows: dict[tuple[str, str], int] = {}
        cells = [
            (rows.setdefault((to, node), len(rows)), column, sign * links[n].capacity)
            for column, (to, n) in enumerate(columns)
            for node, sign in ((links[n].source, 1.0), (links[n].target, -1.0))
            if node != to
        ]
        row, column, value = zip(*cells, strict=True)
        leaving = sparse.csr_array((value, (row, column)))
        entries = [rows[flow.to, flow.source] for flow in flows], np.arange(len(flows))
        entering = sparse.csr_array((self._units, entries), shape=(len(rows), len(flows)))
        per_row = sparse.diags_array(1 / abs(leaving).max(axis=1).toarray().ravel())
        self._leaving, self._entering = per_row @ leaving, per_row @ entering

        self._link_of = np.array([n for _, n in columns])
        count = len(columns)
        self._traffic = cp.Variable(count, nonneg=True)
        total = sparse.csr_array(
            (np.ones(count), (self._link_of, np.arange(count))), shape=(len(links), count)
        )
        self._used = total @ self._traffic

    def fair_rates(self, minimums: Vector | None = None) -> Vector:
        y = cp.Variable(len(self._units), nonneg=True)
        constraints = self._feasible(y)
        if minimums is not None and (assured := np.flatnonzero(minimums)).size:
            constraints.append(y[assured] >= (minimums / self._units)[assured])
        utility = self._weights / self._weights.mean() @ cp.log(y)
        return self._units * np.minimum(solve(cp.Maximize(utility), constraints, y), 1.0)

    def least_usage(self, rates: Vector) -> float:
        constraints = [self._conserved(rates / self._units), self._used <= 1 + _SLACK]
        usage = self._capacity[self._link_of]
        objective = cp.Minimize(usage / usage.mean() @ self._traffic)
        return float(usage @ solve(objective, constraints, self._traffic))

    def surplus_rates(self, knees: Vector, steepness: float) -> Vector:
        """The objective holds the integrals of node-primal's marginal utility and price."""
        y = cp.Variable(len(self._units), nonneg=True)
        a, size = knees / self._units, self._units.mean()
        utility = self._units / size @ (cp.multiply(a, cp.log(y + a)) - cp.rel_entr(y, y + a))
        # The cone holds power >= used ** (steepness + 1) exactly. `cp.power` would round the
        # exponent to a fraction, and only from CVXPY 1.8 can it be told not to.
        power = cp.Variable(len(self._capacity))
        cone = cp.PowCone3D(power, np.ones(power.size), self._used, 1 / (steepness + 1))
        cost = self._capacity / size @ power / (steepness + 1)
        objective = cp.Maximize(utility - FULL_PRICE / UNIT * cost)
        return self._units * solve(objective, [*self._feasible(y), cone], y)

    def _feasible(self, y: Any) -> list[Any]:
        constraints = [self._conserved(y), self._used <= 1]
        return [*constraints, y[self._limited] <= 1] if self._limited.size else constraints

    def _conserved(self, y: Any) -> Any:
        return self._leaving @ self._traffic == self._entering @ y
