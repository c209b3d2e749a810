"""Two nodes in virtual time beside two live ones: speed, UDP's rate, and the gap of a failover."""

import json
import logging
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from statistics import median

from faults import dropping
from rig import Rig, run_benchmark
from virtual_network import Network
from virtual_traffic import Stream

from mpathd.wire.constants import BEAT_INTERVAL

RUNS, SIZE, WARM_UP, SPAN = 7, 1400, 3.0, 2.0
NEAR, FAR = {"rate": "20Mbit", "delay": "10ms"}, {"rate": "20Mbit", "delay": "20ms"}
SEND = f"""
import socket, sys, time
udp, due = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
while True:
    time.sleep(max(due - time.monotonic(), 0))
    udp.sendto(bytes({SIZE - 28}), ("10.200.0.2", 9000))
    due += {8 * SIZE} / float(sys.argv[1])
"""
RECEIVE = f"""
import socket, time
udp, times = socket.socket(type=socket.SOCK_DGRAM), []
udp.bind(("", 9000))
while not times or times[-1] < times[0] + {WARM_UP + SPAN}:
    udp.recv(2000)
    times.append(time.monotonic())
print(times)
"""


def virtual(links, offered, cut_at, seed):
    """The times at which packets arrive, and how many times faster than real time that ran."""
    with tempfile.TemporaryDirectory() as folder, Network(Path(folder), seed) as net:
        near, *_ = [net.join("a", "b", link) for link in links]
        net.start()
        stream, began = Stream(net["a"], net["b"], offered, SIZE), time.monotonic()
        net.run(cut_at or WARM_UP)
        near.there.cut = cut_at is not None
        net.run(WARM_UP + SPAN + 0.1 - (cut_at or WARM_UP))
        return [at for at, _, _ in stream.arrivals], (WARM_UP + SPAN) / (time.monotonic() - began)


def live(links, offered, cut_at, seed):
    with Rig() as rig, ExitStack() as cuts:
        a, b, numbers = rig.node("a"), rig.node("b"), range(len(links))
        near, *_ = [
            rig.connect_emulated(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24", links[n], seed)
            for n in numbers
        ]
        for node, peer, own in (a, b, 1), (b, a, 2):
            tables = [{"peer": peer.name, "remote": f"10.0.{n}.{3 - own}"} for n in numbers]
            node.start_daemon(addresses=[f"10.200.0.{own}/32"], link=tables)
        a.wait_for_paths("b", len(links))
        receiver = b.start(sys.executable, "-Sc", RECEIVE)
        a.start(sys.executable, "-Sc", SEND, offered)
        if cut_at:
            time.sleep(cut_at - time.monotonic() % BEAT_INTERVAL)
            cuts.enter_context(dropping(b, near, 100))
        return json.loads(receiver.communicate(timeout=30)[0])


def rate(times):
    return sum(0 <= at - times[0] - WARM_UP < SPAN for at in times) * 8 * SIZE / SPAN / 1e6


def gap(times):
    return 1e3 * max(b - a for a, b in pairwise(times) if b > times[0] + WARM_UP)


def report(name, values):
    print(f"{name:38} median {median(values):7.2f} of", *(f"{x:.2f}" for x in values), flush=True)


def main():
    logging.disable()  # the virtual nodes would say that their links are down
    for name, measure, links, offered in (
        ("Mbit/s of 30 offered", rate, [NEAR], 30e6),
        ("gap in ms at 10 Mbit/s", gap, [NEAR, FAR], 10e6),
        ("gap in ms at 1 Mbit/s", gap, [NEAR, FAR], 1e6),
    ):
        # The gap depends on where a cut falls between two heartbeats.
        cuts = [
            WARM_UP + 0.3 + n / RUNS * BEAT_INTERVAL if links[1:] else None for n in range(RUNS)
        ]
        cases = [(links, offered, cut_at, seed) for seed, cut_at in enumerate(cuts)]
        times, speeds = zip(*(virtual(*case) for case in cases), strict=True)
        report(f"{name}, virtual", [measure(each) for each in times])
        report(f"{name}, live", [measure(live(*case)) for case in cases])
        report("  times faster than real time", speeds)


if __name__ == "__main__":
    run_benchmark(main)
