"""Plays a scenario's timeline on a network and measures it."""

import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from mpathd.experiment.overhead import tunnel_efficiency
from mpathd.experiment.timeline import Phase, phases
from mpathd.experiment.trace import SAMPLE_INTERVAL, HostTrace, Trace
from mpathd.lab.cpu import sample_cpu
from mpathd.lab.network import Network
from mpathd.lab.playback import Clock, Timer, change_links, initial_state, play
from mpathd.lab.recorder import Recorder
from mpathd.lab.sources import Source
from mpathd.lab.traffic import Traffic, open_flow
from mpathd.lab.transfers import Ends

# A sample costs the daemons CPU by the link and by the flow, so larger labs take fewer.
_NODES_PER_INTERVAL = 16
_FLOWS_PER_INTERVAL = 32


def run_experiment(network: Network, report: Callable[[float], None]) -> Trace:
    """`report` gets the time into the run."""
    scenario = network.scenario
    nodes = list(network.layout.directions)
    timeline = phases(scenario)
    host = HostTrace()
    trace = Trace(network.controller, "live", tunnel_efficiency(scenario), host=host)
    recorder = Recorder(network.layout, trace)
    size = max(len(nodes) / _NODES_PER_INTERVAL, len(network.layout.flows) / _FLOWS_PER_INTERVAL)
    interval = SAMPLE_INTERVAL * math.ceil(size)

    state = change_links(network, initial_state(scenario), timeline[0].state)
    for node in nodes:
        recorder.add_sample(node, 0.0, network.call(node, "readings"))

    # The nodes take turns, so that they do not all want the CPU at once.
    queue, step = deque(nodes), interval / len(nodes)
    open_sources = partial(_open_sources, network)
    with Traffic(scenario, network.controller, timeline, open_sources) as traffic:
        network.wiring.begin_traces()
        clock = Clock(time.monotonic())
        recorder.add_underlay(0.0, network.wiring.counters())
        traffic.start(clock)

        def begin(phase: Phase) -> None:
            nonlocal state
            state = change_links(network, state, phase.state)

        def watch(now: float) -> float:
            traffic.check()
            sample_cpu(host, now)
            recorder.add_underlay(clock(), network.wiring.counters())
            report(now)
            return clock() + SAMPLE_INTERVAL

        def sample(node: str) -> None:
            reply = network.call(node, "readings")
            recorder.add_sample(node, clock(), reply)

        def sample_next(now: float) -> float:
            sample(queue[0])
            queue.rotate(-1)
            return max(sampling.due + step, now - interval)

        sampling: Timer = Timer(sample_next, step)
        sample_cpu(host, clock())
        play(timeline, clock, begin, [Timer(watch, SAMPLE_INTERVAL), sampling])
        sample_cpu(host, clock())
        recorder.add_underlay(clock(), network.wiring.counters())
        for node in queue:
            sample(node)
        traffic.result().add_to(trace)

    for node in nodes:
        recorder.add_status(node, network.call(node, "status"))
    return trace


def _open_sources(network: Network) -> dict[str, Source | Ends]:
    layout = network.layout
    return {
        flow.name: open_flow(
            layout,
            flow,
            partial(network.open_socket, flow.source),
            partial(network.open_socket, flow.to),
            layout.address(flow.to),
        )
        for flow in layout.flows
    }
