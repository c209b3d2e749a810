"""Running a user's commands on the nodes of a network."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import termios
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from mpathd.lab.network import Network
from mpathd.lab.supervisor import exit_status
from mpathd.lab.syscalls import CLONE_NEWNS, CLONE_NEWUTS, mount, unshare

_MS_BIND = 0x1000
_MS_REC_SLAVE = 0x4000 | 0x80000
_LONGEST_HOST = 56  # leaves room in a label of 63 for a number


def host_names(nodes: Iterable[str], keywords: Collection[str]) -> dict[str, str]:
    """A distinct host name for each node: its own name, where that will do."""
    wanted = {}
    for node in nodes:
        plain = unicodedata.normalize("NFKD", node).encode("ascii", "ignore").decode()
        name = re.sub(r"[^\w-]+", "-", plain)[:_LONGEST_HOST].strip("-_")
        # A resolver reads "7" and "0x7" as addresses.
        wanted[node] = name if name[:1].isalpha() else f"n{name}"
    taken, hosts = {"localhost", *keywords}, {}
    for node in sorted(wanted, key=lambda node: wanted[node] != node):
        name, number = wanted[node], 1
        while name.lower() in taken:
            number += 1
            name = f"{wanted[node]}-{number}"
        taken.add(name.lower())
        hosts[node] = name
    return {node: hosts[node] for node in wanted}


class Commands:
    """With `interactive`, each command has the terminal on standard input while it runs."""

    def __init__(self, network: Network, hosts: dict[str, str], interactive: bool) -> None:
        self._network, self._hosts, self._interactive = network, hosts, interactive
        self._programs = network.directory / "bin"
        self._programs.mkdir()
        # This mpathd, though it may have been started by a path that PATH does not hold.
        for program in Path(sys.argv[0]), Path(sys.executable).with_name("mpathd"):
            if program.name == "mpathd" and program.exists():
                (self._programs / "mpathd").symlink_to(program.resolve())
                break

    def publish_names(self) -> None:
        """Give this process and its commands an /etc/hosts of their own, or raise OSError."""
        layout = self._network.layout
        lines = ["127.0.0.1 localhost", "::1 localhost"]
        lines += [f"{layout.address(node)} {host}" for node, host in self._hosts.items()]
        file = self._network.directory / "hosts"
        file.write_text("\n".join(lines) + "\n")
        file.chmod(0o644)  # tcpdump reads it as another user
        unshare(CLONE_NEWNS)
        mount(b"none", b"/", _MS_REC_SLAVE)  # or the next mount would reach the host
        mount(os.fsencode(file), b"/etc/hosts", _MS_BIND)

    def run(self, node: str, command: str) -> int:
        """Run a line of shell on a node, and return its exit status."""
        path = os.environ.get("PATH", os.defpath)
        environment = os.environ | {
            "MPATHD_SOCKET": str(self._network.path(node, "sock")),
            "PATH": f"{self._programs}{os.pathsep}{path}",
        }

        def prepare() -> None:
            with suppress(OSError):  # only for the prompt of a shell on the node
                unshare(CLONE_NEWUTS)
                socket.sethostname(self._hosts[node])
            if self._interactive:
                _take_terminal()

        modes = termios.tcgetattr(0) if self._interactive else None
        try:
            process = self._network.spawn(
                node,
                [shutil.which("bash") or "/bin/sh", "-c", "--", command, self._hosts[node]],
                prepare,
                env=environment,
                # In a script, standard input holds the lines still to come.
                stdin=None if self._interactive else subprocess.DEVNULL,
            )
            while os.WIFSTOPPED(status := os.waitpid(process.pid, os.WUNTRACED)[1]):
                # There is no `fg` that could bring it back.
                if self._interactive:
                    os.killpg(process.pid, signal.SIGCONT)
            process.returncode = exit_status(status)
        except KeyboardInterrupt:
            if not self._interactive:
                raise
            return 128 + signal.SIGINT
        finally:
            if modes is not None and sys.exc_info()[0] is not SystemExit:
                with suppress(OSError, termios.error):  # the terminal may have gone
                    _take_terminal()
                    termios.tcsetattr(0, termios.TCSADRAIN, modes)
        return process.returncode


def _take_terminal() -> None:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
    try:
        with suppress(OSError):  # it need not be the controlling terminal
            os.tcsetpgrp(0, os.getpgrp())
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
