"""`mpathd import`: each format's units and oddities, scaling, traffic and bad files."""

import json
import subprocess
import sys
import tomllib
from itertools import pairwise, permutations
from pathlib import Path

import pytest

from mpathd.config.errors import UserError
from mpathd.config.files import validate
from mpathd.config.scenario import Scenario
from mpathd.importer.convert import Options, convert
from mpathd.importer.formats import MAX_BYTES
from mpathd.importer.speeds import read_speed

SAMPLES = Path(__file__).parent / "topologies"
NINE_DEGREES = 0.005004  # 1,000.75 km of the equator, at 200 km/ms


def load(*files, **options):
    """The scenario as read back from the printed text, and the assumptions."""
    imported = convert([SAMPLES / file for file in files], Options(**options))
    scenario = validate(Scenario, tomllib.loads(imported.text), "text")
    assert scenario == imported.scenario
    return scenario, "\n".join(imported.assumptions)


def links(scenario):
    return [(*link.ends, link.capacity, link.delay) for link in scenario.links]


def flows(scenario):
    return [(flow.source, flow.to, flow.rate) for flow in scenario.flows]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("name", ["ring.graphml", "ring.gml"])
def test_a_zoo_file_with_every_oddity(name):
    scenario, notes = load(name, scale=1)
    assert links(scenario) == [
        ("Málaga", "Hub", 1e9, NINE_DEGREES),
        ("Málaga", "Hub", 9953.28e6, NINE_DEGREES),
        ("Hub", "Hub-2", 34e6, NINE_DEGREES),
        ("Hub-2", "Málaga", 1e9, NINE_DEGREES),
    ]
    assert scenario.positions == {"Málaga": (0, 0), "Hub": (9, 0)}
    for word in ("self-loops", "Island", "parallel", "OC-192c", "Hub-2", "no capacity", "no delay"):
        assert word in notes


def test_flags_fill_only_the_gaps():
    scenario, _ = load("ring.gml", scale=1, capacity=5e6, delay=0.0)
    assert [link[2:] for link in links(scenario)[::3]] == [(1e9, NINE_DEGREES), (5e6, 0)]


@pytest.mark.parametrize("name", ["line.txt", "line.xml"])
def test_sndlib_modules_and_demands_far_above_capacity(name):
    scenario, notes = load(name)
    assert links(scenario) == [("a", "b", 40e6, NINE_DEGREES), ("b", "c", 20e6, NINE_DEGREES)]
    assert flows(scenario) == [("a", "c", 30e6)]
    assert "not the file's 30,000%" in notes
    assert flows(load(name, load=0.5)[0]) == [("a", "c", 15e6)]
    assert flows(load(name, greedy=True)[0]) == [("a", "c", None)]


def sndlib(form, pairs):
    if form == "native":
        rows = "".join(f"L{n} ( {a} {b} ) 40 0 0 0 ( )\n" for n, (a, b) in enumerate(pairs))
        return f"NODES (\na\nb\nc\n)\nLINKS (\n{rows})\nDEMANDS (\n)\n"
    nodes = "".join(f'<node id="{name}"/>' for name in "abc")
    rows = "".join(
        f"<link><source>{a}</source><target>{b}</target>"
        "<preInstalledModule><capacity>40</capacity></preInstalledModule></link>"
        for a, b in pairs
    )
    structure = f"<nodes>{nodes}</nodes><links>{rows}</links>"
    return f"<network><networkStructure>{structure}</networkStructure></network>"


@pytest.mark.parametrize("form", ["native", "xml"])
@pytest.mark.parametrize(
    ("listed", "expected"),
    [("ab ba bc cb", "ab bc"), ("ab bc ba", "ab bc"), ("ab ab", "ab ab"), ("ab ab ba ba", "ab ab")],
)
def test_sndlib_links_listed_both_ways_are_one_link(write, form, listed, expected):
    scenario, notes = load(write(sndlib(form, listed.split())), scale=1)
    assert [link[:3] for link in links(scenario)] == [(*ends, 40e6) for ends in expected.split()]
    assert ("opposite directions" in notes) == (listed != expected)


