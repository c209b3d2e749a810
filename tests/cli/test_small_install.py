"""A node's install: its list of packages, and the commands without the others."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from mpathd.cli.missing import LEFT_OUT, missing_package
from mpathd.config.keys import generate_key

ROOT = Path(__file__).resolve().parents[2]
HIDE = """
import sys

class Hide:
    def find_spec(name, path, target=None):
        if name in {hidden}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Hide)
"""
MAIN = "from mpathd.cli.main import main; main()"


def python(code, *words, hidden=LEFT_OUT, cwd=None):
    command = sys.executable, "-c", HIDE.format(hidden=set(hidden)) + code, *words
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd)


@pytest.fixture
def node(tmp_path):
    (tmp_path / "mesh.key").touch(0o600)
    (tmp_path / "mesh.key").write_text(generate_key())
    file = tmp_path / "a.toml"
    file.write_text('name = "a"\nkey_file = "mesh.key"\n')
    return file


def test_the_nodes_list_is_the_projects_without_what_is_left_out():
    full = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    by_name = {line.partition(">=")[0]: line for line in full}
    lines = (ROOT / "requirements-node.txt").read_text().splitlines()
    assert by_name.keys() >= LEFT_OUT
    assert [line for line in lines if not line.startswith("#")] == [
        line for name, line in by_name.items() if name not in LEFT_OUT
    ]


def test_what_a_node_runs_loads_and_so_does_every_law():
    code = """
import mpathd.cli.top_screen, mpathd.cli.views, mpathd.daemon.main, mpathd.doctor.examine
import mpathd.lab.agent.__main__, mpathd.lab.agent.play
from mpathd.controllers import registry
for name in registry.names():
    registry.check(name, {}, "a.toml")
"""
    done = python(code)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_node_file_is_checked(node):
    assert "valid node file" in python(MAIN, "check", node).stdout


@pytest.mark.parametrize("command", ["sim diamond", "lab run diamond", "decode a.toml"])
def test_another_command_says_what_to_install(node, command):
    done = python(MAIN, *command.split(), cwd=node.parent)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "small install leaves out" in done.stderr and "pip install ." in done.stderr


@pytest.mark.parametrize("package, advised", [("numpy", True), ("not_ours", False)])
def test_a_law_is_pointed_to_the_full_install_only_if_that_would_help(node, package, advised):
    node.with_name("law.py").write_text(f"import {package}\n")
    node.write_text(node.read_text() + 'controller = "law.py"\n')
    done = python(MAIN, "check", node)
    assert done.returncode == 2 and package in done.stderr and "Traceback" not in done.stderr
    assert ("pip install ." in done.stderr) == advised


def test_a_missing_package_of_the_node_is_named_too(node):
    done = python(MAIN, "check", node, hidden={"pydantic"})
    assert done.returncode == 1
    assert done.stderr.startswith("mpathd: this needs the Python package pydantic; run ")


@pytest.mark.parametrize("name", ["mpathd.engine._engine", "curses", None])
def test_pip_is_not_advised_for_what_it_cannot_bring(name):
    assert missing_package(ModuleNotFoundError(name=name)) is None
