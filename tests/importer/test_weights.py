"""IGP weights become the links' costs: all of them, or none."""

import json
import tomllib

import pytest

from mpathd.config.errors import UserError
from mpathd.importer.convert import Options, convert

ENDS = "ab", "bc", "ac"


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "file").write_text(text)
        imported = convert([tmp_path / "file"], Options(**options))
        return tomllib.loads(imported.text), "\n".join(imported.assumptions)

    return load


def costs(scenario):
    return [link.get("cost") for link in scenario["link"]]


def node_link(**columns):
    edges = [
        {"source": a, "target": b} | {key: values[n] for key, values in columns.items()}
        for n, (a, b) in enumerate(ENDS)
    ]
    return json.dumps({"nodes": [{"id": name} for name in "abc"], "edges": edges})


def each(form):
    return "".join(form.format(*ends, w) for ends, w in zip(ENDS, (1, 2.5, 9), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        node_link(weight=[1, 2.5, 9]),
        node_link(cost=[7, 7, 7], IGP_metric=[1, 2.5, 9]),
        "graph [ node [ id a ] node [ id b ] node [ id c ]\n"
        + each("edge [ source {} target {} cost {} ]\n")
        + "]",
        '<graphml><key id="d" attr.name="ospf_cost"/><graph><node id="a"/><node id="b"/>'
        '<node id="c"/>'
        + each('<edge source="{}" target="{}"><data key="d">{}</data></edge>')
        + "</graph></graphml>",
        "NODES (\na\nb\nc\n)\nLINKS (\n" + each("L ( {} {} ) 40 3 {} 5 ( )\n") + ")\n",
    ],
)
def test_weights_are_read_and_do_not_scale(load, text):
    for options in {}, {"fit": 9e6}, {"scale": 0.001}:
        assert costs(load(text, **options)[0]) == [1, 2.5, 9]
    assert costs(load(text, weights="none")[0]) == [None] * 3


def test_each_direction_and_parallel_link_keeps_its_own(load):
    rows = "".join(f"e {x} 9000 500\n" for x in ("0 1 3", "1 0 4", "0 1 5", "1 0 5"))
    scenario, _ = load(f"NODES\na 0 0\nb 0 0\nEDGES\n{rows}")
    assert costs(scenario) == [3, 5]
    assert [link.get("reverse") for link in scenario["link"]] == [{"cost": 4}, None]


def test_the_load_is_that_of_the_least_cost_paths(load):
    data = json.loads(node_link(weight=[1, 1, 9], capacity=[10, 10, 100]))
    scenario, _ = load(json.dumps(data | {"graph": {"demands": {"a": {"c": 1}}}}), load=0.5)
    assert scenario["flow"][0]["rate"] == "5Mbit"


@pytest.mark.parametrize("gap", [None, 0, -1, "high"])
def test_a_gap_is_never_filled(load, gap):
    with pytest.raises(UserError, match=r"edges\[1\]: .*'igp'.* --weights none"):
        load(node_link(igp=[1, gap, 9]))
    scenario, notes = load(node_link(weight=[1, gap, 9]))
    assert costs(scenario) == [None] * 3 and "'weight' is not taken" in notes


def test_a_weight_that_is_a_capacity_is_no_cost_unless_asked_for(load):
    text = node_link(weight=[1, 4, 10], capacity=[10, 40, 100], km=[5, 6, 7])
    scenario, notes = load(text)
    assert costs(scenario) == [None] * 3 and "of links: 'weight', 'km'" in notes
    assert costs(load(text, weights="km")[0]) == [5, 6, 7]
    with pytest.raises(UserError, match="no link has 'wieght'; did you mean 'weight'"):
        load(text, weights="wieght")
