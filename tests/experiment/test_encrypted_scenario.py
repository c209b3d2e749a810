"""A scenario's `encrypt`, in node files and results."""

import json
import tomllib

import pytest

import mpathd
from mpathd.config.errors import UserError
from mpathd.config.scenario import load_scenario
from mpathd.experiment.nodefiles import Layout
from mpathd.export.deployment import SCENARIO_FILE, Deployment
from mpathd.lab.agent.play import digest


def pair(**keys):
    link, flow = {"ends": ["a", "b"]}, {"name": "f", "from": "a", "to": "b"}
    return mpathd.build_scenario(name="pair", duration="0.5s", link=[link], flow=[flow], **keys)


def test_node_files_have_the_key_only_if_the_scenario_asks():
    unsaid, clear, encrypted = (
        Layout(scenario).node_file("a", "pool")
        for scenario in (pair(), pair(encrypt=False), pair(encrypt=True))
    )
    assert unsaid == clear and "encrypt" not in clear
    assert tomllib.loads(encrypted) == tomllib.loads(clear) | {"encrypt": True}


@pytest.mark.parametrize("keys", [{}, {"encrypt": True}], ids=["clear", "encrypted"])
def test_an_export_passes_the_key_to_every_file(keys):
    deployment = Deployment(pair(**keys), None, "test")
    files = deployment.files(deployment.layout.link_address)
    found = {path: tomllib.loads(text).get("encrypt") for path, text in files.items()}
    paths = SCENARIO_FILE, "nodes/a.toml", "nodes/b.toml"
    assert found == dict.fromkeys(paths, keys.get("encrypt"))


def test_a_result_records_the_key_only_if_it_is_true(tmp_path):
    assert "encrypt" not in mpathd.simulate(pair(encrypt=False))["scenario"]
    (tmp_path / "result.json").write_text(json.dumps(mpathd.simulate(pair(encrypt=True))))
    assert mpathd.load_result(tmp_path)["scenario"]["encrypt"] is True


def test_hosts_that_disagree_on_encryption_play_different_runs():
    assert digest(pair()) == digest(pair(encrypt=False)) != digest(pair(encrypt=True))


def test_the_key_is_true_or_false(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('name = "s"\nduration = "1s"\nencrypt = "no"\nlink = [{ends = ["a", "b"]}]')
    with pytest.raises(UserError, match="encrypt"):
        load_scenario(path)
