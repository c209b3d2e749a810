"""The rate that an overloaded, shaped link sends, as the kernel counts it on the underlay."""

import argparse
import json
import sys
import time
from pathlib import Path
from statistics import linear_regression

from rig import Node, Rig, require, run_benchmark

from mpathd.config.errors import RunError

FLOOD = (sys.executable, "-S", Path(__file__).with_name("flood.py"))
UNDERLAY = ("10.0.1.1", "10.0.1.2")
INSIDE = ("10.200.0.1", "10.200.0.2")
ETHERNET_HEADER = 14
OVERLOAD = 1.3
SETTLE = 1.0
TOLERANCE = 0.02


def sample(node: Node, device: str) -> tuple[float, int]:
    """The time, and the bits of outer IP packets sent by then.

    A qdisc counts the headers of every packet in a GSO batch. The device counts them once.
    """
    (counts,) = json.loads(node.run("tc", "-s", "-j", "qdisc", "show", "dev", device).stdout)
    return time.monotonic(), 8 * (counts["bytes"] - ETHERNET_HEADER * counts["packets"])


def measure(capacity: float, seconds: float) -> float:
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        device = rig.connect(a, f"{UNDERLAY[0]}/24", b, f"{UNDERLAY[1]}/24")
        a.run("tc", "qdisc", "add", "dev", device, "root", "pfifo")
        for end, (node, peer) in enumerate([(a, b), (b, a)]):
            link = {"peer": peer.name, "remote": UNDERLAY[1 - end]}
            node.start_daemon(
                addresses=[f"{INSIDE[end]}/32"],
                link=[link | {"capacity": f"{capacity / 1e6:f}Mbit"}],
                controller="shortest",
            )
        a.wait_for_paths("b")
        b.wait_for_paths("a")
        sink = b.start(*FLOOD, "receive", INSIDE[1])
        assert sink.stdout is not None
        sink.stdout.readline()
        sender = a.start(*FLOOD, "send", INSIDE[1], "--seconds=inf", "--rate", OVERLOAD * capacity)
        time.sleep(SETTLE)
        samples = [sample(a, device)]
        while samples[-1][0] - samples[0][0] < seconds:
            time.sleep(seconds / 20)
            samples.append(sample(a, device))
        if sender.poll() is not None:
            raise RunError(f"the sender ended: {sender.communicate()[1]}")
    # A slope through all the samples depends little on when each was read.
    return linear_regression([at for at, _ in samples], [bits for _, bits in samples]).slope


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[1, 10, 100, 1000], help="Mbit/s")
    parser.add_argument("--seconds", type=float, default=3.0, help="length of each measurement")
    options = parser.parse_args()
    if not all(0.1 <= value <= 1e5 for value in (options.seconds, *options.rates)):
        parser.error("--rates and --seconds go from 0.1 to 100000")
    require("tc")
    print(f"Capacity, Mbit/s  Sent, Mbit/s    Error  (target: within {TOLERANCE:.0%})")
    good = True
    for rate in options.rates:
        sent = measure(rate * 1e6, options.seconds) / 1e6
        error = sent / rate - 1
        met = abs(error) <= TOLERANCE
        print(f"{rate:16g}{sent:14.3f}{error:+9.2%}  {'met' if met else 'MISSED'}", flush=True)
        good &= met
    if not good:
        sys.exit(1)


if __name__ == "__main__":
    run_benchmark(main)
