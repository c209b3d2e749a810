"""The optimum over all routes, against a program that knows nothing of paths."""

from collections import Counter

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from sim_scenarios import M, fat_tree, random_network, run, scenario

from mpathd.config.scenario import load_scenario
from mpathd.experiment.optimum import fixed_path_optimum, optimum
from mpathd.experiment.timeline import candidate_paths, phases


def by_links(setup):
    """Each flow's rate on each link is a variable, in Gbit/s. Gives the fair rates and usage."""
    graph = nx.DiGraph()
    for link in setup.links:
        graph.add_edges_from([link.ends, link.ends[::-1]], capacity=link.capacity / 1e9)
    leaving, nodes = -nx.incidence_matrix(graph, oriented=True), list(graph)
    ends = np.zeros((len(nodes), len(setup.flows)))
    for n, flow in enumerate(setup.flows):
        ends[nodes.index(flow.source), n], ends[nodes.index(flow.to), n] = 1, -1
    x, y = cp.Variable((len(graph.edges), len(setup.flows)), nonneg=True), cp.Variable(len(ends.T))
    fits = cp.sum(x, axis=1) <= np.array([c for *_, c in graph.edges(data="capacity")])
    fair = cp.Problem(cp.Maximize(cp.sum(cp.log(y))), [leaving @ x == ends @ cp.diag(y), fits])
    fair.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    least = cp.Problem(cp.Minimize(cp.sum(x)), [leaving @ x == ends * y.value * 0.99999, fits])
    return 1e9 * y.value, 1e9 * least.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


def test_a_random_network_has_the_rates_and_usage_of_the_link_program():
    setup = random_network(0, 1)
    state = phases(setup)[0].state
    best, (rates, usage) = optimum(setup, state), by_links(setup)
    assert list(best.rates.values()) == pytest.approx(rates, rel=0.003)
    assert best.usage == pytest.approx(usage, rel=0.003)
    assert best.throughput > 1.02 * fixed_path_optimum(setup, state).throughput


def test_a_fat_tree_has_full_bisection_bandwidth():
    setup = fat_tree(8)
    best = optimum(setup, phases(setup)[0].state)
    assert list(best.rates.values()) == pytest.approx([400 * M] * 32, rel=1e-3)
    assert best.usage == pytest.approx(4 * best.throughput, rel=1e-3)


def test_equal_cost_paths_spread_over_a_fat_trees_core():
    setup = fat_tree(8)
    paths = candidate_paths(setup, phases(setup)[0].state).values()
    cores = Counter(path[1].target for own in paths for path in own)
    assert len(cores) == 16 and max(cores.values()) <= 16  # of 32 flows; 6 if it were even
    assert all(len({path[0] for path in own}) == 3 for own in paths)


def test_a_flow_that_names_its_paths_keeps_to_them():
    data = load_scenario("detour").model_dump(mode="json", by_alias=True, exclude_none=True)
    data["flow"].append({"name": "y2", "from": "a", "to": "z", "paths": [list("adefz")]})
    data["flow"][1]["weight"] = 100
    setup = scenario(**data)
    best = optimum(setup, phases(setup)[0].state)
    assert best.rates == pytest.approx({"y1": 60 * M, "y2": 20 * M}, rel=1e-4)


def test_a_law_with_fixed_paths_is_set_beside_both_optima():
    setup = load_scenario("detour").model_copy(update={"duration": 1.0})
    (fixed,), (searching,) = (run(setup, law)["phases"] for law in ("ecmp", "pool"))
    assert fixed["optimum"] == searching["optimum"]
    assert fixed["optimum"]["throughput_bps"] == pytest.approx(80 * M, rel=1e-4)
    assert fixed["fixed_paths_optimum"]["throughput_bps"] == pytest.approx(40 * M, rel=1e-4)
    assert fixed["flows"]["y1"]["fixed_paths_optimum_bps"] == pytest.approx(40 * M, rel=1e-4)
    assert searching["fixed_paths_optimum"] is None
