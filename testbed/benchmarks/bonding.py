"""TCP and ping over two unequal links: mpathd beside kernel MPTCP and ECMP, as a Markdown table."""

import argparse
import json
import math
import re
import signal
import statistics
import subprocess
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from rig import Json, Node, Rig, Word, require, run_benchmark, wait_for

from mpathd.config.errors import RunError

SENDER, RECEIVER = "10.200.0.1", "10.200.0.2"
PING_INTERVAL = 0.01
IDLE_PINGS = 50
DATAGRAM = 1300
CONGESTION = ("cubic", "bbr")


class Link(NamedTuple):
    """The same in both directions. tbf holds a link with no delay; mpathd emulates any other."""

    rate: float
    delay: float = 0.0
    loss: float = 0.0


class Case(NamedTuple):
    links: tuple[Link, ...]  # the best one first
    trials: tuple[tuple[str, int], ...]  # contender and TCP streams; 0 streams is a UDP flood


class Result(NamedTuple):
    rate: float
    idle: list[float]
    loaded: list[float]
    lost: int  # pings


UNEQUAL = Link(100e6, 0.005), Link(50e6, 0.020)
AGAINST_ONE = ("best-link", 1), ("pool", 1), ("pool", 16)
CASES = {
    "tbf": Case((Link(100e6), Link(50e6)), (("pool", 1), ("mptcp", 1), ("ecmp", 1))),
    "unequal": Case(UNEQUAL, (("pool", 1),)),
    "wide-near": Case((Link(100e6, 0.005), Link(20e6, 0.025)), AGAINST_ONE),
    "wide-far": Case((Link(100e6, 0.025), Link(20e6, 0.005)), AGAINST_ONE),
    "flood": Case(UNEQUAL, (("pool", 0),)),
    "lossy": Case((Link(50e6, 0.005, 0.01), Link(50e6, 0.050, 0.01)), AGAINST_ONE[:2]),
    "sticky": Case(UNEQUAL, (("sticky", 1), ("sticky", 16))),
}


def underlay(number: int, end: int) -> str:
    return f"10.0.{number + 1}.{end}"


def start_mpathd(a: Node, b: Node, links: Sequence[Link], sticky: bool = False) -> str:
    for node, peer, end, address in (a, b, 1, SENDER), (b, a, 2, RECEIVER):
        tables = []
        for n, link in enumerate(links):
            table: Json = {"local": underlay(n, end), "remote": underlay(n, 3 - end)}
            if link.delay:
                table["capacity"] = f"{link.rate / 1e6:g}Mbit"
                table |= {"delay": f"{link.delay * 1e3:g}ms", "loss": link.loss}
            tables.append({"peer": peer.name} | table)
        node.start_daemon(addresses=[f"{address}/32"], link=tables, sticky=sticky)
    a.wait_for_paths(b.name, len(links))
    b.wait_for_paths(a.name, len(links))
    return RECEIVER


def start_mptcp(a: Node, b: Node, links: Sequence[Link]) -> str:
    """The receiver announces its other addresses, and the sender opens a subflow to each."""
    for node in a, b:
        node.run("ip", "mptcp", "limits", "set", "subflows", 4, "add_addr_accepted", 4)
    for n in range(1, len(links)):
        b.run("ip", "mptcp", "endpoint", "add", underlay(n, 2), "signal")
    return underlay(0, 2)


def start_ecmp(a: Node, b: Node, links: Sequence[Link]) -> str:
    """Hash by ports, with the links' rates for weights."""
    for node, own, other, far in (a, SENDER, RECEIVER, 2), (b, RECEIVER, SENDER, 1):
        node.sysctl("ipv4/fib_multipath_hash_policy", 1)
        node.run("ip", "address", "add", f"{own}/32", "dev", "lo")
        hops: list[Word] = []
        for n, link in enumerate(links):
            hops += ["nexthop", "via", underlay(n, far), "weight", round(link.rate / 1e6)]
        node.run("ip", "route", "add", other, "src", own, *hops)
    return RECEIVER


# Each sets up both nodes, and returns the address to send to.
CONTENDERS: dict[str, Callable[[Node, Node, Sequence[Link]], str]] = {
    "pool": start_mpathd,
    "sticky": lambda a, b, links: start_mpathd(a, b, links, sticky=True),
    "best-link": lambda a, b, links: start_mpathd(a, b, links[:1]),
    "mptcp": start_mptcp,
    "ecmp": start_ecmp,
}


