"""The playbooks, against three booted hosts. The tests are the steps of one story, in order."""

import json
import os
import re
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest
from ingredients import DISK_USAGE, NODE_BUDGET, ROOT, run
from ssh_hosts import booted

PLAYBOOKS = ROOT / "testbed/ansible"
ODD = "{{ 1 + 1 }} $HOME's"
HOSTS = {"a": "192.0.2.11", "b": "192.0.2.12", ODD: "192.0.2.13"}
SCENARIO = f"""
name = "triangle"
duration = "12s"
defaults = {{capacity = "10Mbit", delay = "2ms"}}
link = [{{ends = ["a", "b"]}}, {{ends = ["a", "{ODD}"]}}, {{ends = ["{ODD}", "b"]}}]
flow = [
    {{name = "bulk", from = "a", to = "b"}},
    {{name = "back", from = "b", to = "{ODD}", traffic = "tcp", rate = "2Mbit"}},
]
event = [{{at = "6s", link = ["a", "b"], state = "down"}}]
"""


def mpathd(*arguments):
    return run(Path(sys.executable).with_name("mpathd"), *arguments)


class Overlay:
    def __init__(self, site, wheels):
        self.site, self.wheels, self.export = site, wheels, site.folder / "my export"
        scenario = site.folder / "triangle.toml"
        scenario.write_text(SCENARIO)
        hosts = [f"--host={node}={address}" for node, address in HOSTS.items()]
        mpathd("export", scenario, "--out", self.export, "--format", "ansible", *hosts)

    def attempt(self, name, **variables):
        usual = {"mpathd_wheels": str(self.wheels), "mpathd_local_python": sys.executable}
        options = " ".join(self.site.ssh_options[:-2])
        settings = {
            "ANSIBLE_CONFIG": str(PLAYBOOKS / "ansible.cfg"),
            "ANSIBLE_HOME": str(self.site.folder / "ansible"),
            "ANSIBLE_SSH_CONTROL_PATH_DIR": "/run/control",
            "ANSIBLE_SSH_ARGS": f"{options} -o ControlMaster=auto -o ControlPersist=60s",
            "ANSIBLE_PYTHON_INTERPRETER": "/usr/bin/python3",
            "LC_ALL": "C.UTF-8",
        }
        command = "ansible-playbook", "-i", self.export / "inventory.yml", PLAYBOOKS / f"{name}.yml"
        done = run(
            *(*self.site.enter, *command, "-e", json.dumps(usual | variables)),
            env=os.environ | settings,
            input="",
            check=False,
        )
        print(done.stdout, done.stderr)
        return done

    def play(self, name, **variables):
        """Run a playbook, and return how many tasks changed each host."""
        done = self.attempt(name, **variables)
        assert done.returncode == 0
        changes = [int(n) for n in re.findall(r"changed=(\d+) +unreachable=0", done.stdout)]
        assert len(changes) == len(HOSTS)
        return changes

    def each(self, command):
        return [self.site.ssh(address, command).stdout.strip() for address in HOSTS.values()]

    def statuses(self):
        return [json.loads(text) for text in self.each("/opt/mpathd/bin/mpathd status --json")]


@pytest.fixture(scope="module")
def overlay(base_tree, wheels):
    with (
        tempfile.TemporaryDirectory(prefix="mpathd-hosts-") as folder,
        booted(Path(folder), base_tree, list(HOSTS.values())) as site,
    ):
        yield Overlay(site, wheels)


def test_install(overlay):
    assert all(overlay.play("install"))
    assert overlay.play("install") == [0, 0, 0]


def test_the_install_is_small(overlay):
    sizes = [int(size) for size in overlay.each(DISK_USAGE)]
    print(f"/opt/mpathd takes {max(sizes) / 1e6:.0f} MB")
    assert max(sizes) <= NODE_BUDGET


def test_start(overlay):
    assert all(overlay.play("start"))
    before = overlay.statuses()
    assert [(s["name"], s["links_up"]) for s in before] == [(node, 2) for node in HOSTS]
    assert overlay.each("stat -c '%U %a' /etc/mpathd/mesh.key") == ["mpathd 600"] * 3
    assert overlay.play("start") == [0, 0, 0]
    assert [s["pid"] for s in overlay.statuses()] == [s["pid"] for s in before]


def test_no_run_starts_if_no_machine_could_make_its_result(overlay):
    done = overlay.attempt("experiment", mpathd_local_python="/no/python")
    assert done.returncode and "-e mpathd_install=full" in done.stdout
    assert "Start the agent" not in done.stdout


def test_experiment(overlay):
    overlay.play("experiment")
    assert [s["links_up"] for s in overlay.statuses()] == [2, 2, 2]
    [result] = json.loads((overlay.export / "result/result.json").read_text())["runs"]
    print(result["warnings"])
    both, one = result["phases"]
    for phase, routes in (both, {("a", "b"), ("a", ODD, "b")}), (one, {("a", ODD, "b")}):
        flows = phase["flows"]
        print({name: (f["rate_bps"], f["optimum_bps"]) for name, f in flows.items()}, phase["cpu"])
        assert {tuple(p["nodes"]) for p in flows["bulk"]["paths"] if p["rate_bps"]} == routes
        assert flows["back"]["rate_bps"] > 0
    assert list(result["clocks"]) == list(HOSTS)
    # The hosts share one kernel, so the true offsets are zero.
    assert all(abs(c["offset_s"]) <= c["error_s"] + 2e-6 for c in result["clocks"].values())
    assert not result["failures"]


def test_report(overlay):
    mpathd("report", overlay.export / "result")
    [page] = (overlay.export / "result").glob("*.html")
    assert "clock offsets from a" in page.read_text()


def test_upgrade(overlay, tmp_path):
    [old] = overlay.wheels.glob("mpathd-*.whl")
    with zipfile.ZipFile(shutil.copy(old, tmp_path), "a") as wheel:
        wheel.writestr("mpathd/newer.txt", "newer")
    before = overlay.statuses()
    assert all(overlay.play("upgrade", mpathd_wheel=str(tmp_path / old.name)))
    assert overlay.each("cat /opt/mpathd/lib/*/site-packages/mpathd/newer.txt") == ["newer"] * 3
    assert all(s["pid"] != b["pid"] for s, b in zip(overlay.statuses(), before, strict=True))
    assert overlay.play("upgrade", mpathd_wheel=str(tmp_path / old.name)) == [0, 0, 0]


def test_the_full_install_replaces_the_small_one_and_stays(overlay):
    assert all(overlay.play("install", mpathd_install="full", mpathd_pip_options=["--no-compile"]))
    assert overlay.each("/opt/mpathd/bin/pip check") == ["No broken requirements found."] * 3
    assert overlay.play("install") == [0, 0, 0]


def test_full_hosts_make_the_result_themselves(overlay, tmp_path):
    overlay.play("experiment", mpathd_local_python="/no/python", mpathd_out=str(tmp_path))
    [result] = json.loads((tmp_path / "result.json").read_text())["runs"]
    assert list(result["clocks"]) == list(HOSTS)


def test_remove(overlay):
    assert all(overlay.play("remove"))
    traces = "find /etc /opt /tmp -name '*mpathd*'; getent passwd mpathd; ip -br link | grep mpath"
    assert overlay.each(traces + "; true") == ["", "", ""]
    assert overlay.play("remove") == [0, 0, 0]
