"""Plays a scenario's timeline on a network and measures it."""

import math
import os
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from mpathd.experiment.timeline import OVERHEAD_BYTES, PACKET_BYTES, State, phases
from mpathd.experiment.trace import SAMPLE_INTERVAL, HostTrace, Trace
from mpathd.lab.network import Network
from mpathd.lab.recorder import Recorder
from mpathd.lab.traffic import Traffic

# A sample costs the daemons CPU by the link and by the flow, so larger labs take fewer.
_NODES_PER_INTERVAL = 16
_FLOWS_PER_INTERVAL = 32


def run_experiment(network: Network, report: Callable[[float], None]) -> Trace:
    """`report` gets the time into the run."""
    scenario = network.scenario
    nodes = list(network.layout.directions)
    timeline = phases(scenario)
    host = HostTrace()
    efficiency = PACKET_BYTES / (PACKET_BYTES + OVERHEAD_BYTES)
    trace = Trace(network.controller, "live", efficiency, host=host)
    recorder = Recorder(network.layout, trace)
    size = max(len(nodes) / _NODES_PER_INTERVAL, len(scenario.flows) / _FLOWS_PER_INTERVAL)
    interval = SAMPLE_INTERVAL * math.ceil(size)

    state = State((True,) * len(scenario.links), tuple(x.capacity for x in scenario.links), {})
    state = _change_links(network, state, timeline[0].state)
    for node in nodes:
        recorder.add_sample(node, 0.0, network.call(node, "readings"))

    with Traffic(network, timeline) as traffic:

        def clock() -> float:
            return time.monotonic() - traffic.origin

        def sample(node: str) -> None:
            reply = network.call(node, "readings")
            recorder.add_sample(node, clock(), reply)

        sample_cpu(host, clock())
        # The nodes take turns, so that they do not all want the CPU at once.
        queue, step = deque(nodes), interval / len(nodes)
        next_node, next_tick = step, SAMPLE_INTERVAL
        for phase in timeline:
            state = _change_links(network, state, phase.state)
            while (now := clock()) < phase.end:
                if now >= next_tick:
                    traffic.check()
                    sample_cpu(host, now)
                    report(now)
                    next_tick = clock() + SAMPLE_INTERVAL
                elif now >= next_node:
                    sample(queue[0])
                    queue.rotate(-1)
                    next_node = max(next_node + step, now - interval)
                else:
                    time.sleep(min(next_tick, next_node, phase.end) - now)
        sample_cpu(host, clock())
        for node in queue:
            sample(node)
        received = traffic.result()

    for name, delivered in received.delivered.items():
        trace.flows[name].delivered = delivered
    host.due, host.missed = received.due, received.missed
    trace.warnings += received.warnings
    for node in nodes:
        recorder.add_status(node, network.call(node, "status"))
    return trace


def _change_links(network: Network, old: State, new: State) -> State:
    for number, (up, capacity) in enumerate(zip(new.up, new.capacities, strict=True)):
        if capacity != old.capacities[number]:
            network.set_capacity(number, capacity)
        if up != old.up[number]:
            network.set_link(number, up)
    return new


def sample_cpu(host: HostTrace, now: float) -> None:
    """Busy is all time that is not idle, on the cores that the lab may use.

    The kernel times idleness exactly but only samples work on its tick, and so can miss work
    that runs on a timer of its own, as paced traffic does.
    """
    cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    idle = [int(row[4]) + int(row[5]) for row in rows if row and row[0] in cores]
    host.total.add(now, now * len(idle))
    host.busy.add(now, now * len(idle) - sum(idle) / os.sysconf("SC_CLK_TCK"))