def start_ping(node: Node, address: str, *options: Word) -> subprocess.Popen[str]:
    # A pipe would fill during a long run, and stop the pings.
    with node.log.with_suffix(".ping").open("w") as output:
        return node.start("ping", "-n", "-i", PING_INTERVAL, *options, address, stdout=output)


def read_ping(node: Node, ping: subprocess.Popen[str]) -> tuple[list[float], int]:
    """The round trips, and how many pings before the last answered one had no answer."""
    ping.wait(timeout=30)
    text = node.log.with_suffix(".ping").read_text()
    found = re.findall(r"icmp_seq=(\d+) .*time=([\d.]+) ms", text)
    if not (times := {int(number): float(time) / 1e3 for number, time in found}):
        raise RunError(f"no ping was answered: {text}")
    return list(times.values()), max(times) - len(times)


def measure(case: Case, contender: str, streams: int, congestion: str, seconds: int) -> Result:
    """One trial on a network of its own, so that nothing has been learned beforehand."""
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        for n, link in enumerate(case.links):
            held = None if link.delay else link.rate
            rig.connect(a, f"{underlay(n, 1)}/24", b, f"{underlay(n, 2)}/24", held)
        address = CONTENDERS[contender](a, b, case.links)
        iperf = ("mptcpize", "run", "iperf3") if contender == "mptcp" else ("iperf3",)
        b.start(*iperf, "--server", "--one-off")
        wait_for(lambda: b.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
        idle, _ = read_ping(a, start_ping(a, address, "-c", IDLE_PINGS))

        load: tuple[Word, ...] = ("-C", congestion, "-P", streams)
        if not streams:
            load = ("-u", "-l", DATAGRAM, "-b", round(2 * sum(link.rate for link in case.links)))
        ping = start_ping(a, address)
        command = (*iperf, "--json", "-c", address, "-t", seconds, *load)
        report = json.loads(a.run(*command, timeout=seconds + 20).stdout)
        ping.send_signal(signal.SIGINT)
        if "error" in report:
            raise RunError(f"iperf3 over {contender}: {report['error']}")
        return Result(report["end"]["sum_received"]["bits_per_second"], idle, *read_ping(a, ping))


def percentile(values: Sequence[float], part: float) -> float:
    return sorted(values)[math.ceil(part * len(values)) - 1]


def rows(name: str, options: argparse.Namespace) -> Iterator[Sequence[str]]:
    case = CASES[name]
    for contender, streams in case.trials:
        if contender not in options.contender:
            continue
        for congestion in options.congestion if streams else [""]:
            result = measure(case, contender, streams, congestion, options.seconds)
            idle = statistics.median(result.idle)
            yield (
                name,
                contender,
                f"{streams} {congestion.upper()}" if streams else "UDP",
                f"{result.rate / 1e6:.1f}",
                f"{result.rate / sum(link.rate for link in case.links):.0%}",
                f"{idle * 1e3:.1f}",
                *(f"{(percentile(result.loaded, p) - idle) * 1e3:+.1f}" for p in (0.5, 0.99)),
                f"{result.lost} of {result.lost + len(result.loaded)}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--seconds", type=int, default=10, help="length of each iperf3 run")
    parser.add_argument("--congestion", nargs="+", choices=CONGESTION, default=CONGESTION)
    parser.add_argument("--contender", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()
    names = options.case or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if not 1 <= options.seconds <= 600:
        parser.error("--seconds goes from 1 to 600")
    chosen = {who for name in names for who, _ in CASES[name].trials} & set(options.contender)
    if not chosen:
        parser.error("none of these contenders runs in these cases")
    require("iperf3", "ping", "tc", *(["mptcpize"] if "mptcp" in chosen else []))

    print(
        "| Case | Contender | Streams | Mbit/s | Of the sum | Idle ping, ms "
        "| Median gain, ms | p99 gain, ms | Pings lost |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        for row in rows(name, options):
            print(f"| {' | '.join(row)} |", flush=True)
    print(
        f"\nRates are the receiver's over all {options.seconds} s, with no warm-up left out. "
        "Gains are over the median idle ping.\nMPTCP and ECMP run in `tbf` alone: in the other "
        "cases delay and loss are mpathd's emulation, which the kernel's traffic does not pass."
    )


if __name__ == "__main__":
    run_benchmark(main)
