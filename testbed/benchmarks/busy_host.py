"""Whether sound links stay up, and keep their rates, beside processes that fill every core."""

import argparse
import sys
import time

from rig import Rig, require, run_benchmark

from mpathd.config.errors import RunError

RATES = 20e6, 10e6
LOOPS = 2
TRANSFER, REST = 20, 10  # seconds, in turn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    require("iperf3", "tc")
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        for n, rate in enumerate(RATES):
            rig.connect(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24", rate)
        for node, peer, end in (a, b, 1), (b, a, 2):
            links = [{"peer": peer.name, "remote": f"10.0.{n}.{3 - end}"} for n in range(2)]
            node.start_daemon(addresses=[f"10.200.0.{end}/32"], link=links)
        a.wait_for_paths("b", len(RATES))
        b.wait_for_paths("a", len(RATES))
        for _ in range(LOOPS):
            a.start(sys.executable, "-Sc", "while True: pass")
        rates: list[float] = []
        until = time.monotonic() + 60 * minutes
        while not rates or time.monotonic() < until:
            rates.append(a.iperf(b, "10.200.0.2", TRANSFER) / 1e6)
            time.sleep(REST)
        downs = sum(link["downs"] for node in (a, b) for link in node.call("links")["links"])
    print(
        f"{len(rates)} transfers got {min(rates):.1f} to {max(rates):.1f} of {sum(RATES) / 1e6:g} "
        f"Mbit/s, and links went down {downs} times (target: 0)"
    )
    if downs:
        raise RunError("a sound link went down")


if __name__ == "__main__":
    run_benchmark(main)
