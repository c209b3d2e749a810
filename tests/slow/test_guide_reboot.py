"""The overlay guide, typed into two Debian systems under systemd, which then reboot."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
from ingredients import OPEN_TUN, own_cgroups, run, until
from overlay_guide import EXIT, SERVER, WORLD, Network, Reader
from rig import Rig

_BOOT = """
for group in "$@"; do mkdir "$group"; echo $$ > "$group/cgroup.procs"; done
mount -t overlay overlay -o lowerdir=base,upperdir=upper,workdir=work root
mount -t tmpfs tmpfs /run
export SYSTEMD_NSPAWN_API_VFS_WRITABLE=network
exec systemd-nspawn --quiet --boot --directory root --register=no --keep-unit --console=pipe \
    --link-journal=no --resolv-conf=off --timezone=off --bind-ro "$WHEELS:/mnt" \
    --capability CAP_NET_ADMIN --network-namespace-path /proc/$$/ns/net
"""
# What udev does on a real machine.
_TUN = f"""[Unit]
DefaultDependencies=no
[Service]
Type=oneshot
ExecStart=
ExecStart=sh -c '{OPEN_TUN}'
"""


@pytest.fixture(scope="module")
def disks(base_tree, sources, tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in ("home", "server")}
    for folder in folders.values():
        for name in "work", "root", "upper/etc/systemd/system":
            (folder / name).mkdir(parents=True)
        (folder / "base").symlink_to(base_tree)
        (folder / "upper/etc/hosts").write_text(f"{SERVER} server.example.net\n")
        (folder / "upper/etc/systemd/system/modprobe@tun.service").write_text(_TUN)
        shutil.copytree(sources, folder / "upper/srv/mpathd")
    yield folders
    run("rm", "-rf", "--one-file-system", *folders.values())


@contextmanager
def system(node, disk, wheels):
    """Boots in the node's network, gives a shell, and shuts down in good order."""
    with (
        own_cgroups(f"mpathd-{os.getpid()}-{node.name}") as groups,
        (disk / "log").open("w") as log,
    ):
        groups = [g for g in groups if g.parent.name in ("cgroup", "unified", "systemd")]
        command = "env", "-C", disk, f"WHEELS={wheels}", "unshare", "--mount", "sh", "-ec", _BOOT
        network = "nsenter", f"--net={node.namespace}"
        nspawn = subprocess.Popen(
            [*network, *command, "sh", *groups], stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )

        def find_init():
            assert nspawn.poll() is None, (disk / "log").read_text()
            return run("pgrep", "-x", "-P", nspawn.pid, "systemd", check=False).stdout.strip()

        def shell(line):
            pip = "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/mnt", "PATH=/usr/local/bin:/usr/sbin:/usr/bin"
            enter = "nsenter", "--target", init, "--all", "env", "-i", "-C", "/srv/mpathd", *pip
            done = run(*enter, "sh", "-ec", line, check=False)
            assert not done.returncode, done.stderr + run(*enter, "journalctl", "-n30").stdout
            return done.stdout

        try:
            init = until(find_init, "systemd to start")
            state = "systemctl is-active multi-user.target || :"
            until(lambda: shell(state) == "active\n", "the boot", 60)
            yield shell
            os.kill(int(init), signal.SIGRTMIN + 4)
            nspawn.wait(60)
        finally:
            nspawn.terminate()
            nspawn.wait(60)


@contextmanager
def booted(disks, wheels):
    """A new network each time, so that the kernel remembers nothing."""
    with Rig() as rig, ExitStack() as stack:
        net = Network(rig)

        def boot(name):
            return stack.enter_context(system(getattr(net, name), disks[name], wheels))

        yield net, boot


def through_the_exit(net):
    return until(lambda: net.pc.seen_by(WORLD) == net.home.seen_by(WORLD) == SERVER, "the exit")


def blocked(net):
    return net.home.seen_by(WORLD) == "" and net.home.seen_by("192.168.1.1") == "192.168.1.2"


def test_the_guide_works_as_written_and_survives_a_reboot(disks, dependency_wheels):
    with booted(disks, dependency_wheels) as (net, boot):
        server = boot("server")
        with system(net.home, disks["home"], dependency_wheels) as home:
            Reader(home=home, server=server).read_through(EXIT)
            through_the_exit(net)

            leaks = net.router.watch(WORLD)
            net.home.keep_sending(WORLD)
            home("systemctl restart mpathd@home")
            through_the_exit(net)
            home("systemctl kill -s KILL mpathd@home")
            until(lambda: home("systemctl show -p NRestarts mpathd@home") != "NRestarts=0\n", "it")
            through_the_exit(net)
            assert "network-pre.target" in home("systemctl show -p Before mpathd@home")
        assert blocked(net) and leaks() == 0, "also through the shutdown"

    with booted(disks, dependency_wheels) as (net, boot):
        home = boot("home")
        assert blocked(net)
        warnings = "\n".join(json.loads(home("mpathd status --json"))["warnings"])
        assert "no node called 'server'" in warnings and "10.200.0.1/32 is dropped" in warnings
        boot("server")
        through_the_exit(net)
        assert net.world.seen_by("198.51.100.2") == "198.51.100.1"
        home("systemctl stop mpathd@home")
        assert net.home.seen_by(WORLD) == "198.51.100.2"
