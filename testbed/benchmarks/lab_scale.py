"""How much of the host the Abilene labs take, and whether labs of 5 and 50 nodes come up whole."""

import argparse
import multiprocessing
import select
import socket
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import permutations

from rig import run_benchmark

from mpathd import run_lab
from mpathd.config.errors import RunError
from mpathd.config.scenario import Scenario, load_scenario
from mpathd.experiment.result import BUSY_LIMIT
from mpathd.lab.network import Network

LOADS = {"uniform": ("abilene-uniform", "pool"), "texcp": ("abilene-testbed", "texcp")}
PORT = 9000
PATIENCE = 5.0


def run_load(name: str, controller: str, seconds: float) -> bool:
    """Run the first `seconds` of a scenario. Returns whether the host kept up."""
    scenario = load_scenario(name)
    events = [event for event in scenario.events if event.at < seconds]
    scenario = scenario.model_copy(update={"duration": seconds, "events": events})
    run = run_lab(scenario, [controller])["runs"][0]
    phase, cpu = run["phases"][0], run["cpu"]
    print(
        f"{name} under {controller}: {len(phase['flows'])} flows, "
        f"{phase['throughput_bps'] / 1e6:.0f} Mbit/s, usage {phase['usage_bps'] / 1e6:.0f} Mbit/s, "
        f"CPU {cpu['busy']:.0%} busy (target: up to {BUSY_LIMIT:.0%}), "
        f"{'with' if cpu['saturated'] else 'no'} CPU warning"
    )
    return not cpu["saturated"]


def ring(size: int) -> Scenario:
    """A ring, with a chord from every fifth node."""
    pairs = [(n, (n + 1) % size) for n in range(size)]
    pairs += [(n, (n + 2 * size // 5) % size) for n in range(0, size, 5)]
    links = [{"ends": [f"n{a}", f"n{b}"], "capacity": "100Mbit"} for a, b in pairs]
    flows = [{"name": "unused", "from": "n0", "to": "n1"}]
    return Scenario.model_validate({"name": "ring", "duration": "1s", "link": links, "flow": flows})


def reach_all(size: int) -> bool:
    """Bring a lab up and send one datagram for each ordered pair. Returns whether all arrived."""
    began = time.monotonic()
    with Network(ring(size), "pool") as network, ExitStack() as stack:
        ready = time.monotonic()
        nodes = list(network.layout.directions)
        sockets = {n: stack.enter_context(network.open_socket(n, socket.SOCK_DGRAM)) for n in nodes}
        owners = {endpoint: node for node, endpoint in sockets.items()}
        for node, endpoint in sockets.items():
            endpoint.bind((network.layout.address(node), PORT))
        missing = set(permutations(nodes, 2))
        pairs = len(missing)
        for source in nodes:
            waiting = set(nodes) - {source}
            for target in waiting:
                sockets[source].sendto(source.encode(), (network.layout.address(target), PORT))
            while waiting and (readable := select.select(list(owners), [], [], PATIENCE)[0]):
                for endpoint in readable:
                    missing.discard((endpoint.recv(64).decode(), owners[endpoint]))
                waiting = {target for target in waiting if (source, target) in missing}
        print(
            f"{size} nodes: up in {ready - began:.1f} s; {pairs - len(missing)} of {pairs} pairs "
            f"delivered their one packet, in {time.monotonic() - ready:.1f} s",
            flush=True,
        )
    return not missing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="length of each Abilene run")
    parser.add_argument("--loads", nargs="*", choices=LOADS, default=list(LOADS))
    parser.add_argument("--nodes", nargs="*", type=int, default=[5, 50], help="sizes of labs")
    options = parser.parse_args()
    if not 2 <= options.seconds <= 3600 or not all(5 <= size <= 500 for size in options.nodes):
        parser.error("--seconds is from 2 to 3600, and --nodes from 5 to 500")
    met = [run_load(*LOADS[load], options.seconds) for load in options.loads]
    for size in options.nodes:
        # A network takes its process off the host's network for good.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            met.append(pool.submit(reach_all, size).result())
    if not all(met):
        raise RunError("a target was missed")


if __name__ == "__main__":
    run_benchmark(main)
