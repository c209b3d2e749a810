"""Plays a scenario's timeline on a network without daemons, and measures it."""

import time
from collections import Counter
from collections.abc import Callable

from mpathd.experiment.timeline import Phase, phases
from mpathd.experiment.trace import SAMPLE_INTERVAL, FlowTrace, HostTrace, PathTrace, Trace
from mpathd.lab.cpu import sample_cpu
from mpathd.lab.kernel_network import KernelNetwork
from mpathd.lab.playback import Clock, Timer, change_links, initial_state, play
from mpathd.lab.recorder import UnderlayRecorder
from mpathd.lab.traffic import Traffic
from mpathd.routing.paths import PathKey, path_key


def run_contender(network: KernelNetwork, report: Callable[[float], None]) -> Trace:
    """`report` gets the time into the run."""
    scenario, host = network.scenario, HostTrace()
    timeline, state = phases(scenario), initial_state(scenario)
    trace = Trace(network.controller, "live", host=host)
    trace.flows = {flow.name: FlowTrace() for flow in scenario.steady_flows}
    steady = [hosts for hosts in network.hosts if hosts.flow.name in trace.flows]
    underlay = UnderlayRecorder(scenario, trace)
    counted = [network.received(hosts) for hosts in steady]
    sampled = 0.0

    def sample(now: float) -> float:
        nonlocal sampled
        for direction, wait in underlay.add_sample(now, network.wiring.counters()).items():
            trace.links[direction].queue_delay.add(now, wait)
        for hosts, before in zip(steady, counted, strict=True):
            paths, after = trace.flows[hosts.flow.name].paths, network.received(hosts)
            arrived: Counter[PathKey] = Counter()  # pairs may share a path
            for pair, old, new in zip(hosts.pairs, before, after, strict=True):
                if pair.path:
                    arrived[path_key(pair.path)] += new - old
            for key, size in arrived.items():
                delivered = paths.setdefault(key, PathTrace()).delivered
                delivered.add(sampled, total := delivered.at(sampled))
                delivered.add(now, total + size)
            before[:] = after
        sample_cpu(host, sampled := now)
        report(now)
        return now + SAMPLE_INTERVAL

    def begin(phase: Phase) -> None:
        nonlocal state
        if (state.up, state.capacities) != (phase.state.up, phase.state.capacities):
            if sampled:
                sample(clock())  # so that a path is not credited with its predecessor's bytes
            state = change_links(network, state, phase.state)
            network.route(state)

    begin(timeline[0])
    with Traffic(scenario, network.controller, timeline, network.open_sources) as traffic:
        network.wiring.begin_traces()
        clock = Clock(time.monotonic())
        traffic.start(clock)

        def watch(now: float) -> float:
            traffic.check()
            return sample(now)

        play(timeline, clock, begin, [Timer(watch)])
        sample(clock())
        traffic.result().add_to(trace)
    for hosts in network.hosts:
        if count := network.fallbacks(hosts):
            trace.warnings.append(
                f"{count} connection(s) of {hosts.flow.name} fell back from MPTCP to plain TCP"
            )
    return trace