@pytest.mark.parametrize(
    ("default", "own", "count"), [("undirected", "true", 1), ("directed", "false", 2)]
)
def test_a_graphml_edge_may_state_its_own_direction(write, default, own, count):
    edges = "".join(f'<edge source="{a}" target="{b}" directed="{own}"/>' for a, b in ("ab", "ba"))
    graph = f'<graph edgedefault="{default}"><node id="a"/><node id="b"/>{edges}</graph>'
    assert len(load(write(f"<graphml>{graph}</graphml>"))[0].links) == count


@pytest.mark.parametrize(
    "matrix",
    [
        "?SNDlib native format\nNODES (\n a\n)\nLINKS (\n)\nDEMANDS (\n)\n",
        "<network><networkStructure/><demands>\n</demands></network>",
        "DEMANDS 0\nlabel src dest bw\n",
    ],
)
def test_a_complete_matrix_without_demands_is_called_empty(write, matrix):
    with pytest.raises(UserError, match="file: the .* file is complete but empty"):
        load("line.txt", write(matrix))


@pytest.mark.parametrize("name", ["line.txt", "line.graph", "ring.graphml"])
def test_a_comment_may_be_in_any_code_page(write, name):
    comment = "<!-- café -->" if name.endswith("ml") else "# café"
    saved = write(((SAMPLES / name).read_text("utf-8") + comment).encode("cp1252"))
    assert links(load(saved)[0]) == links(load(name)[0])


def test_a_hash_starts_no_comment_in_xml(write):
    text = (SAMPLES / "ring.graphml").read_text("utf-8").replace("Málaga", "#1 Málaga")
    saved = write(text.replace("utf-8", "iso-8859-1").encode("latin-1"))
    assert "#1 Málaga" in load(saved)[0].nodes


def test_a_demand_file_replaces_the_networks_demands_and_scales_with_the_links(write):
    matrix = write("META (\n unit = KBITPERSEC\n)\nDEMANDS (\n D ( c b ) 1 500 UNLIMITED\n)\n")
    assert flows(load(matrix, "line.xml", scale=0.1)[0]) == [("c", "b", 50e3)]


def test_repetita_units_and_directions(write):
    demands = write("DEMANDS 3\nlabel src dest bw\nd0 0 2 700\nd1 0 2 300\nd2 1 1 5\n")
    scenario, _ = load("line.graph", demands)
    assert links(scenario) == [("a", "b", 40e6, 0.0015), ("b", "c", 30e6, 0.00025)]
    assert flows(scenario) == [("a", "c", 1e6)]
    assert not scenario.positions
    assert scenario.links[0].reverse is None
    assert dict(scenario.links[1].reverse) == {"capacity": 20e6, "delay": 0.0002, "cost": None}
    with pytest.raises(UserError, match="file: line 2: the network has no node '7'"):
        load("line.graph", write("DEMANDS 1\nd0 0 7 1\n"))


@pytest.mark.parametrize("key", ["edges", "links"])
def test_node_link_json(write, key):
    path = write((SAMPLES / "line.json").read_text().replace("edges", key))
    scenario, _ = load(path, fit=70e6)
    assert links(scenario) == [("a", "b", 35e6, 0.002), ("b", "2", 35e6, 0.001)]
    assert flows(scenario) == [("a", "2", 30e6), ("b", "2", 10e6)]
    assert [flow.source for flow in load(path, flows=1)[0].flows] == ["a"]


def repetita(places, delay):
    edges = "".join(f"e {a} {b} 1 1000 {delay}\n" for a, b in ("01", "10"))
    return "NODES\n" + "".join(f"{place}\n" for place in places) + f"EDGES\n{edges}"


