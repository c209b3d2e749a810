"""What node-primal's paper predicts: the rates with the most utility less link costs.

The variables are each destination's traffic on each link, conserved at every node.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import sparse

from mpathd.config.flow import Flow
from mpathd.config.scenario import Scenario
from mpathd.controllers.laws.node_primal import FULL_PRICE, UNIT, PrimalParams, knee
from mpathd.experiment.offers import max_flow
from mpathd.experiment.path_program import Vector, solve
from mpathd.experiment.timeline import State, edges
from mpathd.routing.paths import Edge


def surplus_theory(scenario: Scenario, state: State, params: PrimalParams) -> Mapping[str, Any]:
    """The rates with the most utility less link costs: the paper's Problem 2."""
    links, flows, limits = _demands(scenario, state)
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


def _demands(scenario: Scenario, state: State) -> tuple[list[Edge], list[Flow], Vector]:
    """The links, and the flows that can be served with their limits."""
    links = edges(scenario, state)
    graph: nx.Graph[str] = nx.Graph([(edge.source, edge.target) for edge in links])
    graph.add_nodes_from(scenario.nodes)
    active = [flow for flow in scenario.flows if flow.name in state.offered]
    flows = [flow for flow in active if nx.has_path(graph, flow.source, flow.to)]
    limits = [min(state.offered[flow.name], flow.max_rate or math.inf) for flow in flows]
    return links, flows, np.array(limits, dtype=float)


class _Program:
    """Traffic is in units of its link's capacity, and a rate in units of the most it could be."""

    def __init__(self, links: Sequence[Edge], flows: Sequence[Flow], limits: Vector) -> None:
        self._capacity = np.array([edge.capacity for edge in links], dtype=float)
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

        link_of, count = [n for _, n in columns], len(columns)
        self._traffic = cp.Variable(count, nonneg=True)
        total = sparse.csr_array(
            (np.ones(count), (link_of, np.arange(count))), shape=(len(links), count)
        )
        self._used = total @ self._traffic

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
        constraints = [self._leaving @ self._traffic == self._entering @ y, self._used <= 1]
        if self._limited.size:
            constraints.append(y[self._limited] <= 1)
        rates: Vector = self._units * solve(objective, [*constraints, cone], y)
        return rates
