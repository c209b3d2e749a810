"""A wheel built on the newest Python at hand works on the oldest that its tag admits."""

import os
import re
import sys
import zipfile
from pathlib import Path

import pytest
from ingredients import ROOT, copy_sources, run

OLDEST = 11


def interpreters():
    """By minor version: this Python, and those on the path or under pyenv that start."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for path in folder.glob("python3.*"):
            match = re.fullmatch(r"python3\.(\d+)", path.name)
            if match and run(path, "-c", "import ensurepip", check=False).returncode == 0:
                found[int(match[1])] = path
    return found | {sys.version_info.minor: sys.executable}


def test_the_engine_of_a_newer_pythons_wheel_runs_on_the_oldest(tmp_path):
    pythons = interpreters()
    # From 3.13 on, the headers no longer ask for what the older interpreters need.
    if sys.version_info.minor != OLDEST or max(pythons) < 13:
        pytest.skip(f"needs to run on Python 3.{OLDEST}, with 3.13 or later installed too")
    tree = tmp_path / "tree"
    copy_sources(tree)
    run(pythons[max(pythons)], "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/python", "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, tree)
    (wheel,) = tmp_path.glob(f"mpathd-*-cp3{OLDEST}-abi3-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        for name in filter(lambda name: name.endswith(".so"), archive.namelist()):
            (tmp_path / name.rpartition("/")[2]).write_bytes(archive.read(name))
    environment = os.environ | {"MPATHD_TEST_BUILDS": str(tmp_path)}
    run(sys.executable, "-m", "pytest", "-q", "tests/engine", cwd=ROOT, env=environment)
