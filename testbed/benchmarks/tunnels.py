"""mpathd, clear and encrypted, beside OpenVPN, wireguard-go and the kernel, on unshaped veths."""

import argparse
import json
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from peers import CLEAR, ENCRYPTED, KERNEL, OPENVPN, WIREGUARD, Carrier, Chain
from rig import Rig, require, run_benchmark

from mpathd.config.errors import RunError

Figures = dict[str, float]
Runs = dict[str, dict[str, list[float]]]

FLOOD = (sys.executable, "-S", Path(__file__).with_name("flood.py"))
PING_INTERVAL = 0.05
SMALL_PAYLOAD = 64 - 28

RTT = "Idle round trip, us"
TCP = "TCP over 1 hop, Mbit/s"
DELIVERED = "64-byte packets delivered, k/s"
OFFERED = "64-byte packets offered, k/s"
CARRIERS = {
    "mpathd": CLEAR,
    "encrypted": ENCRYPTED,
    "openvpn": OPENVPN,
    "wireguard-go": WIREGUARD,
    "kernel": KERNEL,
}


class Target(NamedTuple):
    """A bound on one carrier's figure, as a multiple of another's in the same run."""

    row: str
    ours: str
    theirs: str
    ratio: float
    at_most: bool = False


TARGETS = [
    Target(TCP, CLEAR, OPENVPN, 6.0),
    Target(DELIVERED, CLEAR, OPENVPN, 1.2),
    Target(RTT, CLEAR, OPENVPN, 1.0, at_most=True),
    Target(TCP, ENCRYPTED, WIREGUARD, 1.5),
    Target(DELIVERED, ENCRYPTED, WIREGUARD, 1.0),
]


def round_trip(chain: Chain, carrier: Carrier, seconds: int) -> Figures:
    count = round(seconds / PING_INTERVAL)
    command = ("ping", "-n", "-c", count, "-i", PING_INTERVAL, carrier.address(1))
    output = chain.nodes[0].run(*command, timeout=2 * seconds + 20).stdout
    return {RTT: median(float(time) * 1e3 for time in re.findall(r"time=([\d.]+)", output))}


def stream(hops: int, chain: Chain, carrier: Carrier, seconds: int) -> Figures:
    before = carrier.cpu_seconds()
    rate = chain.nodes[0].iperf(chain.nodes[hops], carrier.address(hops), seconds)
    if not rate:
        raise RunError(f"{carrier.name} delivered nothing")
    over = "1 hop" if hops == 1 else f"{hops} hops"
    figures = {f"TCP over {over}, Mbit/s": rate / 1e6}
    if carrier.processes:
        spent = carrier.cpu_seconds() - before
        figures[f"CPU over {over}, ms per Gbit"] = spent * 1e3 / (rate * seconds / 1e9)
    return figures


def small_packets(chain: Chain, carrier: Carrier, seconds: int) -> Figures:
    source, address = chain.nodes[0], carrier.address(1)
    device = json.loads(source.run("ip", "-j", "route", "get", address).stdout)[0]["dev"]
    usual = json.loads(source.run("ip", "-j", "-d", "link", "show", device).stdout)[0]
    # The kernel then cuts up the sender's batches, and every carrier is given single packets.
    source.run("ip", "link", "set", device, "gso_max_segs", 1)
    sink = chain.nodes[1].start(*FLOOD, "receive", address)
    assert sink.stdout is not None
    if not sink.stdout.readline():
        raise RunError(f"cannot count packets: {sink.communicate()[1]}")
    send = (*FLOOD, "send", address, "--seconds", seconds, "--size", SMALL_PAYLOAD)
    sent = int(source.run(*send, timeout=seconds + 20).stdout)
    sink.terminate()
    arrived = int(sink.communicate()[0])
    source.run("ip", "link", "set", device, "gso_max_segs", usual["gso_max_segs"])
    return {DELIVERED: arrived / seconds / 1e3, OFFERED: sent / seconds / 1e3}


