"""What one daemon costs: at start-up, idle with four links, and as the ingress of many flows."""

import argparse
import sys
import time
from pathlib import Path
from typing import NamedTuple

from rig import Node, Rig, run_benchmark, stop, wait_for

from mpathd.config.errors import RunError

IDLE_SHARE = 0.01
IDLE_BYTES = 80e6
PYTHON_SHARE = 0.25
FLOWS = 20, 200
FIRST_PORT = 10_000
EGRESS = "10.200.0.2"
LINKS = 4

# Each flow gets 25 packets a second. Their ports are closed, so the egress's kernel discards them.
_OFFER = """
import socket, sys, time
sender = socket.socket(type=socket.SOCK_DGRAM)
while True:
    for port in range(int(sys.argv[2]), int(sys.argv[3])):
        sender.sendto(bytes(1200), (sys.argv[1], port))
    time.sleep(0.04)
"""


class Shares(NamedTuple):
    """Of one core."""

    python: float
    total: float


def cpu_shares(pid: int, seconds: float) -> Shares:
    def read() -> Shares:
        # The scheduler counts nanoseconds, where /proc/PID/stat only samples on the tick.
        times = [
            ((task / "comm").read_text(), int((task / "schedstat").read_text().split()[0]) / 1e9)
            for task in Path(f"/proc/{pid}/task").iterdir()
        ]
        python = sum(spent for name, spent in times if name.strip() != "mpathd-engine")
        return Shares(python, sum(spent for _, spent in times))

    start, before = time.monotonic(), read()
    time.sleep(seconds)
    after, elapsed = read(), time.monotonic() - start
    return Shares(*((new - old) / elapsed for new, old in zip(after, before, strict=True)))


def resident_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(status.partition("VmRSS:")[2].split()[0])


def start(rig: Rig) -> Node:
    """Two nodes and four parallel links. Returns the one that starts last."""
    a, b = rig.node("a"), rig.node("b")
    for n in range(LINKS):
        rig.connect(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24")

    def links(peer: str, here: int, there: int) -> list[dict[str, str]]:
        ends = [{"local": f"10.0.{n}.{here}", "remote": f"10.0.{n}.{there}"} for n in range(LINKS)]
        return [{"peer": peer, "capacity": "100Mbit", **pair} for pair in ends]

    classes = [
        {"name": f"f{n}", "protocol": "udp", "port": FIRST_PORT + n} for n in range(max(FLOWS))
    ]
    b.start_daemon(addresses=[f"{EGRESS}/32"], link=links("a", 2, 1))
    b.wait_for_daemon()
    began = time.monotonic()
    # A class that names no egress opens no flow until a packet matches it.
    a.start_daemon(addresses=["10.200.0.1/32"], link=links("b", 1, 2), **{"class": classes})
    a.wait_for_daemon()
    answered = time.monotonic() - began
    a.wait_for_paths("b")
    print(
        f"start-up: answers after {answered:.2f} s, routes after {time.monotonic() - began:.2f} s"
    )
    wait_for(lambda: a.call("status")["links_up"] == LINKS, "all links")
    return a


def measure_ingress(node: Node, pid: int, flows: int, seconds: float) -> Shares:
    def active() -> int:
        return sum(flow["demand_bps"] > 0 for flow in node.call("flows")["flows"])

    ports = FIRST_PORT, FIRST_PORT + flows
    sender = node.start(sys.executable, "-Sc", _OFFER, EGRESS, *ports)
    wait_for(lambda: active() >= flows, f"{flows} active flows")
    time.sleep(1.5)
    shares = cpu_shares(pid, seconds)
    if (count := active()) < flows:
        raise RunError(f"only {count} of {flows} flows stayed active")
    stop(sender)
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="length of each measurement")
    seconds = parser.parse_args().seconds
    if not 1 <= seconds <= 3600:
        parser.error("--seconds is from 1 to 3600")
    with Rig() as rig:
        node = start(rig)
        pid = node.call("status")["pid"]
        time.sleep(2)
        idle, memory = cpu_shares(pid, seconds).total, resident_bytes(pid)
        print(f"idle, {LINKS} links: {idle:.2%} of a core (target: under {IDLE_SHARE:.0%})")
        print(f"idle, resident: {memory / 1e6:.0f} MB (target: under {IDLE_BYTES / 1e6:.0f})")
        met = idle < IDLE_SHARE and memory < IDLE_BYTES
        cases = [(flows, "100Mbit") for flows in FLOWS] + [(max(FLOWS), "10Mbit")]
        for flows, capacity in cases:
            names = [link["name"] for link in node.call("links")["links"]]
            node.call("set", settings={f"link.{name}.capacity": capacity for name in names})
            shares = measure_ingress(node, pid, flows, seconds)
            print(
                f"{flows} active flows, links of {capacity}: Python {shares.python:.1%} of a core "
                f"(target: under {PYTHON_SHARE:.0%}), with the engine {shares.total:.1%}"
            )
            met &= shares.python < PYTHON_SHARE
    if not met:
        raise RunError("a target was missed")


if __name__ == "__main__":
    run_benchmark(main)
