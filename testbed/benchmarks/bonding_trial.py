"""One contender on one case of bonding.py, on a network of its own that has learned nothing."""

import json
import math
import re
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

from bonding_cases import FIRST_LINK, MPTCP, PLAIN, Case
from rig import Node, Rig, Word, wait_for

from mpathd.config.errors import RunError

WARM_UP = 2
RATE, PING, SHARE, IDLE_PING = "rate", "ping", "share", "idle ping"
FETCHES = {"30 kB": 30_000, "2 MB": 2_000_000}

Figures = dict[str, float]  # Mbit/s, ms, or a percentage

_SENDER, _RECEIVER = "10.200.0.1", "10.200.0.2"
_PORT, _RIVAL_PORT = 5201, 5202
_PING_INTERVAL = 0.02
_SET_UP = "import sys; from mpathd.lab import mptcp; mptcp.set_up(sys.argv[1:])"
_SERVE = """
import socket, sys
listener = socket.socket(proto=int(sys.argv[2]))
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
listener.bind(("", int(sys.argv[1])))
listener.listen()
while True:
    with listener.accept()[0] as connection:
        connection.sendall(bytes(int.from_bytes(connection.recv(4))))
"""
_FETCH = """
import socket, sys, time
address, port, protocol, size = sys.argv[1], *map(int, sys.argv[2:])
for _ in range(3):
    time.sleep(0.7)
    began, left = time.monotonic(), size
    with socket.socket(proto=protocol) as connection:
        connection.connect((address, port))
        connection.sendall(size.to_bytes(4))
        while left:
            left -= len(connection.recv(left)) or sys.exit("the fetch was cut short")
        print(1000 * (time.monotonic() - began))
"""


def _underlay(number: int, end: int) -> str:
    return f"10.0.{number + 1}.{end}"


def measure(
    case: Case, contender: str, program: Sequence[str], seed: int, ready: Callable[[], object]
) -> Figures:
    """`program` runs mpathd. `ready` returns when all who run at this time can start."""
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        for n, link in enumerate(case.links):
            ends = a, f"{_underlay(n, 1)}/24", b, f"{_underlay(n, 2)}/24"
            if case.tbf:
                rig.connect(*ends, case.tbf)
            else:
                rig.connect_emulated(*ends, link, seed)
        address = _underlay(0, 2)
        if contender == MPTCP:
            _set_up_mptcp(a, b, len(case.links))
        elif contender != PLAIN:
            address = _RECEIVER
            _start_mpathd(a, b, 1 if contender == FIRST_LINK else len(case.links), case, program)

        def begin() -> None:
            ready()
            rig.begin_traces()

        load = _fetches if case.load == "fetches" else _stream
        return load(a, b, address, case, contender == MPTCP, begin)


def _start_mpathd(a: Node, b: Node, links: int, case: Case, program: Sequence[str]) -> None:
    for node, peer, end, address in (a, b, 1, _SENDER), (b, a, 2, _RECEIVER):
        tables = [
            {"peer": peer.name, "local": _underlay(n, end), "remote": _underlay(n, 3 - end)}
            for n in range(links)
        ]
        node.start_daemon(program, addresses=[f"{address}/32"], link=tables, sticky=case.sticky)
    a.wait_for_paths(b.name, links)
    b.wait_for_paths(a.name, links)


def _set_up_mptcp(client: Node, server: Node, links: int) -> None:
    """The server announces its other addresses, and the client opens a subflow to each."""
    client.run(sys.executable, "-c", _SET_UP)
    server.run(sys.executable, "-c", _SET_UP, *(_underlay(n, 2) for n in range(1, links)))


def _listen(node: Node, port: int, *command: Word) -> None:
    node.start(*command, stdout=subprocess.DEVNULL)
    wait_for(lambda: node.run("ss", "-Hltn", f"sport = {port}").stdout, f"port {port} to open")


def _stream(
    a: Node, b: Node, address: str, case: Case, mptcp: bool, begin: Callable[[], None]
) -> Figures:
    iperf = ("mptcpize", "run", "iperf3") if mptcp else ("iperf3",)
    targets = {_PORT: address} | ({_RIVAL_PORT: _underlay(0, 2)} if case.load == "rival" else {})
    for port in targets:
        _listen(b, port, *iperf, "--server", "--one-off", "--port", port)
    begin()
    options = ("-O", WARM_UP, "-t", case.seconds, "-C", case.congestion, "-P", case.streams)
    clients = [
        a.start(*iperf, "--json", "-i", 0, "-c", target, "-p", port, *options)
        for port, target in targets.items()
    ]
    time.sleep(WARM_UP)
    ping = _start_ping(a, address, "-w", case.seconds)
    ours, *rivals = (_received(client, case.seconds + 30) for client in clients)
    ping.send_signal(signal.SIGINT)
    times = sorted(_round_trips(a, ping))
    figures = {RATE: ours, PING: times[math.ceil(0.95 * len(times)) - 1]}
    return figures | ({SHARE: 100 * ours / (ours + rivals[0])} if rivals else {})


def _received(client: subprocess.Popen[str], timeout: float) -> float:
    try:
        output, errors = client.communicate(timeout=timeout)
        report = json.loads(output)
    except subprocess.TimeoutExpired:
        raise RunError(f"iperf3 did not end in {timeout:g} s") from None
    except ValueError:
        raise RunError(f"iperf3: {errors or output}") from None
    if "error" in report:
        raise RunError(f"iperf3: {report['error']}")
    return float(report["end"]["sum_received"]["bits_per_second"]) / 1e6


def _fetches(
    a: Node, b: Node, address: str, case: Case, mptcp: bool, begin: Callable[[], None]
) -> Figures:
    protocol = socket.IPPROTO_MPTCP if mptcp else 0
    _listen(b, _PORT, sys.executable, "-Sc", _SERVE, _PORT, protocol)
    begin()
    time.sleep(WARM_UP)
    figures = {IDLE_PING: statistics.median(_round_trips(a, _start_ping(a, address, "-c", 25)))}
    for name, size in FETCHES.items():
        done = a.run(sys.executable, "-Sc", _FETCH, address, _PORT, protocol, size, timeout=120)
        figures[name] = statistics.median(map(float, done.stdout.split()))
    return figures


def _start_ping(node: Node, address: str, *options: Word) -> subprocess.Popen[str]:
    # A pipe would fill during a long run, and stop the pings.
    with node.log.with_suffix(".ping").open("w") as output:
        return node.start("ping", "-n", "-i", _PING_INTERVAL, *options, address, stdout=output)


def _round_trips(node: Node, ping: subprocess.Popen[str]) -> list[float]:
    ping.wait(timeout=30)
    text = node.log.with_suffix(".ping").read_text()
    if not (times := [float(found) for found in re.findall(r"time=([\d.]+) ms", text)]):
        raise RunError(f"no ping was answered: {text}")
    return times
