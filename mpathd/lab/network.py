"""A scenario's network with a running daemon on every node."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import networkx as nx

from mpathd.config.errors import RunError, UserError
from mpathd.config.keys import generate_key
from mpathd.config.scenario import Scenario
from mpathd.daemon.client import Client
from mpathd.experiment.nodefiles import KEY_FILE, Layout, link_name
from mpathd.lab import namespaces
from mpathd.lab.syscalls import die_with_parent
from mpathd.lab.wiring import Wiring

_READY_TIME = 30.0
_READY_TIME_PER_NODE = 2.0
_POLL_PER_NODE = 0.005
_STOP_TIME = 3.0
_LOG_LINES = 20
_BYTES_PER_DAEMON = 50 * 2**20
_LONGEST_TEMP_DIR = 60  # a Unix socket's path holds 107 bytes


def new_directory_name() -> Path:
    """Where a network can keep its files. Nothing is created."""
    # Not tempfile.gettempdir: it writes a trial file, which an interruption leaves behind.
    parent = os.path.realpath(os.environ.get("TMPDIR") or "/tmp")
    if len(os.fsencode(parent)) > _LONGEST_TEMP_DIR or not os.access(parent, os.W_OK | os.X_OK):
        parent = "/tmp"
    return Path(parent, f"mpathd-lab-{secrets.token_hex(8)}")


class Network:
    """A context manager: on entry every node reaches all that it can, on exit nothing is left.

    Entering takes the calling process off the host's network for good, and needs it to have a
    single thread. So give a network a process of its own, as `run_lab` does.
    """

    def __init__(
        self,
        scenario: Scenario,
        controller: str,
        directory: Path | None = None,
        report: Callable[[str], None] = lambda step: None,
    ) -> None:
        self.scenario = scenario
        self.controller = controller
        self.layout = Layout(scenario)
        self.directory = directory or new_directory_name()
        self._report = report
        self.wiring = Wiring(self.layout)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}
        self._clients: dict[str, Client] = {}

    def __enter__(self) -> Self:
        namespaces.require_tun()
        _require_memory(len(self.layout.directions))
        namespaces.isolate()
        self.directory.mkdir(mode=0o700)
        try:
            self._write_files()
            self._report("making links")
            self.wiring.build()
            self._report("starting daemons")
            self._start_daemons()
            self._report("waiting for routes")
            self._wait_until_ready()
            self.wiring.begin_traces()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            while self._clients:
                self._clients.popitem()[1].close()
            for process in self._processes:
                process.terminate()
            deadline = time.monotonic() + _STOP_TIME
            for process in self._processes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(0.0, deadline - time.monotonic()))
        finally:
            self.abort()
            self.wiring.close()

    def abort(self) -> None:
        """Kill every process and remove the files. Safe in a signal handler, at any point."""
        for process in self._processes:
            process.kill()
        for process in self._processes:
            # The interrupted code may hold the lock that Popen.wait takes.
            if process.returncode is None:
                with suppress(ChildProcessError):
                    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
                process.poll()
        shutil.rmtree(self.directory, ignore_errors=True)

    def path(self, node: str, extension: str) -> Path:
        """A node's "toml", "sock" or "log" file."""
        return self.directory / self.layout.file_name(node, extension)

    def open_socket(self, node: str, kind: socket.SocketKind) -> socket.socket:
        with self.wiring.namespaces[node].entered():
            return socket.socket(socket.AF_INET, kind)

    def spawn(
        self,
        node: str,
        command: Sequence[str],
        prepare: Callable[[], None] = lambda: None,
        **options: Any,
    ) -> subprocess.Popen[bytes]:
        """Start a program on a node, with Popen's options. It ends with the network.

        `prepare` runs in the new process, before the program.
        """
        options.setdefault("process_group", 0)
        parent = os.getpid()

        def start() -> None:
            die_with_parent(parent)
            prepare()

        with self.wiring.namespaces[node].entered():
            process = subprocess.Popen(command, preexec_fn=start, **options)
            self._processes.append(process)
        return process

    def call(self, node: str, command: str, **arguments: Any) -> dict[str, Any]:
        """Send a command to a node's daemon."""
        try:
            return self._client(node).call(command, **arguments)
        except UserError as error:
            # A dying daemon closes its socket just before it can be waited for.
            with suppress(subprocess.TimeoutExpired):
                self._daemons[node].wait(0.5)
            self.check_daemons()
            raise self._failure(node, f"failed on `{command}`: {error}") from None

    def set_link(self, number: int, up: bool) -> None:
        self.wiring.set_link(number, up)

    def set_capacity(self, number: int, capacity: float) -> None:
        if number in self.wiring.cables:
            self.wiring.set_rate(number, capacity)
            return
        settings = {f"link.{link_name(number)}.capacity": f"{capacity:f}bit"}
        for node in self.scenario.links[number].ends:
            self.call(node, "set", settings=settings)

    def check_daemons(self) -> None:
        """Raise RunError, with its log, if a daemon has ended; likewise the emulator."""
        for emulator in self.wiring.emulators:
            emulator.check()
        for node, daemon in self._daemons.items():
            if (code := daemon.poll()) is not None:
                how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
                raise self._failure(node, how)

    def _client(self, node: str) -> Client:
        if node not in self._clients:
            self._clients[node] = Client(self.path(node, "sock"))
        return self._clients[node]

    def _write_files(self) -> None:
        key = self.directory / KEY_FILE
        key.touch(mode=0o600)
        key.write_text(generate_key() + "\n")
        for node in self.layout.directions:
            text = self.layout.node_file(node, self.controller)
            self.path(node, "toml").write_text(text, encoding="utf-8")

    def _start_daemons(self) -> None:
        for node in self.layout.directions:
            command = [sys.executable, "-P", "-m", "mpathd.daemon", str(self.path(node, "toml"))]
            with self.path(node, "log").open("wb") as log:
                self._daemons[node] = self.spawn(
                    node, command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )

    def _wait_until_ready(self) -> None:
        graph = nx.Graph([tuple(link.ends) for link in self.scenario.links])
        sizes = {node: len(part) for part in nx.connected_components(graph) for node in part}
        patience = _READY_TIME + _READY_TIME_PER_NODE * len(sizes)
        deadline = time.monotonic() + patience
        while True:
            self.check_daemons()
            # The last node to start is the likeliest cause, and asking it first spares the rest.
            problems = ((n, self._lack(n, sizes[n])) for n in reversed(self._daemons))
            waiting = ((node, lack) for node, lack in problems if lack)
            if (first := next(waiting, None)) is None:
                return
            if time.monotonic() > deadline:
                silent = (item for item in waiting if item[0] not in self._clients)
                node, lack = next(silent, first) if first[0] in self._clients else first
                raise self._failure(node, f"was not ready after {patience:.0f} s: {lack}")
            time.sleep(max(0.05, _POLL_PER_NODE * len(sizes)))

    def _lack(self, node: str, component: int) -> str | None:
        """What keeps a daemon from being ready."""
        try:
            status = self._client(node).call("status")
        except UserError as error:
            if client := self._clients.pop(node, None):
                client.close()
            return str(error)
        for key, wanted, what in (
            ("links_up", len(self.layout.directions[node]), "links are up"),
            ("nodes", component, "nodes are known"),
            ("routes", component - 1, "routes are installed"),
            ("destinations", component - 1, "nodes have a next hop"),
            ("flows_routed", status["flows"], "flows have their paths"),
        ):
            if status[key] is not None and status[key] < wanted:
                return f"{status[key]} of {wanted} {what}"
        return None

    def _failure(self, node: str, what: str) -> RunError:
        lines = self.path(node, "log").read_text(errors="replace").splitlines()[-_LOG_LINES:]
        log = "".join(f"\n  {line}" for line in lines) or " empty"
        return RunError(f"the daemon of node {node} {what}. Its log:{log}")


def _require_memory(daemons: int) -> None:
    for line in Path("/proc/meminfo").read_text().splitlines():
        if line.startswith("MemAvailable:"):
            available, needed = int(line.split()[1]) * 1024, daemons * _BYTES_PER_DAEMON
            if available < needed:
                raise RunError(
                    f"{daemons} daemons need about {needed >> 20} MiB of memory "
                    f"and {available >> 20} MiB is available"
                )
