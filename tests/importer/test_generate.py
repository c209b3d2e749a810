"""`mpathd generate`."""

import tomllib

import networkx as nx
import pytest
from typer.testing import CliRunner

import mpathd
from mpathd.cli.main import app


def generate(words):
    done = CliRunner().invoke(app, ["generate", *words.split()], catch_exceptions=False)
    scenario = mpathd.build_scenario(**tomllib.loads(done.stdout))
    return scenario, nx.Graph([link.ends for link in scenario.links])


def test_a_fat_tree_has_its_switches_and_its_equal_paths():
    scenario, graph = generate("fat-tree --k 6 --flows 40 --greedy")
    assert (len(graph), len(scenario.links)) == (45, 108)
    assert len(list(nx.all_shortest_paths(graph, "edge0.0", "edge5.2"))) == 9
    assert {end[:4] for flow in scenario.flows for end in (flow.source, flow.to)} == {"edge"}
    assert [flow.rate for flow in scenario.flows] == [None] * 40


def test_every_leaf_joins_every_spine():
    scenario, graph = generate(
        "leaf-spine --leaves 5 --spines 3 --capacity 1Gbit --traffic hotspot"
    )
    assert nx.is_isomorphic(graph, nx.complete_bipartite_graph(5, 3))
    assert {link.capacity for link in scenario.links} == {1e9}
    assert (len(scenario.flows), len({flow.to for flow in scenario.flows})) == (4, 1)


def test_a_ring_is_one():
    scenario, graph = generate("ring --nodes 7 --delay 3ms --traffic none")
    assert nx.is_isomorphic(graph, nx.cycle_graph(7))
    assert ({link.delay for link in scenario.links}, scenario.flows) == ({0.003}, [])


def test_a_random_graph_follows_its_seed_and_survives_any_one_failure():
    first, again, other = (generate(f"random --nodes 30 --degree 4 --seed {n}") for n in (1, 1, 2))
    assert first[0] == again[0] and first[0].links != other[0].links
    assert len(first[0].links) == 60 and nx.is_biconnected(first[1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fat-tree --k 5", "must be even"),
        ("fat-tree --k 1000", "a scenario holds 10,000"),
        ("ring --k 4", "ring takes only --nodes"),
        ("random --nodes 5 --degree nan", "must be from 2 to 4"),
        ("leaf-spine --leaves 300", "the limit is 250"),
    ],
)
def test_what_cannot_be_built_is_refused(words, message):
    with pytest.raises(mpathd.UserError, match=message):
        generate(words)
