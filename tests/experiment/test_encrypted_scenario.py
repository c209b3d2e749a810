"""A scenario's `encrypt`, in node files and results."""

import json
import tomllib
from pathlib import Path

import pytest

import mpathd
from mpathd.config.errors import UserError
from mpathd.config.node import parse_node
from mpathd.config.scenario import load_scenario
from mpathd.experiment.nodefiles import Layout
from mpathd.export.deployment import SCENARIO_FILE, Deployment
from mpathd.lab.agent.play import digest


def pair(**keys):
    link, flow = {"ends": ["a", "b"]}, {"name": "f", "from": "a", "to": "b"}
    return mpathd.build_scenario(name="pair", duration="0.5s", link=[link], flow=[flow], **keys)


@pytest.mark.parametrize("keys", [{}, {"encrypt": False}, {"encrypt": True}])
def test_the_lab_encrypts_only_if_asked_and_an_export_unless_told_not_to(keys):
    in_lab = tomllib.loads(Layout(pair(**keys)).node_file("a", "pool"))
    assert in_lab["encrypt"] is keys.get("encrypt", False)
    deployment = Deployment(pair(**keys), None, "test")
    files = deployment.files(deployment.layout.link_address)
    found = {path: tomllib.loads(text)["encrypt"] for path, text in files.items()}
    paths = SCENARIO_FILE, "nodes/a.toml", "nodes/b.toml"
    assert found == dict.fromkeys(paths, keys.get("encrypt", True))


def test_exported_links_discover_their_capacity():
    deployment = Deployment(pair(), None, "test")
    text = deployment.files(deployment.layout.link_address)["nodes/a.toml"]
    (link,) = parse_node(tomllib.loads(text), Path("a.toml")).links
    assert (link.discover, link.capacity) == (True, 100e6)


def test_a_result_records_the_key(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(mpathd.simulate(pair(encrypt=True))))
    assert mpathd.load_result(tmp_path)["scenario"]["encrypt"] is True


def test_hosts_that_disagree_on_encryption_play_different_runs():
    assert digest(pair(encrypt=False)) != digest(pair(encrypt=True))


def test_the_key_is_true_or_false(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('name = "s"\nduration = "1s"\nencrypt = "no"\nlink = [{ends = ["a", "b"]}]')
    with pytest.raises(UserError, match="encrypt"):
        load_scenario(path)
