"""One node's part in a run.

Its record is gzipped JSON lines: ["start", ...], many ["sample", time, readings], ["end", ...].
"""

import gzip
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import networkx as nx

from mpathd import __version__
from mpathd.config.errors import RunError, UserError, shown
from mpathd.config.node import NodeConfig
from mpathd.config.scenario import Scenario, require_shaped_links
from mpathd.controllers import registry
from mpathd.daemon.client import Client
from mpathd.experiment.nodefiles import Layout, link_name
from mpathd.experiment.timeline import Phase, State, phases
from mpathd.experiment.trace import SAMPLE_INTERVAL, Counter, HostTrace
from mpathd.lab.agent import barrier
from mpathd.lab.agent.flows import open_ends
from mpathd.lab.cpu import sample_cpu
from mpathd.lab.playback import Clock, Timer, initial_state, play
from mpathd.lab.traffic import Traffic

_MOST_SAMPLES = 6000
_POLL = 0.2


def digest(scenario: Scenario) -> str:
    """Equal on two hosts if they would play the same run."""
    law = registry.short_name(scenario.controller)
    text = scenario.with_flow_laws(registry.short_name).model_dump_json(exclude={"controller"})
    return hashlib.sha256(f"{__version__} {law} {text}".encode()).hexdigest()[:16]


def wait_for_links(config: NodeConfig, patience: float, routes: int = 0) -> None:
    """Wait until every link is up, and the daemon has at least this many routes."""
    deadline = time.monotonic() + patience
    while lack := _lack(config, routes):
        if time.monotonic() > deadline:
            raise RunError(f"node {shown(config.name)} is not ready after {patience:g} s: {lack}")
        time.sleep(_POLL)


def _lack(config: NodeConfig, routes: int) -> str | None:
    try:
        with Client(config.socket) as client:
            links, status = client.call("links")["links"], client.call("status")
    except RunError as error:
        return str(error)
    if down := [link for link in links if link["state"] == "down"]:
        return "; ".join(f"{x['name']} to {x['remote']} is down: {x['reason']}" for x in down)
    if status["routes"] < routes:
        return f"{status['routes']} of {routes} routes are installed"
    return None


def play_node(scenario: Scenario, config: NodeConfig, record: Path, patience: float) -> None:
    require_shaped_links(scenario, f"scenario {shown(scenario.name)}")
    layout, node = Layout(scenario), config.name
    if node not in layout.directions:
        raise UserError(f"scenario {shown(scenario.name)} has no node {shown(node)}")
    if not nx.is_connected(nx.Graph([link.ends for link in scenario.links])):
        raise UserError("the nodes agree on a start through the overlay, so links must join all")
    timeline = phases(scenario)
    with Client(config.socket) as client:
        running, wanted = client.call("status")["controller"], scenario.controller
        if running != registry.short_name(wanted):
            raise RunError(f"the daemon runs {shown(running)} and the scenario {shown(wanted)}")
    wait_for_links(config, patience, routes=len(layout.directions) - 1)

    with (
        Traffic(scenario, wanted, timeline, partial(open_ends, layout, node)) as traffic,
        gzip.open(record, "xt", compresslevel=1, encoding="utf-8") as file,
    ):

        def write(*entry: object) -> None:
            file.write(json.dumps(entry) + "\n")

        start = _await_start(layout, node, patience)
        clock = Clock(time.monotonic() + start.time - time.time())
        if clock() > 0:
            raise RunError("word of the start came too late; is the host overloaded?")
        traffic.start(clock)
        write("start", {"node": node, "digest": digest(scenario), **start._asdict()})
        with Client(config.socket) as client, _events(client, layout, node) as apply:
            host = _record_run(client, timeline, clock, apply, write)
            status = client.call("status")
        received = traffic.result()
        own = [flow.name for flow in scenario.steady_flows if flow.to == node]
        counters = {
            "busy": host.busy,
            "total": host.total,
            "due": received.due,
            "missed": received.missed,
        }
        write(
            "end",
            {
                "status": status | {"warnings": status["warnings"] + received.warnings},
                "delivered": {name: _columns(received.delivered[name]) for name in own},
                "finished": received.finished,
                "transferred": _columns(received.transferred),
                "host": {name: _columns(counter) for name, counter in counters.items()},
            },
        )


def _columns(counter: Counter) -> list[list[float]]:
    return [counter.times.tolist(), counter.values.tolist()]


def _await_start(layout: Layout, node: str, patience: float) -> barrier.Start:
    leader, *others = layout.directions
    address = layout.address(leader), barrier.PORT
    if node == leader:
        return barrier.lead(address, others, digest(layout.scenario), patience)
    return barrier.follow(address, node, digest(layout.scenario), patience)


def _record_run(
    client: Client,
    timeline: list[Phase],
    clock: Clock,
    apply: Callable[[State], None],
    write: Callable[..., None],
) -> HostTrace:
    host = HostTrace()
    interval = SAMPLE_INTERVAL * math.ceil(timeline[-1].end / SAMPLE_INTERVAL / _MOST_SAMPLES)

    def sample() -> None:
        readings = client.call("readings")
        write("sample", clock(), readings)
        sample_cpu(host, clock())

    def take_sample(_: float) -> float:
        sample()
        return (clock() // interval + 1) * interval

    def begin(phase: Phase) -> None:
        apply(phase.state)
        sampling.due = phase.start

    sampling = Timer(take_sample)
    apply(timeline[0].state)
    play(timeline, clock, begin, [sampling])
    sample()
    return host


@contextmanager
def _events(client: Client, layout: Layout, node: str) -> Iterator[Callable[[State], None]]:
    """Gives a function that puts this node's links in a state, and restores them at the end."""
    links = layout.scenario.links

    def settings(state: State) -> dict[str, str]:
        found = {}
        for way in layout.directions[node]:
            number = way.link
            stem = f"link.{link_name(number)}"
            found[f"{stem}.capacity"] = f"{state.capacity(way):f}bit"
            found[f"{stem}.loss"] = str(links[number].loss if state.up[number] else 1.0)
        return found

    usual = initial_state(layout.scenario)
    current = settings(usual)

    def apply(state: State) -> None:
        nonlocal current
        if (wanted := settings(state)) != current:
            current = wanted
            client.call("set", settings=wanted)

    try:
        yield apply
    finally:
        # On a new connection, since an interruption may have left a reply unread on the old.
        with suppress(RunError), Client(client.path) as fresh:
            fresh.call("set", settings=settings(usual))
