"""Four daemons under traffic, flapping links, queries and reloads: do memory and descriptors grow?

The first quarter of the run is warm-up. Of the rest, the last third's median is compared with the
first third's.
"""

import argparse
import itertools
import json
import os
import statistics
import sys
import time
import tomllib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import tomli_w
from rig import MPATHD, Node, Rig, run_benchmark
from verdicts import Verdicts

from mpathd.config.errors import RunError

EGRESS = "10.200.0.4"
TRAFFIC = (sys.executable, Path(__file__).with_name("soak_traffic.py"))
QUERIES = ("status", "links", "flows", "paths", "routes")
ROUND = 6  # seconds, of which one link is down for the first two
WARM_UP = 0.25
MOST_GROWTH = 1e6  # bytes
LEAST_ANSWERED = 0.9

_SCRAPE = """
import socket
with socket.create_connection(("127.0.0.1", 9745), 10) as connection:
    connection.sendall(b"GET /metrics HTTP/1.1\\r\\nHost: 127.0.0.1\\r\\n\\r\\n")
    print(connection.makefile().read())
"""


class Sample(NamedTuple):
    resident: int
    descriptors: int


def sample(node: Node) -> Sample:
    if node.daemon is None or node.daemon.poll() is not None:
        raise RunError(f"the daemon of {node.name} ended: {node.log.read_text()}")
    process = Path(f"/proc/{node.daemon.pid}")
    pages = int((process / "statm").read_text().split()[1])
    return Sample(pages * os.sysconf("SC_PAGE_SIZE"), len(os.listdir(process / "fd")))


def reload(node: Node) -> None:
    """Add a class for UDP, or take it away again, so that flows come and go."""
    settings = tomllib.loads(node.config.read_text())
    if not settings.pop("class", None):
        settings["class"] = [{"name": "datagrams", "protocol": "udp"}]
    node.config.write_text(tomli_w.dumps(settings))
    node.call("reload")


def scrape(node: Node) -> None:
    if "mpathd_" not in (page := node.run(sys.executable, "-Sc", _SCRAPE).stdout):
        raise RunError(f"{node.name} served no metrics: {page[:200]!r}")


def churn(nodes: dict[str, Node], second: int, done: Counter[str]) -> None:
    """One second's disturbances. Links and nodes take turns."""
    turn, moment = divmod(second, ROUND)
    everyone = list(nodes.values())
    # Rig.diamond numbers its links a-b, a-c, b-d, c-d.
    owner, device = nodes["aabc"[turn % 4]], f"veth{turn % 4 + 1}"
    if moment in (0, 2):
        owner.run("ip", "link", "set", device, "up" if moment else "down")
    elif moment == 1:
        done["flaps noticed"] += any(x["state"] == "down" for x in owner.call("links")["links"])
    elif moment == 3:
        node = everyone[turn % len(everyone)]
        node.run(*MPATHD, QUERIES[turn % len(QUERIES)], "--socket", node.socket)
        done["CLI commands"] += 1
    for node in everyone:
        if moment == 4:
            reload(node)
            done["reloads"] += 1
        elif moment == 5:
            scrape(node)
            done["scrapes"] += 1
        for query in "status", "links", "flows", "routes":
            node.call(query)
            done["socket queries"] += 1


def judge_flatness(name: str, samples: list[Sample], verdicts: Verdicts) -> None:
    warm = samples[round(WARM_UP * len(samples)) :]
    early, late = (
        Sample(*map(statistics.median_low, zip(*part, strict=True)))
        for part in (warm[: len(warm) // 3], warm[-(len(warm) // 3) :])
    )
    verdicts.judge(
        f"{name}: {early.resident / 1e6:.2f} to {late.resident / 1e6:.2f} MB resident,"
        f" {early.descriptors} to {late.descriptors} descriptors",
        f"at most {MOST_GROWTH / 1e6:g} MB more, and no descriptor",
        late.resident - early.resident <= MOST_GROWTH and late.descriptors <= early.descriptors,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="length of the run")
    seconds = parser.parse_args().seconds
    if seconds < 4 * ROUND:
        parser.error(f"--seconds starts at {4 * ROUND}, in which every link flaps once")
    verdicts, done = Verdicts(), Counter[str]()
    with Rig() as rig:
        nodes, files = rig.diamond()
        for name, node in nodes.items():
            node.start_daemon(**files[name])
        nodes["a"].wait_for_paths("d", 2)
        nodes["d"].wait_for_paths("a", 2)
        server = nodes["d"].start(*TRAFFIC, "serve", EGRESS)
        assert server.stdout is not None
        if not server.stdout.readline():
            raise RunError(f"the echo server did not start: {server.communicate()[1]}")
        sender = nodes["a"].start(*TRAFFIC, "send", EGRESS, seconds)
        samples: dict[str, list[Sample]] = {name: [] for name in nodes}
        start = time.monotonic()
        for second in itertools.takewhile(lambda _: sender.poll() is None, range(seconds)):
            for name, node in nodes.items():
                samples[name].append(sample(node))
            churn(nodes, second, done)
            if second % 60 == 59:
                sizes = (f"{name} {s[-1].resident / 1e6:.2f}" for name, s in samples.items())
                print(f"{second + 1} s, MB resident: {', '.join(sizes)}", flush=True)
            time.sleep(max(0.0, start + second + 1 - time.monotonic()))
        counts, errors = sender.communicate()
        if sender.returncode:
            raise RunError(f"the traffic stopped: {errors}")
        tracebacks = sum(node.log.read_text().count("Traceback") for node in nodes.values())
    print(f"{seconds} s, {WARM_UP * seconds:g} s of them warm-up:", end=" ")
    print(", ".join(f"{count} {what}" for what, count in done.items()))
    for kind, (answered, tried) in json.loads(counts).items():
        met = answered >= LEAST_ANSWERED * tried
        verdicts.judge(f"{answered} of {tried} {kind} echoed", f"{LEAST_ANSWERED:.0%}", met)
    verdicts.judge(f"{tracebacks} tracebacks in the logs", "none", not tracebacks)
    for name in nodes:
        judge_flatness(name, samples[name], verdicts)
    verdicts.finish()


if __name__ == "__main__":
    run_benchmark(main)
