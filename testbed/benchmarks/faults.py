"""A network of three routes whose underlay can be broken, for failover.py and the live tests."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rig import Json, Node, Rig, Word, require, stop, wait_for

from mpathd.config.errors import RunError

ADDRESS = {name: f"10.200.0.{number}" for number, name in enumerate("abcdz", 1)}
MIDDLES = "bcd"
# Far enough apart that sparse traffic always prefers the route through b.
DELAY_MS = {"b": 1, "c": 5, "d": 8}
DATAGRAMS = Path(__file__).with_name("datagrams.py")

Hop = str  # one direction of a link: "ab" is from a to b


class Field:
    """a reaches z through each of b, c and d. `capacities` are those routes', in bit/s."""

    def __init__(self, rig: Rig, capacities: tuple[float, float, float]) -> None:
        require("nft", "ping", "iperf3")
        self.rig = rig
        self.nodes = {name: rig.node(name) for name in ADDRESS}
        self.a, self.z = self.nodes["a"], self.nodes["z"]
        self.interface: dict[Hop, str] = {}
        self.underlay: dict[Hop, str] = {}  # the sender's address
        self.links: dict[str, list[Json]] = {name: [] for name in ADDRESS}
        for middle, capacity in zip(MIDDLES, capacities, strict=True):
            for end in "az":
                self._join(end, middle, capacity)

    def _join(self, end: str, middle: str, capacity: float) -> None:
        stem = f"10.0.{len(self.underlay)}"
        name = self.rig.connect(self.nodes[end], f"{stem}.1/24", self.nodes[middle], f"{stem}.2/24")
        shape = {"capacity": f"{capacity / 1e6:g}Mbit", "delay": f"{DELAY_MS[middle]}ms"}
        for near, far, own, other in (end, middle, 1, 2), (middle, end, 2, 1):
            self.interface[near + far], self.underlay[near + far] = name, f"{stem}.{own}"
            self.links[near].append({"peer": far, "remote": f"{stem}.{other}", **shape})

    def start(self, names: str = "abcdz", **settings: object) -> None:
        for name in names:
            addresses = [f"{ADDRESS[name]}/32"]
            self.nodes[name].start_daemon(addresses=addresses, link=self.links[name], **settings)

    def kill(self, names: str = "abcdz") -> None:
        for name in names:
            if daemon := self.nodes[name].daemon:
                daemon.kill()
                daemon.wait()

    def wait_until_whole(self) -> None:
        self.a.wait_for_paths("z", len(MIDDLES))
        self.z.wait_for_paths("a", len(MIDDLES))

    def link(self, hop: Hop) -> Json:
        links: list[Json] = self.nodes[hop[0]].call("links")["links"]
        return next(link for link in links if link["peer"] == hop[1])

    @contextmanager
    def dropping(self, *hops: Hop, percent: int = 100) -> Iterator[None]:
        with ExitStack() as rules:
            for hop in hops:
                rules.enter_context(dropping(self.nodes[hop[1]], self.interface[hop], percent))
            yield

    @contextmanager
    def bulk(self, *options: Word) -> Iterator[None]:
        """Run iperf3 from a to z, one CUBIC stream by default. It must outlast the block."""
        server = self.z.start("iperf3", "--server", "--one-off", "-i0")
        wait_for(lambda: self.z.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
        client = self.a.start("iperf3", "-c", ADDRESS["z"], "-Ccubic", "-i0", "-t600", *options)
        try:
            yield
            if client.poll() is not None:
                raise RunError(f"iperf3 ended early: {client.communicate()[1]}")
        finally:
            for process in server, client:
                process.kill()
                process.wait()

    def datagrams(self, source: str, target: str, *options: Word) -> Json:
        """Run datagrams.py between two nodes, and return the receiver's report."""
        program = (sys.executable, "-S", DATAGRAMS)
        receiver = self.nodes[target].start(*program, "receive", ADDRESS[target])
        try:
            assert receiver.stdout is not None
            port = receiver.stdout.readline().strip()
            sender = self.nodes[source].run(*program, "send", ADDRESS[target], port, *options)
            receiver.terminate()
            report: Json = json.loads(receiver.communicate(timeout=10)[0])
        except BaseException:
            stop(receiver)
            raise
        return report | {"sent": int(sender.stdout)}


@contextmanager
def dropping(node: Node, interface: str, percent: int) -> Iterator[None]:
    """Drop datagrams as they arrive, so that the sender gets no error and keeps its carrier."""
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    table = f"inet drop_{interface}"
    node.run(
        "nft",
        f"add table {table}; add chain {table} in {{ type filter hook input priority 0; }};"
        f'add rule {table} in iifname "{interface}" meta l4proto udp {chance} drop',
    )
    try:
        yield
    finally:
        node.run("nft", f"delete table {table}")
