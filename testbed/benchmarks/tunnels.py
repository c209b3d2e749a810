"""One CUBIC stream over one unshaped veth hop: mpathd beside OpenVPN without cipher or auth."""

import argparse
import os
from statistics import median

from rig import Node, Rig, require, run_benchmark, wait_for

UNDERLAY = ("10.0.1.1", "10.0.1.2")
INSIDE = {"mpathd": ("10.200.0.1", "10.200.0.2"), "OpenVPN": ("10.201.0.1", "10.201.0.2")}


def start_tunnels(node: Node, peer: Node, end: int, offloads: bool) -> None:
    remote = UNDERLAY[1 - end]
    node.start_daemon(
        addresses=[f"{INSIDE['mpathd'][end]}/32"],
        link=[{"peer": peer.name, "remote": remote}],
        offloads=offloads,
    )
    node.start(
        *("openvpn", "--dev", "tun", "--remote", remote, "--cipher", "none", "--auth", "none"),
        *("--ifconfig", INSIDE["OpenVPN"][end], INSIDE["OpenVPN"][1 - end]),
        *("--log", node.log.with_suffix(".openvpn")),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=5, help="length of each run")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each tunnel")
    parser.add_argument("--no-offloads", action="store_true", help="set offloads = false")
    options = parser.parse_args()
    if min(options.seconds, options.repeats) < 1:
        parser.error("--seconds and --repeats start at 1")
    require("iperf3", "openvpn", "ping")
    rates: dict[str, list[float]] = {name: [] for name in INSIDE}
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        rig.connect(a, f"{UNDERLAY[0]}/24", b, f"{UNDERLAY[1]}/24")
        start_tunnels(a, b, 0, not options.no_offloads)
        start_tunnels(b, a, 1, not options.no_offloads)
        a.wait_for_paths("b")
        b.wait_for_paths("a")
        wait_for(lambda: a.ping(INSIDE["OpenVPN"][1]), "OpenVPN to connect")
        version = a.run("openvpn", "--version", check=False).stdout.split()[1]
        controller = a.call("status")["controller"]
        print(f"mpathd under {controller}, OpenVPN {version}, {len(os.sched_getaffinity(0))} CPUs")
        # Taking turns spreads a noisy host's bad moments over both tunnels.
        for _ in range(options.repeats):
            for name, (_, address) in INSIDE.items():
                rates[name].append(a.iperf(b, address, options.seconds))
    for name, runs in rates.items():
        each = ", ".join(f"{rate / 1e6:.0f}" for rate in runs)
        print(f"{name:8} median {median(runs) / 1e6:6.0f} Mbit/s  (runs: {each})")
    print(f"mpathd / OpenVPN: {median(rates['mpathd']) / median(rates['OpenVPN']):.2f}")


if __name__ == "__main__":
    run_benchmark(main)
