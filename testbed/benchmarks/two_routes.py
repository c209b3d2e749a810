"""The daemons of configs/a.toml to d.toml: TCP over routes of 40 and 70 Mbit/s at once."""

import argparse
import hashlib
import os

from rig import Node, Rig, require, run_benchmark

from mpathd.config.errors import RunError

EGRESS = "10.200.0.4"
FILE_BYTES = 20_000_000


def sent_by_link(node: Node) -> dict[str, int]:
    return {link["name"]: link["tx_bytes"] for link in node.call("links")["links"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=10, help="length of each iperf3 run")
    parser.add_argument("--streams", type=int, default=8, help="parallel CUBIC streams")
    parser.add_argument("--controller", nargs="+", default=["shortest", "pool"])
    parser.add_argument("--tbf", action="store_true", help="limit the underlay's links as well")
    options = parser.parse_args()
    if min(options.seconds, options.streams) < 1:
        parser.error("--seconds and --streams start at 1")
    require("iperf3")
    with Rig() as rig:
        nodes, files = rig.diamond(limited=options.tbf)
        for name, node in nodes.items():
            node.start_daemon(**files[name])
        a, d = nodes["a"], nodes["d"]
        a.wait_for_paths("d", 2)
        d.wait_for_paths("a", 2)
        for controller in options.controller:
            for node in nodes.values():
                node.call("set", settings={"controller": controller})
            before = sent_by_link(a)
            rate = a.iperf(d, EGRESS, options.seconds, "-P", options.streams)
            sent = {link: count - before[link] for link, count in sent_by_link(a).items()}
            split = ", ".join(
                f"{n / sum(sent.values()):.0%} via {link}" for link, n in sent.items()
            )
            print(f"{controller}: iperf3 -P {options.streams}: {rate / 1e6:.1f} Mbit/s ({split})")
        data = os.urandom(FILE_BYTES)
        file = rig.folder / "file"
        file.write_bytes(data)
        expected, received = hashlib.sha256(data).hexdigest(), a.send_file(file, d, EGRESS, 120)
        if received != expected:
            raise RunError(f"the file changed on its way: sent {expected}, received {received}")
        print(f"a file of {FILE_BYTES / 1e6:.0f} MB kept its SHA-256, {received[:16]}...")


if __name__ == "__main__":
    run_benchmark(main)