@pytest.mark.parametrize(
    ("places", "delay", "seconds"),
    [
        (["Lima,+Peru7 0 0", "Oslo,+Norway9 0 0"], 55, 0.055),
        (["a 9 50", "b 9.1 50"], 35, 35e-6),
        (["a 9 50", "b 99 50"], 35, None),
        (["a 0 0", "b 0 0"], 35, None),
    ],
)
def test_repetita_delays_are_in_the_unit_that_fits(write, places, delay, seconds):
    path = write(repetita(places, delay))
    assert load(path, delay_unit="ms")[0].links[0].delay == delay / 1e3
    if seconds:
        assert load(path)[0].links[0].delay == seconds
    else:
        with pytest.raises(UserError, match="line 5: .* --delay-unit ms or us"):
            load(path)


def test_sndlib_json_and_hop_limits(write):
    ends = [{"source": "x", "target": "y"}, {"source": "y", "target": "z"}]
    data = {
        "meta": {"unit": "GBITPERSEC"},
        "nodes": [{"id": name} for name in "xyz"],
        "links": [
            ends[0] | {"pre_installed_capacity": 4},
            ends[1] | {"modules": [{"capacity": 2, "cost": 1}, [3, 1]]},
        ],
        "demands": [ends[0] | {"demand_value": 0.5, "max_path_length": 3}],
    }
    scenario, notes = load(write(json.dumps(data)), exact=True)
    assert [link.capacity for link in scenario.links] == [4e9, 3e9]
    assert flows(scenario) == [("x", "y", 0.5e9)]
    native = (SAMPLES / "line.txt").read_text().replace("UNLIMITED", "3")
    assert "hop limits are ignored: 3" in notes and "hop limits" in load(write(native))[1]
    assert "hop limits" not in load("line.txt")[1]


def chain(count, pairs=(), edges=None):
    demands = {}
    for a, b in pairs:
        demands.setdefault(a, {})[b] = 1
    edges = [{"source": a, "target": b} for a, b in edges or pairwise(range(count))]
    nodes = [{"id": n} for n in range(count)]
    return json.dumps({"graph": {"demands": demands}, "nodes": nodes, "edges": edges})


def test_exact_keeps_every_demand_or_names_the_limit(write):
    assert len(load(write(chain(33, [(0, 32), (1, 1)])), exact=True)[0].flows) == 1
    star = [(0, n) for n in range(1, 101)]
    for text, message in [
        (chain(34, [(0, 1), (0, 33)]), "'0' to '33', need more than the limit of 32 hops"),
        (chain(3, [(0, 1), (0, 2)], [(0, 1)]), "'0' to '2', have an end outside"),
        (chain(101, permutations(range(101), 2), star), "10,100 demands, and the limit is 10,000"),
    ]:
        with pytest.raises(UserError, match=message):
            load(write(text), exact=True)


def test_pairs_that_are_too_far_apart_are_counted(write):
    # Of the 40 x 39 ordered pairs, 2 x (7 + 6 + ... + 1) are 33 hops or more apart.
    assert "32 hops; 3.6% of the pairs are farther" in load(write(chain(40)))[1]
    assert "dropped: 50% of the traffic" in load(write(chain(34, [(0, 1), (0, 33)])))[1]


def test_speeds_as_text():
    expected = {
        "OC-192c": 9953.28e6,
        "STM-4": 622.08e6,
        "2x10GE": 20e9,
        "2,5 Gbit/s": 2.5e9,
        "1,000 Mbps": 1e9,
        "622 Mbps - 2.5 Gbps": 622e6,
        "<10Gb/s": 10e9,
        "64 kbps": 64e3,
        "DS-3": 44.736e6,
        "Gigabit Ethernet": 1e9,
        "Dark Green": None,
        "12 months": None,
    }
    assert {text: read_speed(text) for text in expected} == expected


def test_fitting_meets_the_sum_with_slow_links_at_the_floor():
    scenario, _ = load("ring.gml")
    capacities = [link.capacity for link in scenario.links]
    assert 2 * sum(capacities) == pytest.approx(300e6, rel=1e-5)
    assert capacities[2] == 1e6
    assert capacities[1] / capacities[0] == pytest.approx(9.95328, rel=1e-5)
    assert "may overload" in load("ring.gml", fit=2e6)[1]


