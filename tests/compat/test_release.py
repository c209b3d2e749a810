"""The files of commit 65785be still open, and all that it printed is still printed."""

import json
import shutil

import pytest
import surface
from surface import RELEASE, command, lost, recorded

import mpathd


def test_every_command_and_flag_is_still_there():
    assert lost(recorded("commands"), surface.commands()) == {}


def test_every_public_python_name_is_still_there():
    assert lost(recorded("python-names"), surface.python_names()) == {}


def test_every_key_column_and_file_is_still_written(tmp_path):
    assert lost(recorded("outputs"), surface.outputs(tmp_path)) == {}


def test_its_scenario_and_results_mean_what_they_did():
    assert lost(recorded("readings"), surface.readings()) == {}


@pytest.mark.parametrize("name", ["simulated", "live"])
def test_its_results_open_whole(name):
    assert mpathd.load_result(RELEASE / f"{name}.json") == recorded(name)


def test_its_node_file_is_accepted_with_its_key_and_law(tmp_path_factory):
    # The socket's path is relative to the file, and would be too long in a deep checkout.
    folder = shutil.copytree(RELEASE, tmp_path_factory.mktemp("a"), dirs_exist_ok=True)
    assert "valid node file (links: 2, classes: 2)" in command("check", folder / "node.toml")


def test_its_law_still_delivers_what_it_did():
    def throughputs(result):
        return [row["throughput_bps"] for row in mpathd.rows(result)]

    now = json.loads(command("sim", RELEASE / "scenario.toml", "--json"))
    assert throughputs(now) == pytest.approx(throughputs(recorded("simulated")), rel=0.05)


def test_a_renamed_key_is_noticed_and_an_added_one_is_not():
    before = {"links": surface.keys({"links": [{"mtu": 1}]})}
    assert lost(before, {"links": surface.keys({"links": [{"mtu": 1, "new": 2}]})}) == {}
    assert lost(before, {"links": surface.keys({"links": [{"size": 1}]})}) == {
        "links": [".links[].mtu"]
    }
