"""The JSON Schemas, the list of shipped scenarios, and completion."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from mpathd.cli.main import app
from mpathd.cli.scenarios import complete_controller, complete_scenario
from mpathd.config import units
from mpathd.config.errors import UserError
from mpathd.config.files import read_toml, validate
from mpathd.config.scenario import Scenario, shipped_scenarios
from mpathd.controllers import registry

ROOT = Path(__file__).parents[2]
FILES = {"node": [*ROOT.glob("configs/*.toml")], "scenario": [*shipped_scenarios().values()]}
LEAST = {"name": "s", "duration": "9s", "link": [{"ends": ["a", "b"]}]}
FLOW = {"name": "f", "from": "a", "to": "b"}


def run(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def stored(kind):
    return json.loads((ROOT / "schemas" / f"{kind}.schema.json").read_text())


def tables(node):
    if isinstance(node, dict):
        yield node
        for item in node.values():
            yield from tables(item)


@pytest.mark.parametrize("kind", FILES)
def test_the_copy_is_current_and_fits_every_shipped_file(kind):
    schema = json.loads(run("schema", kind))
    assert schema == stored(kind), f"run: mpathd schema {kind} > schemas/{kind}.schema.json"
    Draft202012Validator.check_schema(schema)
    validator = Draft202012Validator(schema)
    assert FILES[kind]
    for path in FILES[kind]:
        validator.validate(read_toml(path))
    for table in tables(schema):
        if "default" in table:
            validator.evolve(schema=table).validate(table["default"])


RATES = ["100Mbit", "100 Mbps", "100mbit", "1 Mb/s", "1.5Gbit/s", "2Kibit", "1e2 megabits"]
RATES += ["100MB", "100MBps", "100", 100, "-1Mbit", "10ms", "greedy"]
TIMES = [f"0.001 {unit}" for unit in units._SECONDS] + ["5\u00b5s", 0, "0", 5, "5", "1Mbit"]
CHANGES = [
    *({"defaults": {"capacity": rate}} for rate in RATES),
    *({"defaults": {"delay": time}} for time in TIMES),
    {"flow": [FLOW | {"rate": "greedy"}], "event": [{"at": "1s", "flow": "f", "rate": "greedy"}]},
    {"flow": [{"name": "f", "source": "a", "to": "b"}]},
    {"flow": [FLOW | {"streams": 129}]},
    {"flows": [FLOW]},
    {"name": ""},
    {"format": 2},
    {"link": [{"ends": ["a"]}]},
    {"controllers": {"trump": {"w": 0.5}}},
    {"controllers": {"trump": {"w": "high"}}},
    {"controllers": {"trump": {"no_such": 1}}},
]


@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_the_schema_and_the_models_agree(change):
    try:
        scenario = validate(Scenario, LEAST | change, "s")
        registry.check(scenario.controller, scenario.controllers, "s")
    except UserError:
        scenario = None
    assert Draft202012Validator(stored("scenario")).is_valid(LEAST | change) == bool(scenario)


def test_scenarios_are_listed_and_printed(monkeypatch):
    from mpathd.cli.output import console

    monkeypatch.setattr(console, "_width", 80)
    shipped, lines = shipped_scenarios(), run("scenarios").splitlines()
    assert [line.split()[0] for line in lines[1:] if line[0] != " "] == list(shipped)
    rows = {row["name"]: row for row in json.loads(run("scenarios", "--json"))}
    assert (rows["diamond"]["nodes"], rows["diamond"]["duration_s"]) == (4, 6)
    assert tomllib.loads(run("scenarios", "diamond")) == read_toml(shipped["diamond"])
    with pytest.raises(UserError, match="did you mean 'diamond'"):
        run("scenarios", "dimond")


def test_completion(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "dial.toml", "dial.txt", "law.py":
        (tmp_path / name).touch()
    assert complete_scenario("dia") == ["diamond", "dial.toml"]
    assert complete_controller("texcp,tex") == ["texcp,texcp-sp"]
    assert complete_controller("pool,./l") == ["pool,./law.py"]
