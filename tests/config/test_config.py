import math
import os
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpathd.config.errors import UserError
from mpathd.config.files import MAX_TOML_BYTES, dump_toml, read_text, read_toml, validate
from mpathd.config.keys import generate_key, load_keys
from mpathd.config.node import NodeConfig, default_socket, load_node
from mpathd.config.scenario import Scenario, load_scenario, shipped_scenarios
from mpathd.config.units import format_rate, format_time, parse_rate, parse_time
from mpathd.controllers import lawfile

LINK = {"peer": "b", "remote": "10.0.1.2"}
NODE = {"name": "a", "key_file": "mesh.key", "link": [LINK]}
FLOW = {"name": "y", "from": "a", "to": "c"}
SCENARIO = {
    "name": "s",
    "duration": "10s",
    "link": [{"ends": ["a", "b"]}, {"ends": ["b", "c"], "delay": 0}, {"ends": ["x", "z"]}],
    "flow": [FLOW],
}


def refusal(function, *arguments):
    with pytest.raises(UserError) as caught:
        function(*arguments)
    return str(caught.value)


@pytest.mark.parametrize("text", ["100 Mbps", "100mbit", "0.1Gbit/s", "100\u00a0Mb/s", "1e8 bps"])
def test_spellings_of_a_rate(text):
    assert parse_rate(text) == 100e6


@pytest.mark.parametrize("text", ["10 ms", "0.01s", "10000\u00b5s", "10000\u202f\u03bcs"])
def test_spellings_of_a_time(text):
    assert parse_time(text) == 0.01


@given(st.floats(1e-3, 1e14), st.floats(1e-9, 1e7))
def test_units_round_trip_exactly(rate, time):
    assert parse_rate(format_rate(rate)) == rate
    assert parse_time(format_time(time)) == time


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capasity": "1Mbit"}, "link[1].capasity: unknown key; did you mean 'capacity'?"),
        ({"capacity": "100MB"}, '"100Mbit", or "800Mbit"'),
        ({"capacity": 100}, 'link[1].capacity: 100 has no unit; write for example "100Mbit"'),
        ({"capacity": "nanMbit"}, "is not a rate"),
        ({"capacity": "1e999Gbit"}, "over the limit"),
        ({"capacity": "0Mbit"}, "at least 1kbit"),
        ({"delay": "-1ms"}, "negative"),
        ({"loss": math.nan}, "link[1].loss"),
        ({"port": True}, "whole number"),
        ({"local": "fd00::1"}, "same family"),
        ({"remote": "host.example:4745"}, "not an IP address"),
        ({"peer": "a"}, "own name"),
        ({"peer": "b\x1b[2J"}, "cannot be printed"),
        ({"metrics": "off"}, "move it above"),
    ],
)
def test_bad_link(change, message):
    assert message in refusal(validate, NodeConfig, NODE | {"link": [LINK | change]}, "a.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2, "new": 1}, "a.toml: format: 2 needs a newer mpathd"),
        ({"link": LINK}, "[[link]]"),
        ({"link": [LINK, LINK]}, "link[2]: cannot be told from link[1]"),
        ({"link": [LINK] * 251}, "the limit is 250"),
        ({"prefixes": ["192.0.2.1/24"]}, 'did you mean "192.0.2.0/24"'),
        ({"metrics": "9745"}, "host:port"),
        ({"class": [{"name": "x"}] * 2}, "appears twice"),
        ({"class": [{"name": "x", "port": "9-1"}]}, "class[1].port"),
        ({"class": [{"name": "x", "min_rate": "2Mbit", "max_rate": "1Mbit"}]}, "above max_rate"),
        ({"class": [{"name": "x", "to": "c", "paths": [["a", "c"]]}]}, "no link goes to 'c'"),
    ],
)
def test_bad_node(change, message):
    assert message in refusal(validate, NodeConfig, NODE | change, "a.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flow": [FLOW | {"to": "cc"}]}, "flow[1].to: unknown node 'cc'; did you mean 'c'?"),
        ({"flow": [FLOW | {"to": "z"}]}, "no links connect"),
        ({"flow": [FLOW | {"paths": [["a", "c"]]}]}, "no link between"),
        ({"flow": [FLOW | {"paths": [["a", "b", "a", "c"]]}]}, "loop"),
        ({"flow": [FLOW, FLOW]}, "appears twice"),
        ({"event": [{"at": "11s", "flow": "y", "rate": "1Mbit"}]}, "event[1].at"),
        ({"event": [{"at": "1s", "flow": "y", "rate": math.inf}]}, "event[1].rate"),
        ({"event": [{"at": "1s", "link": ["a", "b"]}]}, "needs `state` or `capacity`"),
        ({"event": [{"at": "1s", "link": ["b", "a"], "index": 2, "state": "up"}]}, "only 1"),
    ],
)
def test_bad_scenario(change, message):
    assert message in refusal(validate, Scenario, SCENARIO | change, "s.toml")


