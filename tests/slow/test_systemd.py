"""The unit under a booted systemd, in a container that has no network but its own."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
from ingredients import OPEN_TUN, own_cgroups, run, until

from mpathd.config.keys import generate_key

# The tree is copied, as pip builds in it.
INSTALL = """
cp -r /media /tmp/mpathd
PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt /tmp/mpathd/systemd/install
"""
NODE = """
name = "{name}"
key_file = "mesh.key"
addresses = ["10.200.0.{own}/32"]
metrics = "127.0.0.1:974{own}"
port = 474{own}
[[link]]
peer = "{peer}"
local = "127.0.0.{own}"
remote = "127.0.0.{other}"
port = 474{other}
capacity = "10Mbit"
"""
FILES = {
    "a": NODE.format(name="a", peer="b", own=1, other=2),
    "b": NODE.format(name="b", peer="a", own=2, other=1),
}
# Only a debugger's request stops one thread and leaves the others running.
HOLD_PACKET_THREAD = """
import ctypes, os, pathlib, sys
SEIZE, INTERRUPT, ANY_CHILD = 0x4206, 0x4207, 0x40000000
tasks = pathlib.Path("/proc", sys.argv[1], "task").iterdir()
[thread] = [int(t.name) for t in tasks if (t / "comm").read_text() == "mpathd-engine\\n"]
for request in SEIZE, INTERRUPT:
    assert ctypes.CDLL(None).ptrace(request, thread, None, None) == 0
while os.WIFSTOPPED(os.waitpid(thread, ANY_CHILD)[1]):
    pass
"""


class Machine:
    def __init__(self, init):
        self._enter = "nsenter", "--target", init, "--all"

    def __call__(self, *command, **options):
        return run(*self._enter, *command, **{"timeout": 60, **options})

    def write(self, path, text):
        self("tee", path, input=text)

    def show(self, key):
        return self("systemctl", "show", "--value", "-p", key, "mpathd@a").stdout.strip()

    def ask(self, command):
        words = "/opt/mpathd/bin/mpathd", command, "--json", "-c", "/etc/mpathd/a.toml"
        return json.loads(self(*words).stdout)

    def logged(self, text):
        """The daemon's first entry in the journal that holds the text."""

        def find():
            lines = self("journalctl", "-u", "mpathd@a", "-o", "json").stdout.splitlines()
            return next((e for e in map(json.loads, lines) if text in e["MESSAGE"]), None)

        return until(find, f"{text!r} in the journal")


@pytest.fixture(scope="module")
def installed(base_tree, wheels, sources, tmp_path_factory):
    """A prefix for commands that see the installed system at `root`. The mount ends with them."""
    folder = tmp_path_factory.mktemp("systemd")
    for name in "upper", "work", "root":
        (folder / name).mkdir()
    (folder / "base").symlink_to(base_tree)
    mounts = """
        mount -t overlay overlay -o lowerdir=base,upperdir=upper,workdir=work root
        mount -t tmpfs tmpfs /run
        exec "$@"
    """
    prefix = "env", "-C", folder, "unshare", "--mount", "--net", "sh", "-ec", mounts, "sh"
    install = """
        mount -o bind,ro "$1" root/mnt
        mount -o bind,ro "$2" root/media
        exec chroot root sh -ec "$3"
    """
    run(*prefix, "sh", "-ec", install, "sh", wheels, sources, INSTALL)
    yield prefix
    run("rm", "-rf", "--one-file-system", folder)


@pytest.fixture(scope="module")
def booted(installed, tmp_path_factory):
    console = tmp_path_factory.mktemp("console") / "log"
    with own_cgroups(f"mpathd-test-{os.getpid()}") as groups, console.open("w") as log:
        # systemd makes its own groups below the one that it starts in.
        groups = [g for g in groups if g.parent.name in ("cgroup", "unified", "systemd")]

        def join():
            for group in groups:
                group.mkdir()
                (group / "cgroup.procs").write_text("0")

        options = "--register=no --keep-unit --private-network --link-journal=no --console=pipe"
        command = *installed, "systemd-nspawn", "-D", "root", "-M", "mpathd", *options.split()
        nspawn = subprocess.Popen(
            [*map(str, command), "--boot", "systemd.unit=basic.target"],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=join,
        )

        def find_init():
            assert nspawn.poll() is None, console.read_text()
            found = run("pgrep", "-x", "-P", nspawn.pid, "systemd", check=False).stdout
            return int(found or 0)

        init = None
        try:
            init = until(find_init, "systemd to start")
            machine = Machine(init)
            state = "systemctl", "is-active", "basic.target"
            until(lambda: machine(*state, check=False).returncode == 0, "the boot", 60)
            machine("sh", "-c", OPEN_TUN)
            yield machine
        finally:
            if init and Path("/proc", str(init)).exists():
                os.kill(init, signal.SIGKILL)
            else:
                nspawn.terminate()
            nspawn.wait(30)


