"""The phases of a scenario, and the links, flows and paths that hold in each."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from mpathd.config.scenario import Event, Flow, Scenario
from mpathd.config.underlay import Conditions
from mpathd.config.units import format_rate
from mpathd.experiment.supply import Supply
from mpathd.routing.paths import Edge, Graph, Path
from mpathd.wire.constants import INNER_MTU

LEAST_RATE = 1e3  # stands for a link that sends nothing, since much divides by a capacity


class Direction(NamedTuple):
    """One direction of `scenario.links[link]`."""

    link: int
    source: str
    target: str


@dataclass(frozen=True)
class State:
    """`up` and `capacities` follow `scenario.links`. `capacity` also knows emulated links."""

    up: tuple[bool, ...]
    capacities: tuple[float, ...]
    offered: dict[str, float]  # active flows only; infinite when greedy
    # Of emulated links: the mean rate over the half of the phase that is measured, and the peak.
    means: dict[Direction, float] = field(default_factory=dict)
    peaks: dict[Direction, float] = field(default_factory=dict)

    def capacity(self, direction: Direction) -> float:
        return self.means.get(direction, self.capacities[direction.link])


@dataclass(frozen=True)
class Phase:
    start: float
    end: float
    state: State
    changes: tuple[str, ...]  # what begins the phase, in words

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


def directions(scenario: Scenario) -> dict[str, list[Direction]]:
    """Each node's outgoing links. A link's place in the list is its tag."""
    found: dict[str, list[Direction]] = {node: [] for node in scenario.nodes}
    for number, link in enumerate(scenario.links):
        a, b = link.ends
        found[a].append(Direction(number, a, b))
        found[b].append(Direction(number, b, a))
    return found


def conditions(scenario: Scenario, direction: Direction) -> Conditions:
    link = scenario.links[direction.link]
    return link.ways()[link.ends.index(direction.source)]


def supplies(scenario: Scenario) -> dict[Direction, Supply]:
    """For both directions of each emulated link."""
    emulated = {n: link for n, link in enumerate(scenario.links) if link.underlay}
    changes: dict[int, dict[float, float]] = {}
    for event in scenario.events if emulated else ():
        if event.capacity is not None:
            for number in scenario.links_of(event):
                changes.setdefault(number, {})[event.at] = event.capacity
    return {
        Direction(number, *ends): Supply(way, scenario.duration, changes.get(number))
        for number, link in emulated.items()
        for ends, way in zip((link.ends, link.ends[::-1]), link.ways(), strict=True)
    }


def initial_capacities(scenario: Scenario) -> tuple[float, ...]:
    """What a `capacity` event would change."""
    return tuple(link.ways()[0].rate if link.underlay else link.capacity for link in scenario.links)


def mean_rates(supply: dict[Direction, Supply], start: float, end: float) -> dict[Direction, float]:
    return {d: max(round(each.mean(start, end)), LEAST_RATE) for d, each in supply.items()}


def phases(scenario: Scenario) -> list[Phase]:
    """Cut the run at every event, start and stop. A trace makes no cuts."""
    events: dict[float, list[Event]] = {}
    for event in scenario.events:
        events.setdefault(event.at, []).append(event)
    cuts = {0.0, scenario.duration, *events}
    for flow in scenario.flows:
        cuts.update((flow.start, flow.stop or 0.0))

    up = [True] * len(scenario.links)
    capacities, supply = list(initial_capacities(scenario)), supplies(scenario)
    rates = {f.name: math.inf if f.rate is None else f.rate for f in scenario.flows}
    found = []
    for start, end in pairwise(sorted(t for t in cuts if t <= scenario.duration)):
        changes = [f"{f.name} starts" for f in scenario.flows if start and f.start == start]
        changes += [f"{f.name} stops" for f in scenario.flows if f.stop == start]
        for event in events.get(start, []):
            changes.append(_describe(event))
            if event.flow is not None and event.rate is not None:
                rates[event.flow] = event.rate
            for number in scenario.links_of(event):
                if event.state is not None:
                    up[number] = event.state == "up"
                if event.capacity is not None:
                    capacities[number] = event.capacity
        offered = {
            f.name: rates[f.name]
            for f in scenario.flows
            if f.start <= start and (f.stop is None or start < f.stop)
        }
        means = mean_rates(supply, (start + end) / 2, end)
        peaks = {d: max(each.peak(start, end), means[d]) for d, each in supply.items()}
        state = State(tuple(up), tuple(capacities), offered, means, peaks)
        found.append(Phase(start, end, state, tuple(changes)))
    return found


def _describe(event: Event) -> str:
    if event.link is None:
        if event.rate is None or math.isinf(event.rate):
            return f"{event.flow} turns greedy"
        return f"{event.flow} offers {format_rate(event.rate)}"
    words = ["link", "-".join(event.link)]
    if event.index is not None:
        words.append(f"#{event.index}")
    if event.state is not None:
        words.append(event.state)
    if event.capacity is not None:
        words.append(f"at {format_rate(event.capacity)}")
    return " ".join(words)


def edges(scenario: Scenario, state: State) -> list[Edge]:
    """Both directions of every link that is up."""
    return [
        Edge(d.source, d.target, tag, state.capacity(d), INNER_MTU, False)
        for outgoing in directions(scenario).values()
        for tag, d in enumerate(outgoing)
        if state.up[d.link]
    ]


def pinned_paths(graph: Graph, flow: Flow) -> list[Path]:
    """Those of a flow's own paths that are up."""
    return [path for nodes in flow.paths or () if (path := graph.resolve(nodes))]


def candidate_paths(scenario: Scenario, state: State) -> dict[str, list[Path]]:
    """The paths that each active flow may use; none if its egress is out of reach."""
    graph = Graph(edges(scenario, state))
    return {
        flow.name: pinned_paths(graph, flow)
        or graph.best_paths(flow.source, flow.to, scenario.max_paths)
        for flow in scenario.flows
        if flow.name in state.offered
    }