def test_defaults_fill_only_absent_keys_and_survive_a_dump():
    extra = {"defaults": {"delay": "2ms"}, "event": [{"at": "1s", "flow": "y", "rate": "greedy"}]}
    scenario = validate(Scenario, SCENARIO | extra, "s")
    assert [link.delay for link in scenario.links] == [0.002, 0, 0.002]
    assert scenario.events[0].rate == math.inf
    assert validate(Scenario, tomllib.loads(dump_toml(scenario)), "s") == scenario


@pytest.mark.parametrize(
    "rate", ["1.200,5", "1.200.5", "1.200", "1 200,5", "1.2 bit/sek", "1.2 Pb"]
)
def test_no_hint_is_a_thousand_times_off(rate):
    assert "1.2Mbit" not in refusal(parse_rate, rate)


def test_parallel_links_are_numbered():
    node = validate(NodeConfig, NODE | {"link": [LINK, LINK | {"remote": "10.0.2.2"}]}, "a")
    assert list(node.named_links()) == ["b", "b#2"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    text = dump_toml(NODE | {"name": "Zürich"}).replace("\n", newline)
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    node = load_node(tmp_path / "a.toml")
    assert (node.name, node.key_file) == ("Zürich", tmp_path / "mesh.key")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_short_unicode_text_is_never_taken_for_a_code_page(tmp_path, encoding):
    for word in ["É", "Å", "°", "→", "½", "€", "✅", "😀", "東", "서울", "Łódź"]:
        for text in word, f"# {word}\n0,5\n", f'a="{word}"\n', f"{word},b,1\n" * 400:
            (tmp_path / "f").write_bytes(text.encode(encoding))
            assert read_text(tmp_path / "f", 1 << 20) == text


@pytest.mark.parametrize(
    ("encoding", "comment"), [("cp1252", "Zürich’s “café”"), ("shift_jis", "東京の表")]
)
def test_a_comment_may_be_in_any_code_page(tmp_path, encoding, comment):
    def saved(name, text):
        (tmp_path / name).write_bytes(f"# {comment}\r\n{text} # {comment}\r\n".encode(encoding))
        return tmp_path / name

    assert read_toml(saved("a.toml", 'name = "a#1"')) == {"name": "a#1"}
    assert load_keys(saved("mesh.key", "07" * 32)) == [bytes([7] * 32)]
    law = (Path(__file__).parents[2] / "examples/my_law.py").read_text()
    assert lawfile.read(saved("law.py", law)).law.__name__ == "MyLaw"


def test_unreadable_files_are_refused(tmp_path):
    assert "device" in refusal(read_toml, "/dev/zero")
    assert "directory" in refusal(read_toml, tmp_path)
    for content, message in [
        (b"#" * (MAX_TOML_BYTES + 1), "larger than the limit"),
        (b"a = " + b"[" * 100_000, "too deep"),
        (b"a." * 100_000 + b"a = 1", "too deep"),
        ("a = 1".encode("utf-16-be"), "UTF-16 without a byte order mark; save it as UTF-8"),
        (b"capacity = 100Mbit\n", 'try capacity = "100Mbit"'),
    ]:
        (tmp_path / "f").write_bytes(content)
        assert message in refusal(read_toml, tmp_path / "f")


def test_every_name_has_its_own_usable_socket():
    names = ["n" * 64, "界" * 64, "界" * 63, "..", "a/b", "a b", "a_b"]
    paths = {default_socket(name).resolve() for name in names}
    assert len(paths) == len(names)
    assert {path.parent.parent for path in paths} == {Path("/run/mpathd").resolve()}
    assert max(len(os.fsencode(path)) for path in paths) <= 107


def test_keys_keep_their_order_and_stay_out_of_errors(tmp_path):
    key, file = generate_key(), tmp_path / "k"
    file.write_text(f"# mesh\n{'ab' * 32}\n\n{key}\n")
    first, second = load_keys(file)
    assert (first, len(second)) == (b"\xab" * 32, 32)
    file.write_text(key[:30])
    message = refusal(load_keys, file)
    assert "line 1" in message and key[:30] not in message


def test_shipped_files_load():
    assert "abilene" in [load_scenario(name).name for name in shipped_scenarios()]
    assert "did you mean 'abilene'" in refusal(load_scenario, "abilen")
    examples = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
    assert [load_node(path).name for path in examples] == [path.stem for path in examples] != []