# Each with its usual length in seconds. The round trip comes first, while all is still idle.
MEASURES: dict[str, tuple[Callable[[Chain, Carrier, int], Figures], int]] = {
    "rtt": (round_trip, 2),
    "tcp1": (partial(stream, 1), 3),
    "tcp3": (partial(stream, 3), 3),
    "packets": (small_packets, 2),
}


def report(runs: Runs, names: list[str]) -> bool:
    """Print the medians and the targets; return whether every target was met."""
    rows = {row: {name: median(each) for name, each in runs[row].items()} for row in runs}
    if RTT in rows and KERNEL in names:
        floor = rows[RTT][KERNEL]
        added = {name: time - floor for name, time in rows[RTT].items() if name != KERNEL}
        rows = {RTT: rows[RTT], "Added to the kernel's, us": added} | rows
    print(f"\n{'Median':32}" + "".join(f"{name:>19}" for name in names))
    for row, figures in rows.items():
        cells = (f"{figures[name]:,.0f}" if name in figures else "-" for name in names)
        print(f"{row:32}" + "".join(f"{cell:>19}" for cell in cells))
    print()
    if DELIVERED in rows:
        for name in names:
            if rows[DELIVERED][name] > 0.95 * rows[OFFERED][name]:
                print(f"{name} delivered over 95% of the packets offered: its limit may be higher.")
    verdicts = [judge(target, rows.get(target.row, {})) for target in TARGETS]
    return all(verdicts)


def judge(target: Target, figures: Figures) -> bool:
    """Print the verdict on a target, unless this run did not measure it."""
    if not {target.ours, target.theirs} <= figures.keys():
        return True
    theirs = figures[target.theirs]
    if not theirs:
        raise RunError(f"{target.theirs} delivered nothing")
    ratio = figures[target.ours] / theirs
    met = ratio <= target.ratio if target.at_most else ratio >= target.ratio
    print(
        f"{target.ours}: {target.row.partition(',')[0]}: {ratio:.2f} times {target.theirs} "
        f"(target: at {'most' if target.at_most else 'least'} {target.ratio:g}) "
        + ("met" if met else "MISSED")
    )
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--carriers", nargs="+", choices=CARRIERS, default=list(CARRIERS))
    parser.add_argument("--seconds", type=int, help="length of each run (default: 2 or 3)")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each measure and tunnel")
    parser.add_argument("--no-offloads", action="store_true", help="set offloads = false")
    options = parser.parse_args()
    if options.repeats < 1 or (options.seconds is not None and options.seconds < 1):
        parser.error("--seconds and --repeats start at 1")
    require("iperf3", "ping", "ss")
    runs: Runs = defaultdict(lambda: defaultdict(list))
    with Rig() as rig:
        hops = 3 if "tcp3" in options.measures else 1
        names = [CARRIERS[key] for key in options.carriers]
        chain = Chain(rig, hops, not options.no_offloads, names)
        print(f"On {len(os.sched_getaffinity(0))} CPUs:")
        for carrier in chain.carriers:
            print(f"  {carrier.name}: {carrier.description}")
        for key, (measure, seconds) in MEASURES.items():
            if key not in options.measures:
                continue
            known = len(runs)
            # Taking turns spreads a noisy host's bad moments over all of them.
            for carrier in chain.carriers * options.repeats:
                for row, figure in measure(chain, carrier, options.seconds or seconds).items():
                    runs[row][carrier.name].append(figure)
            row = list(runs)[known]
            each = (f"{n} {' '.join(f'{x:.0f}' for x in xs)}" for n, xs in runs[row].items())
            print(f"{row}: {'; '.join(each)}", flush=True)
    if not report(runs, [carrier.name for carrier in chain.carriers]):
        sys.exit(1)


if __name__ == "__main__":
    run_benchmark(main)
