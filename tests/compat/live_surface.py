"""The facts that only a running daemon shows. See surface.py."""

import json
import shutil
import sys
from contextlib import contextmanager

from prometheus_client.parser import text_string_to_metric_families
from rig import MPATHD, Rig, wait_for
from surface import RELEASE, keys

from mpathd.daemon.client import Client

QUERIES = "status", "links", "flows", "paths", "routes"
# The values of these labels come from mpathd, and those of the others from the user.
FIXED_LABELS = "reason", "event", "offload"
SCRAPE = """
import http.client
connection = http.client.HTTPConnection("127.0.0.1", 9746)
connection.request("GET", "/metrics")
print(connection.getresponse().read().decode())
"""


@contextmanager
def pair():
    """Node a runs the release's node file as it is, and pings its neighbour b."""
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        for name in "key.txt", "my_law.py":
            shutil.copy(RELEASE / name, rig.folder)
        (rig.folder / "key.txt").chmod(0o600)
        shutil.copy(RELEASE / "node.toml", a.config)
        for n in 1, 2:
            rig.connect(a, f"10.0.{n}.1/24", b, f"10.0.{n}.2/24")
        with a.log.open("a") as log:
            a.daemon = a.start(*MPATHD, "run", "-c", a.config, stdout=log, stderr=log)
        b.start_daemon(
            key_file="key.txt",
            addresses=["10.200.0.2/32"],
            controller="my_law.py",
            link=[{"peer": "a", "remote": f"10.0.{n}.1", "port": 4750} for n in (1, 2)],
        )
        a.wait_for_paths("b", 2)
        b.wait_for_paths("a", 2)
        wait_for(lambda: a.ping("10.200.0.2"), "an echo from b")
        a.start("ping", "-q", "-i", "0.02", "10.200.0.2")
        yield a, b


def replies(node):
    """The keys of the control socket's queries, and the metrics."""
    with Client(node.socket) as client:
        found = {name: keys(client.call(name)) for name in (*QUERIES, "sample", "readings")}
    metrics = found["metrics"] = set()
    for family in text_string_to_metric_families(node.run(sys.executable, "-Sc", SCRAPE).stdout):
        metrics.add(f"{family.name} is a {family.type}")
        for sample in family.samples:
            for label, value in sample.labels.items():
                fixed = f"={value}" if label in FIXED_LABELS else ""
                metrics.add(f"{sample.name}{{{label}{fixed}}}")
    return found


def printed(node):
    """The keys that `--json` prints, and those of the requests that change something."""
    found = {}
    for words in (
        *([name] for name in (*QUERIES, "top", "doctor", "reload")),
        ["set", "pool.headroom=0.02"],
    ):
        # `doctor` exits with 1 on a host that it finds fault with.
        done = node.run(*MPATHD, *words, "--json", "-c", node.config, check=words != ["doctor"])
        found[f"{words[0]} --json"] = keys(json.loads(done.stdout))
    found["set"] = keys(node.call("set", settings={"pool.headroom": "0.03"}))
    found["reload"] = keys(node.call("reload"))
    return found


def route_by_node(*nodes):
    """Switch to a law of the other mode, whose replies have further keys."""
    for node in nodes:
        node.call("set", settings={"controller": "node-gradient"})
    wait_for(lambda: nodes[0].call("status")["destinations"], "a route by destination")
