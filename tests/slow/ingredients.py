"""What the slow tests install from: a Debian tree, a copy of the sources, and wheels."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# A container copies the mode of the host's device, which only udev opens to all users.
OPEN_TUN = "rm /dev/net/tun && mknod -m 666 /dev/net/tun c 10 200"
SUITE = "bookworm"
PACKAGES = (
    "systemd,systemd-sysv,dbus,python3,python3-venv,python3-dev,gcc,libc6-dev,"
    "openssh-server,sudo,iperf3,iproute2,iputils-ping,nftables,procps,ca-certificates"
)

# The most that a node's Python packages may take, in bytes, and a command that prints their size.
NODE_BUDGET = 150e6
DISK_USAGE = "du -s --block-size=1 /opt/mpathd | cut -f1"


def run(*command, check=True, timeout=600, **options):
    """Run a command, and show what it said if it fails."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    assert not check or done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done


def kept(folder, make):
    """Make a folder once. One that an interrupted run left half made is not taken for whole."""
    if not folder.is_dir():
        partial = folder.with_suffix(".partial")
        if partial.exists():
            run("rm", "-rf", "--one-file-system", partial)
        partial.mkdir(parents=True)
        make(partial)
        partial.rename(folder)
    return folder


def bootstrap(folder, mirror=None):
    # In a mount namespace of its own, an interrupted debootstrap leaves no /proc mounted.
    command = "unshare", "--mount", "debootstrap", "--variant=minbase", f"--include={PACKAGES}"
    run(*command, SUITE, folder, *([mirror] if mirror else []), timeout=1800)


def copy_sources(folder):
    """The working tree without what is built, as building in place would leave files in it."""
    junk = shutil.ignore_patterns("__pycache__", "*.so", "*.key")
    for name in "mpathd", "systemd", "testbed/scenarios", "testbed/container":
        shutil.copytree(ROOT / name, folder / name, ignore=junk)
    for name in "pyproject.toml", "requirements-node.txt", "setup.py", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)


def pip_wheel(folder, *arguments):
    run(sys.executable, "-m", "pip", "wheel", "--wheel-dir", folder, *arguments, timeout=1800)


def until(condition, what, seconds=30):
    """Wait for a true value, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)
    return value


def private_mounts(node, setup=":"):
    """A prefix for commands on a rig's node that share mounts of their own, which end with it."""
    holder = node.start("unshare", "--mount", "sh", "-ec", f"{setup}; echo; exec sleep infinity")
    assert holder.stdout.readline(), holder.stderr.read()
    return ["nsenter", f"--target={holder.pid}", "--net", "--mount"]


@contextmanager
def own_cgroups(name):
    """A cgroup of this name in each hierarchy, removed with its children if anything made it."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    groups = [Path(where, name) for _, where, kind, *_ in mounts if kind.startswith("cgroup")]

    def removed():
        for group in groups:
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):  # busy until its last process is reaped
                    os.rmdir(folder)
        return not any(group.exists() for group in groups)

    try:
        yield groups
    finally:
        until(removed, f"the cgroups {name} to empty")
