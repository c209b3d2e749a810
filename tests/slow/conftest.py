import os
import shutil
import zlib
from pathlib import Path

import pytest
from ingredients import ROOT, bootstrap, copy_sources, kept, pip_wheel


def _given(variable):
    if not os.environ.get(variable):
        return None
    folder = Path(os.environ[variable]).resolve()
    assert folder.is_dir(), f"{variable}: {folder} is not a folder"
    return folder


@pytest.fixture(scope="session")
def base_tree():
    """A Debian tree with systemd, Python, gcc, sshd and iperf3. Tests must not change it."""
    assert os.geteuid() == 0, "the slow tests need root"
    mirror = os.environ.get("MPATHD_TEST_MIRROR")
    return _given("MPATHD_TEST_BASE") or kept(
        ROOT / "build/debian", lambda folder: bootstrap(folder, mirror)
    )


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    """A copy of what a build needs from the working tree."""
    folder = tmp_path_factory.mktemp("sources")
    copy_sources(folder)
    return folder


@pytest.fixture(scope="session")
def dependency_wheels(sources):
    """Wheels of the dependencies and setuptools. One of mpathd among them may be out of date."""
    wanted = zlib.crc32((ROOT / "pyproject.toml").read_bytes())  # a new dependency needs new wheels
    return _given("MPATHD_TEST_WHEELS") or kept(
        ROOT / f"build/wheels/{wanted:08x}", lambda folder: pip_wheel(folder, sources, "setuptools")
    )


@pytest.fixture(scope="session")
def wheels(dependency_wheels, tmp_path_factory):
    """A folder of wheels: every dependency, and mpathd as it is in the working tree."""
    folder, tree = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("build")
    for wheel in dependency_wheels.glob("*.whl"):
        if not wheel.name.startswith("mpathd-"):
            shutil.copy(wheel, folder)
    copy_sources(tree)
    pip_wheel(folder, "--no-deps", "--no-index", "--find-links", folder, tree)
    return folder