def test_traffic_patterns_follow_the_seed(write):
    edges = [{"source": n, "target": (n + 1) % 9, "capacity": 10 + n} for n in range(9)]
    path = write(json.dumps({"nodes": [{"id": n} for n in range(9)], "edges": edges}))
    made = {}
    for pattern in ("uniform", "gravity", "hotspot"):
        first, again, other = (
            flows(load(path, traffic=pattern, flows=6, seed=seed)[0]) for seed in (1, 1, 2)
        )
        assert first == again != other
        assert len({flow[:2] for flow in first}) == 6
        made[pattern] = first
    assert len({rate for *_, rate in made["uniform"]}) == 1
    assert len({to for _, to, _ in made["hotspot"]}) == 1
    mass = {str(n): 20 + n + (n - 1) % 9 for n in range(9)}
    shares = [rate / mass[a] / mass[b] for a, b, rate in made["gravity"]]
    assert shares == pytest.approx([shares[0]] * 6, rel=1e-4)
    assert not load(path, traffic="none")[0].flows
    with pytest.raises(UserError, match="only 8 pairs"):
        load(path, traffic="hotspot", flows=9)


@pytest.mark.parametrize("name", ["ring.graphml", "ring.gml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(write, name, encoding):
    text = (SAMPLES / name).read_text("utf-8").replace("utf-8", encoding.removesuffix("-sig"))
    saved = write(text.replace("\n", "\r\n").encode(encoding))
    assert links(load(saved)[0]) == links(load(name)[0])


@pytest.mark.parametrize("sample", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_a_cut_off_file_names_the_line(write, sample):
    text = sample.read_text("utf-8")
    for end in range(20, len(text) - 5, 13):
        if text[end:].lstrip().startswith("DEMANDS ("):
            # What is left is a network in its own right.
            assert "may be cut off" in load(write(text[:end]))[1]
            continue
        with pytest.raises(UserError, match=r"file: line \d+"):
            load(write(text[:end]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\nfrom,to\na,b\n", "line 2: the header 'from,to' has no column `rate`"),
        ("<!DOCTYPE html><html>", "web page"),
        ('<?xml version="1.0" encoding="koi8-r"?><a>Я</a>'.encode("koi8-r"), "encoding 'koi8-r'"),
        ("<svg/>", "root element 'svg'"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>', "line 1: declares an XML entity"),
        ('{"nodes": [{"id": 1}], "edges": [{"source": 1}]}', r"edges\[0\]: `target` is missing"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: node id '1' appears twice"),
        ("graph [ node [ id 1 ] edge [ source 1 target 1 ] ]", "no link joins"),
        ("DEMANDS 1\nd 0 1 nan\n", "line 2: expected a number"),
        ("DEMANDS 1\nd 0 1 5\n", "name the network's file too"),
    ],
)
def test_wrong_files(write, content, message):
    with pytest.raises(UserError, match=message):
        load(write(content))


def test_the_size_limit(write):
    with pytest.raises(UserError, match="larger than the limit"):
        load(write(b" " * (MAX_BYTES + 1)))


def test_the_command_keeps_scenario_and_assumptions_apart(write):
    path = write((SAMPLES / "ring.gml").read_text("utf-8").replace("Island", "x\nseed = 9\x1b"))
    command = [sys.executable, "-m", "mpathd", "import", path, "--seed", "4", "--duration", "5s"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    scenario = validate(Scenario, tomllib.loads(done.stdout), "stdout")
    assert (scenario.seed, scenario.duration, len(scenario.flows)) == (4, 5, 6)
    assert all(line.startswith("assumed: ") for line in done.stderr.splitlines())
    assert done.stdout.count("\n# - ") == done.stderr.count("\n") > 5
    assert "\x1b" not in done.stdout + done.stderr
