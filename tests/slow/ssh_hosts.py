"""Booted containers with sshd, on a bridge in a network namespace that has no way out.

Their mounts live in a mount namespace that ends with them.
"""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ingredients import OPEN_TUN, private_mounts, run
from rig import Rig

_NETWORK = """[Service]
ExecStartPre=ip address replace {}/24 dev host0
ExecStartPre=ip link set host0 up
ExecStartPre=sh -c '{}'
"""
_BOOT = """
for group in "$@"; do echo $$ > "$group/cgroup.procs"; done
mount -t overlay overlay -o "lowerdir=$BASE,upperdir=upper,workdir=work" root
exec systemd-nspawn --quiet --boot --directory root --machine "$NAME" --register=no --keep-unit \
    --network-bridge switch --console=pipe --link-journal=no \
    --resolv-conf=off --timezone=off --kill-signal=SIGKILL
"""


class Site:
    def __init__(self, folder, enter):
        self.folder = folder
        self.enter = enter
        self.ssh_options = [
            *("-F", "/dev/null", "-o", f"IdentityFile={folder}/id", "-o", "User=root"),
            *("-o", f"UserKnownHostsFile={folder}/known_hosts", "-o", "BatchMode=yes"),
            *("-o", "StrictHostKeyChecking=accept-new", "-o", "ControlMaster=no"),
        ]

    def ssh(self, address, command, check=True):
        return run(*self.enter, "ssh", *self.ssh_options, address, command, check=check)


@contextmanager
def _cgroups(name):
    """A container's systemd needs a subtree of its own in each hierarchy that it manages."""
    top = Path("/sys/fs/cgroup")
    roots = [path for path in (top, top / "systemd", top / "unified") if path.is_mount()]
    groups = [root / name for root in roots if (root / "cgroup.procs").exists()]
    for group in groups:
        group.mkdir()
    try:
        yield groups
    finally:
        deadline = time.monotonic() + 30
        while run("find", *groups, "-depth", "-type", "d", "-delete", check=False).returncode:
            groups = [group for group in groups if group.exists()]
            assert time.monotonic() < deadline, f"{groups} are still in use"
            time.sleep(0.2)


@contextmanager
def _host(site, base, number, address):
    folder = site.folder / f"host{number}"
    for name in "root", "work", "upper/root/.ssh", "upper/etc/systemd/system/ssh.service.d":
        (folder / name).mkdir(parents=True)
    (folder / "upper/root/.ssh/authorized_keys").write_text((site.folder / "id.pub").read_text())
    (folder / "upper/etc/systemd/system/ssh.service.d/net.conf").write_text(
        _NETWORK.format(address, OPEN_TUN)
    )
    name = f"mpathd-{os.getpid()}-{number}"
    with _cgroups(name) as groups, (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [*site.enter, "env", "-C", folder, "sh", "-ec", _BOOT, "sh", *groups],
            env=os.environ | {"BASE": str(base), "NAME": name},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            process.wait(30)


@contextmanager
def booted(folder, base, addresses):
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "id")
    with ExitStack() as stack:
        rig = stack.enter_context(Rig())
        switch = rig.node("switch")
        rig.bridge(switch, "switch", address="192.0.2.1/24")
        site = Site(folder, private_mounts(switch, "mount -t tmpfs tmpfs /run"))
        hosts = [stack.enter_context(_host(site, base, *each)) for each in enumerate(addresses)]
        deadline = time.monotonic() + 120
        for number, (host, address) in enumerate(zip(hosts, addresses, strict=True)):
            while (tried := site.ssh(address, "true", check=False)).returncode:
                said = tried.stderr + (folder / f"host{number}/log").read_text()
                assert host.poll() is None and time.monotonic() < deadline, said
                time.sleep(0.5)
        yield site