@pytest.fixture
def machine(booted):
    """Nodes a and b run, linked over loopback."""
    for name, text in FILES.items():
        booted.write(f"/etc/mpathd/{name}.toml", text)
    booted("systemctl", "start", "mpathd@a", "mpathd@b", check=False)
    yield booted
    print(booted("journalctl", "-n", "60", "-u", "mpathd@*").stdout)


def linked(machine):
    return until(lambda: machine.ask("links")["links"][0]["state"] == "up", "the link")


def test_the_unit_verifies(booted):
    done = booted("systemd-analyze", "verify", "mpathd@a.service")
    assert done.stdout + done.stderr == ""


def test_it_is_ready_when_started_and_has_one_capability(machine):
    assert machine.show("ActiveState") == "active"
    status = machine.ask("status")
    assert status["pid"] == int(machine.show("MainPID"))
    lines = machine("cat", f"/proc/{status['pid']}/status").stdout.splitlines()
    process = {key: value.split() for key, _, value in (line.partition(":") for line in lines)}
    assert "0" not in process["Uid"] + process["Gid"]
    for key in "CapEff", "CapPrm", "CapBnd", "CapAmb":
        assert int(process[key][0], 16) == 1 << 12, key
    assert process["NoNewPrivs"] == ["1"] and process["Seccomp"] == ["2"]
    modes = machine("stat", "-c", "%U %a", "/etc/mpathd/mesh.key", "/run/mpathd/a/control.sock")
    assert modes.stdout.splitlines() == ["mpathd 600"] * 2
    assert linked(machine)
    until(lambda: machine.show("StatusText").endswith("known: 1"), "b in the status")
    entry = machine.logged("node 'a' runs")
    assert entry["PRIORITY"] == "6" and entry["MESSAGE"].startswith("node")


def test_the_sandbox_lets_it_loosen_its_own_filter_and_write_no_file(machine):
    machine("sysctl", "-w", "net.ipv4.conf.default.rp_filter=1")
    machine("systemctl", "restart", "mpathd@a")
    interface = machine.show("StatusText").split(";")[0].split()[-1]
    assert machine("sysctl", "-n", f"net.ipv4.conf.{interface}.rp_filter").stdout == "2\n"
    inside = "nsenter", "--mount", "--target", machine.show("MainPID")
    assert "Read-only" in machine(*inside, "touch", "/etc/mpathd/mesh.key", check=False).stderr


def test_a_reload_applies_a_good_file_and_refuses_a_bad_one(machine):
    pid = machine.show("MainPID")
    good = FILES["a"].replace("10Mbit", "20Mbit")
    machine.write("/etc/mpathd/a.toml", good)
    machine("systemctl", "reload", "mpathd@a")
    assert machine.ask("links")["links"][0]["capacity_bps"] == 20e6

    machine.write("/etc/mpathd/a.toml", FILES["a"].replace("capacity", "capasity"))
    assert machine("systemctl", "reload", "mpathd@a", check=False).returncode != 0
    entry = machine.logged("reload refused")
    assert entry["PRIORITY"] == "3" and "capasity" in entry["MESSAGE"]
    assert (machine.show("ActiveState"), machine.show("MainPID")) == ("active", pid)
    machine.write("/etc/mpathd/a.toml", good)
    assert machine.ask("links")["links"][0]["capacity_bps"] == 20e6

    machine("tee", "-a", "/etc/mpathd/mesh.key", input=generate_key() + "\n")
    machine("systemctl", "reload", "mpathd@a")
    assert machine.logged("changed: key_file")


@pytest.mark.parametrize("stuck", ["process", "packet thread"])
def test_the_watchdog_restarts_a_stuck_daemon(machine, stuck):
    linked(machine)
    pid, restarts = machine.show("MainPID"), int(machine.show("NRestarts"))
    if stuck == "process":
        machine("kill", "-STOP", pid)
    else:
        machine("python3", "-c", HOLD_PACKET_THREAD, pid)
    until(lambda: int(machine.show("NRestarts")) == restarts + 1, "a restart", 60)
    until(lambda: machine.show("ActiveState") == "active", "the new daemon")
    assert machine.show("MainPID") != pid and linked(machine)
    assert machine.logged(f"Killing process {pid} (mpathd) with signal SIGABRT")
    # b has been sound for longer than the watchdog's timeout.
    assert machine("systemctl", "show", "-p", "NRestarts", "mpathd@b").stdout == "NRestarts=0\n"


def test_a_stop_is_clean_and_a_bad_file_is_not_tried_again(machine):
    interface = machine.show("StatusText").split(";")[0].split()[-1]
    machine("systemctl", "stop", "mpathd@a")
    assert machine.show("Result") == "success"
    assert machine("ls", "/run/mpathd").stdout == "b\n"
    assert interface not in machine("ip", "link").stdout

    machine.write("/etc/mpathd/a.toml", FILES["a"].replace("addresses", "adresses"))
    assert machine("systemctl", "start", "mpathd@a", check=False).returncode != 0
    # A unit that is to be restarted would be in the state auto-restart.
    assert (machine.show("SubState"), machine.show("ExecMainStatus")) == ("failed", "2")
    assert "adresses" in machine.show("StatusText")
    assert machine.logged("adresses")["PRIORITY"] == "3"
