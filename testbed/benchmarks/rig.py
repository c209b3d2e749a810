"""Small networks of real daemons, built by hand, for benchmarks and live tests.

    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
        a.start_daemon(addresses=["10.200.0.1/32"], link=[{"peer": "b", "remote": "10.0.1.2"}])
        ...

A supervisor process builds and holds the lab's `Topology`, and commands join its namespaces through
nsenter, so the caller stays on its own network. Every process dies with the thread that started it.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, cast

import tomli_w

from mpathd.config.errors import RunError, UserError
from mpathd.config.files import validate
from mpathd.config.keys import generate_key
from mpathd.config.underlay import Conditions, Underlay
from mpathd.daemon.client import Client
from mpathd.daemon.faults import LOG_PREFIX
from mpathd.lab.emulator.control import Counters
from mpathd.lab.namespaces import isolate, require_tun
from mpathd.lab.topology import Interface, Topology

Json = dict[str, Any]
Word = str | int | float | Path

MPATHD = (sys.executable, "-m", "mpathd")
CONFIGS = Path(__file__).resolve().parents[2] / "configs"
PATIENCE = 30.0  # seconds; only a fault takes so long, even on a busy host
_PATH = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"

_RECEIVE = """
import hashlib, socket, sys
family = socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET
server = socket.create_server((sys.argv[1], 0), family=family)
print(server.getsockname()[1], flush=True)
print(hashlib.file_digest(server.accept()[0].makefile("rb"), "sha256").hexdigest())
"""
_SEND = """
import socket, sys
with socket.create_connection((sys.argv[1], sys.argv[2])) as connection:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    connection.sendfile(open(sys.argv[3], "rb"))
"""


def wait_for(condition: Callable[[], object], what: str, timeout: float = PATIENCE) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise RunError(f"waited {timeout:g} s for {what}")
        time.sleep(0.03)


def require(*programs: str) -> None:
    if missing := [name for name in programs if shutil.which(name, path=_PATH) is None]:
        raise RunError(f"install {' and '.join(missing)} first")


def stop(process: subprocess.Popen[str]) -> int:
    """End a process, politely at first, and return its exit status."""
    process.terminate()
    try:
        process.communicate(timeout=5)
    except subprocess.TimeoutExpired:
        process.kill()
    return process.wait()


class Node:
    """One namespace: a router, or a plain host if no daemon is started on it."""

    def __init__(
        self, name: str, folder: Path, namespace: str, enter: list[str], cleanup: ExitStack
    ) -> None:
        self.name = name
        self.namespace = namespace
        self.config = folder / f"{name}.toml"
        self.socket = folder / f"{name}.sock"
        self.log = folder / f"{name}.log"
        self.state = folder / f"{name}.state"
        self.daemon: subprocess.Popen[str] | None = None
        self._starting = False
        self._place = folder, namespace, enter
        self._prefix = [*enter, f"--net={namespace}", "setpriv", "--pdeathsig", "KILL"]
        self._cleanup = cleanup

    def twin(self, name: str) -> "Node":
        """The same namespace under another name, for a second daemon."""
        return Node(name, *self._place, self._cleanup)

    def start(self, *command: Word, **options: Any) -> subprocess.Popen[str]:
        """Start a command, which ends with the rig at the latest. `options` go to Popen."""
        if "mpathd" in command and self.daemon and self.daemon.returncode is None:
            self.wait_for_daemon()
        pipes: Json = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [*self._prefix, *map(str, command)],
            stdin=subprocess.DEVNULL,
            text=True,
            env=os.environ | {"PATH": _PATH, "STATE_DIRECTORY": str(self.state)},
            **pipes | options,
        )
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def run(
        self, *command: Word, check: bool = True, timeout: float = PATIENCE
    ) -> subprocess.CompletedProcess[str]:
        process = self.start(*command)
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.kill()
            raise RunError(f"{self.name}: {command[0]} ran for over {timeout:g} s") from None
        if check and process.returncode:
            raise RunError(f"{self.name}: {' '.join(map(str, command))} failed: {errors or output}")
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    def sysctl(self, name: str, value: int) -> None:
        """Change one of the namespace's own settings, such as "ipv4/ip_forward"."""
        self.run("sh", "-c", 'echo "$1" > "/proc/sys/net/$0"', name, value)

    def configure(self, **settings: Any) -> None:
        """Write the node file."""
        base = {"name": self.name, "key_file": "mesh.key", "socket": self.socket.name}
        self.config.write_text(tomli_w.dumps(base | settings))

    def start_daemon(self, program: Sequence[str] = MPATHD, /, **settings: Any) -> None:
        """Write the node file and launch it."""
        self.configure(**settings)
        self.launch(program)

    def launch(self, program: Sequence[str] = MPATHD) -> None:
        """Run the node file. So that daemons start side by side, only the first question waits."""
        self.daemon = None
        with self.log.open("a") as log:
            self.daemon = self.start(*program, "run", "-c", self.config, stdout=log, stderr=log)
        self._starting = True

    def wait_for_daemon(self) -> None:
        """Wait for a new daemon's first answer. `call` and every mpathd command do so."""

        def answers() -> bool:
            with suppress(RunError), Client(self.socket, PATIENCE) as client:
                return bool(client.call("status"))
            self._require_daemon()
            return False

        if self._starting:
            self._starting = False
            wait_for(answers, f"the daemon of {self.name} to answer")

    def _require_daemon(self) -> None:
        if self.daemon and (status := self.daemon.poll()) is not None:
            log = self.log.read_text()
            raise RunError(f"the daemon of {self.name} ended with status {status}: {log}")

    def call(self, command: str, **arguments: Any) -> Json:
        self.wait_for_daemon()
        self._require_daemon()
        with Client(self.socket, PATIENCE) as client:
            return client.call(command, **arguments)

    def cli(self, *words: Word, check: bool = True) -> subprocess.CompletedProcess[str]:
        """Run an mpathd command that asks this node's daemon."""
        return self.run(*MPATHD, *words, "--socket", self.socket, check=check)

    def wait_for_paths(self, to: str, count: int = 1) -> None:
        """Wait until the daemon has routes to node `to`, and `count` paths that are not down."""

        def ready() -> bool:
            routes, flows = self.call("routes")["routes"], self.call("flows")["flows"]
            installed = [route["installed"] for route in routes if route["node"] == to]
            paths = [path for flow in flows if flow["to"] == to for path in flow["paths"]]
            alive = sum(path["state"] != "down" for path in paths)
            return bool(installed) and all(installed) and alive >= count

        wait_for(ready, f"{count} paths from {self.name} to {to}")

    def ping(self, address: str, *options: Word) -> bool:
        command = ("ping", "-n", "-c1", "-W1", *options, address)
        return self.run(*command, check=False).returncode == 0

    def wait_for_reply(self, address: str, *options: Word) -> None:
        wait_for(lambda: self.ping(address, *options), f"a reply from {address} to {self.name}")

    def iperf(self, server: "Node", address: str, seconds: int, *options: Word) -> float:
        """Send CUBIC traffic to `server` at `address`; return the bit/s that it received."""
        listener = server.start("iperf3", "--server", "--one-off", "--bind", address)
        try:
            wait_for(lambda: server.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
            command = ("iperf3", "--json", "-C", "cubic", "-c", address, "-t", seconds, *options)
            result = json.loads(self.run(*command, timeout=seconds + 20).stdout)
        finally:
            stop(listener)
        if "error" in result:
            raise RunError(f"{self.name}: iperf3: {result['error']}")
        return float(result["end"]["sum_received"]["bits_per_second"])

    def send_file(
        self, file: Path, receiver: "Node", address: str, timeout: float = PATIENCE
    ) -> str:
        """Send a file over one TCP connection; return the SHA-256 of what arrived."""
        listener = receiver.start(sys.executable, "-Sc", _RECEIVE, address)
        assert listener.stdout is not None
        if not (port := listener.stdout.readline().strip()):
            raise RunError(f"{receiver.name}: cannot listen: {listener.communicate()[1]}")
        self.run(sys.executable, "-Sc", _SEND, address, port, file, timeout=timeout)
        return listener.communicate(timeout=timeout)[0].strip()


class _Held(Topology):
    """The supervisor's topology. An emulator cannot be sent to the rig, so it is driven here."""

    def add_emulated(
        self, near: Interface, far: Interface, ways: tuple[Conditions, Conditions], seed: str
    ) -> None:
        self.emulate([(near, far, ways, seed)])

    def begin_traces(self) -> None:
        for emulator in self.emulators:
            emulator.begin()

    def counters(self) -> list[Counters]:
        return [way for emulator in self.emulators for way in emulator.counters()]


class Rig:
    """Nodes, their links and a folder for their files, all gone when the block ends."""

    def __enter__(self) -> Self:
        require("ip", "nsenter", "setpriv")
        require_tun()
        self._links = 0
        with ExitStack() as cleanup:
            self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="rig-")))
            key = self.folder / "mesh.key"
            key.touch(0o600)
            key.write_text(generate_key())
            self._supervisor = cleanup.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    start_new_session=True,
                )
            )
            cleanup.callback(self._supervisor.kill)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, error: object, *details: object) -> None:
        with self._cleanup:
            # A daemon survives its own bugs, which must not pass unnoticed for that.
            for log in self.folder.glob("*.log") if error is None else ():
                _, found, rest = log.read_text(errors="replace").partition(LOG_PREFIX)
                if found:
                    raise RunError(f"{log.stem} {found}{rest}")

    def node(self, name: str, process: int | None = None) -> Node:
        """A node in a new namespace, or in that of `process`, such as a container's first."""
        descriptor = self._build(Topology.add_node, name, process)
        supervisor = f"/proc/{self._supervisor.pid}"
        enter = ["nsenter"]
        if not os.path.samefile(f"{supervisor}/ns/user", "/proc/self/ns/user"):
            enter += [f"--user={supervisor}/ns/user", "--preserve-credentials"]
        return Node(name, self.folder, f"{supervisor}/fd/{descriptor}", enter, self._cleanup)

    def connect(
        self,
        a: Node,
        a_address: str,
        b: Node,
        b_address: str,
        rate: float | None = None,
        name: str | None = None,
    ) -> str:
        """Join two nodes by a veth pair, limited to `rate` bit/s; return both ends' name."""
        name = self._cable(a, a_address, b, b_address, name)
        _limit(a, name, rate)
        _limit(b, name, rate)
        _wait_for_ipv6(a, b_address)
        return name

    def connect_emulated(
        self, a: Node, a_address: str, b: Node, b_address: str, underlay: Json, seed: int = 1
    ) -> str:
        """Join two nodes through the lab's emulator; return both ends' name.

        `underlay` is as in a scenario: `{"rate": "20Mbit", "reverse": {"rate": "2Mbit"}}`. The
        link keeps to its mean rate, and does not stall, until `begin_traces`.
        """
        ways = validate(Underlay, underlay, "underlay").ways()
        self._links += 1
        name = f"wan{self._links}"
        ends = Interface(a.name, name, a_address), Interface(b.name, name, b_address)
        self._build(_Held.add_emulated, *ends, ways, f"{seed} {name}")
        return name

    def begin_traces(self) -> None:
        """Play every emulated link's traces and stalls from their start."""
        self._build(_Held.begin_traces)

    def emulated_counters(self) -> list[Counters]:
        """Of each emulated link in turn: from its first node, and back."""
        return cast(list[Counters], self._build(_Held.counters))

    def connect_through(
        self,
        middle: Node,
        a: Node,
        a_address: str,
        b: Node,
        b_address: str,
        rate: float | None = None,
    ) -> tuple[str, str]:
        """As `connect`, by way of a new bridge in `middle`; return the names of both cables."""
        near, far = self._cable(a, a_address, middle), self._cable(b, b_address, middle)
        self.bridge(middle, f"bridge{self._links}", near, far)
        _limit(a, near, rate)
        _limit(b, far, rate)
        _wait_for_ipv6(a, b_address)
        return near, far

    def bridge(self, node: Node, name: str, *ports: str, address: str | None = None) -> None:
        self._build(Topology.add_bridge, Interface(node.name, name, address), ports)

    def _cable(
        self,
        a: Node,
        a_address: str,
        b: Node,
        b_address: str | None = None,
        name: str | None = None,
    ) -> str:
        if name is None:
            self._links += 1
            name = f"veth{self._links}"
        ends = Interface(a.name, name, a_address), Interface(b.name, name, b_address)
        self._build(Topology.add_veth, *ends)
        return name

    def _build(self, method: Callable[..., object], *arguments: object) -> object:
        """Call a method of the supervisor's topology."""
        assert self._supervisor.stdin is not None and self._supervisor.stdout is not None
        try:
            pickle.dump((method.__name__, arguments), self._supervisor.stdin)
            self._supervisor.stdin.flush()
            reply = pickle.load(self._supervisor.stdout)
        except (EOFError, BrokenPipeError):
            raise RunError("the process that holds the namespaces ended") from None
        if isinstance(reply, Exception):
            raise RunError(str(reply))
        return reply

    def diamond(self, limited: bool = False) -> tuple[dict[str, Node], dict[str, Json]]:
        """The network of configs/a.toml to d.toml, and their settings; no daemon runs yet.

        If `limited`, the underlay too carries no more than each link's capacity.
        """
        nodes = {name: self.node(name) for name in "abcd"}
        files = {name: tomllib.loads((CONFIGS / f"{name}.toml").read_text()) for name in nodes}
        for name, settings in files.items():
            for link in settings["link"]:
                if name < link["peer"]:
                    rate = float(link["capacity"].removesuffix("Mbit")) * 1e6 if limited else None
                    local, remote = f"{link['local']}/24", f"{link['remote']}/24"
                    self.connect(nodes[name], local, nodes[link["peer"]], remote, rate)
        return nodes, files


def _limit(node: Node, interface: str, rate: float | None) -> None:
    if rate is not None:
        bucket = ("rate", f"{rate:.0f}bit", "burst", max(16000, int(rate / 8 * 0.004)))
        node.run("tc", "qdisc", "add", "dev", interface, "root", "tbf", *bucket, "latency", "50ms")


def _wait_for_ipv6(node: Node, address: str) -> None:
    """IPv6 starts only once the kernel has noticed the carrier, up to a second later."""
    if ":" in address:
        wait_for(lambda: node.ping(address.partition("/")[0], "-W0.1"), f"IPv6 to {address}")


def run_benchmark(main: Callable[[], None]) -> None:
    """Run a benchmark, turning its failure into a message and an exit status."""
    try:
        main()
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)


def _supervise() -> None:
    """Answer `Rig._build`, and hold the namespaces until the input ends."""
    topology = _Held()
    with suppress(EOFError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            try:
                if not topology.namespaces:
                    isolate()  # not sooner, so that a refusal is the answer to a request
                reply = getattr(topology, method)(*arguments)
            except (RunError, OSError) as error:
                reply = error
            pickle.dump(reply, sys.stdout.buffer)
            sys.stdout.flush()


if __name__ == "__main__":
    _supervise()
