"""Routing in memory and in virtual time, at one size and at ten times that.

Each network is a ring with half as many random chords as nodes, and 1 ms on every link.
"""

import argparse
import random
import statistics
import time
from collections.abc import Callable
from typing import Protocol

import networkx as nx
from mesh_network import Network, ring
from rig import run_benchmark
from verdicts import Verdicts

from mpathd.config.errors import RunError
from mpathd.routing.paths import Graph
from mpathd.routing.vector.router import MAX_DESTINATIONS, Gains
from mpathd.sim.vector_network import VectorNetwork

STEP = 0.001  # of virtual time, and every link's delay
PATIENCE = 10.0
AFTERMATH = 1.0  # long enough for the last acknowledgement
FAILURES = 5
SEARCHES = 100
PATHS = 3

Pairs = list[tuple[str, str]]


class Converging(Protocol):
    now: float

    def run(self, duration: float) -> object: ...

    def agreed(self) -> bool: ...


class Lockstep(VectorNetwork[str]):
    """Distance-vector routers in lockstep, at zero prices. A link's tag is its index."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(dict.fromkeys(node for node, _ in pairs), Gains(0.25, 15, 0.02))
        self._links = pairs
        self._due: dict[str, float] = {}
        for tag in range(len(pairs)):
            self.cut(tag, False)

    def cut(self, tag: int, cut: bool = True) -> None:
        """Both ends notice at once. Call it only while nothing is in flight."""
        for node in self._links[tag]:
            self.set_link(node, tag, not cut)
            self._due[node] = self.now

    def run(self, duration: float) -> None:
        for _ in range(round(duration / STEP)):
            self.run_until(self.now + STEP)
            for node in self.routers:
                if self._due[node] <= self.now:
                    self.serve(node)

    def set_timer(self, node: str, due: float) -> None:
        self._due[node] = due

    def transmit(self, node: str, tag: int, text: str) -> None:
        peer = self._peer(node, tag)
        self.schedule(self.now + STEP, self._arrive, peer, tag, text)

    def _arrive(self, node: str, tag: int, text: str) -> None:
        """A node answers once for all that arrived in a step."""
        self.receive(node, tag, text)
        self._due[node] = self.now

    def agreed(self) -> bool:
        """Whether every node has a next hop to every other, and no hops form a loop."""
        if not self.idle:
            return False
        for target in self.routers:
            hops = nx.DiGraph(
                (node, self._peer(node, hop.tag))
                for node, router in self.routers.items()
                for hop in router.next_hops(target)
                if hop.share
            )
            routed = sum(degree > 0 for _, degree in hops.out_degree)
            if routed < len(self.routers) - 1 or not nx.is_directed_acyclic_graph(hops):
                return False
        return True

    def _peer(self, node: str, tag: int) -> str:
        one, other = self._links[tag]
        return other if node == one else one


def converge(network: Converging) -> tuple[float, float]:
    """The virtual time until all routes are right, and the CPU time of all nodes together."""
    start, spent = network.now, 0.0
    while network.now - start < PATIENCE:
        spent += cpu_time(network.run, STEP)
        if network.agreed():
            return network.now - start, spent
    raise RunError(f"routing did not converge in {PATIENCE:g} s of virtual time")


def cpu_time(action: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    action(*arguments)
    return time.process_time() - start


def cold_start(name: str, network: Network | Lockstep, size: int, links: int) -> None:
    took, spent = converge(network)
    network.run(AFTERMATH)
    print(
        f"{name}, {size} nodes, {links} links\n  cold start: converged in {took * 1e3:.0f} ms,"
        f" {network.sent / links:.0f} messages a link, {spent / size * 1e3:.1f} ms of CPU a node",
        flush=True,
    )


def fail(network: Network | Lockstep, links: list[int]) -> float:
    """Cut and repair each link in turn. Returns the mean number of messages that a cut caused."""
    counts, times = [], []
    for link in links:
        before = network.sent
        network.cut(link)
        times.append(converge(network)[0])
        network.run(AFTERMATH)
        counts.append(network.sent - before)
        network.cut(link, False)
        network.run(AFTERMATH)
        converge(network)
    messages = statistics.mean(counts)
    print(f"  one failure: converged in {statistics.mean(times) * 1e3:.0f} ms,", end=" ")
    print(f"{messages:.0f} messages", flush=True)
    return messages


def time_paths(network: Network) -> None:
    chooser, names = random.Random(1), list(network.meshes)
    rebuilding = statistics.median(cpu_time(network.meshes[n].graph) for n in names[1:10])
    graph: Graph = network.meshes[names[0]].graph()
    ends = [chooser.sample(names, 2) for _ in range(SEARCHES)]
    searching = statistics.mean(cpu_time(graph.best_paths, *pair, PATHS) for pair in ends)
    print(
        f"  CPU: {rebuilding * 1e3:.1f} ms to rebuild the graph,"
        f" {searching * 1e3:.2f} ms for {PATHS} paths to one node",
        flush=True,
    )


def chords(size: int) -> list[int]:
    """The links to cut. They leave the ring whole, so every node stays reachable."""
    return list(range(size, size + FAILURES))


def link_state(size: int) -> tuple[int, float]:
    """The number of links, and the messages that one failure causes."""
    pairs = ring(size, size // 2)
    network = Network(pairs)
    cold_start("link state", network, size, len(pairs))
    messages = fail(network, chords(size))
    time_paths(network)
    return len(pairs), messages


def distance_vector(size: int) -> None:
    pairs = ring(size, size // 2)
    network = Lockstep(pairs)
    cold_start("distance vector", network, size, len(pairs))
    fail(network, chords(size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000, help="the larger link-state network")
    parser.add_argument("--vector-nodes", type=int, default=100, help="the larger vector network")
    options = parser.parse_args()
    if not (100 <= options.nodes <= 4096 and 100 <= options.vector_nodes <= MAX_DESTINATIONS):
        parser.error(
            f"--nodes runs from 100 to 4096, --vector-nodes from 100 to {MAX_DESTINATIONS}"
        )
    for size in options.vector_nodes // 10, options.vector_nodes:
        distance_vector(size)
    few_links, few = link_state(options.nodes // 10)
    many_links, many = link_state(options.nodes)
    verdicts = Verdicts()
    verdicts.judge(
        f"link state: one failure causes {many / few:.2f} times the messages,"
        f" {many / many_links:.2f} a link against {few / few_links:.2f}",
        f"at most {many_links / few_links:.2f} times, as the links",
        many / many_links <= few / few_links,
    )
    verdicts.finish()


if __name__ == "__main__":
    run_benchmark(main)
