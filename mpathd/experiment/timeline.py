"""The phases of a scenario, and the links, flows and paths that hold in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from mpathd.config.flow import Event, Flow
from mpathd.config.scenario import Scenario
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
    offered: dict[str, float]  # active flows that have no `size`; infinite when greedy
    # Of emulated links: the mean rate over the half of the phase that is measured, and the peak.
    # A link's `reverse` capacity is among both.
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


def reverse_rates(scenario: Scenario) -> dict[Direction, float]:
    """Of the links that the daemons shape to two rates."""
    return {
        Direction(number, *link.ends[::-1]): link.reverse.capacity
        for number, link in enumerate(scenario.links)
        if link.reverse and link.reverse.capacity
    }


def mean_state(scenario: Scenario) -> State:
    """Every link up, and at its mean rate over the run."""
    means = mean_rates(supplies(scenario), 0.0, scenario.duration) | reverse_rates(scenario)
    return State((True,) * len(scenario.links), initial_capacities(scenario), {}, means)


def cuts(scenario: Scenario) -> list[float]:
    """The ends of the phases: each event, start, stop and matrix, but no trace or transfer."""
    found = {0.0, scenario.duration, *_matrix_starts(scenario), *(x.at for x in scenario.events)}
    for flow in scenario.steady_flows:
        found.update((flow.start, flow.stop or 0.0))
    return sorted(time for time in found if time <= scenario.duration)


def _matrix_starts(scenario: Scenario) -> dict[float, int]:
    count = scenario.matrices
    return {round(n * scenario.duration / count, 9): n for n in range(count)}


def phases(scenario: Scenario) -> list[Phase]:
    events: dict[float, list[Event]] = {}
    for event in scenario.events:
        events.setdefault(event.at, []).append(event)
    flows, matrices, back = scenario.steady_flows, _matrix_starts(scenario), reverse_rates(scenario)

    up = [True] * len(scenario.links)
    capacities, supply = list(initial_capacities(scenario)), supplies(scenario)
    rates = {f.name: math.inf if f.rate is None else f.rate for f in flows}
    found = []
    for start, end in pairwise(cuts(scenario)):
        changes = [f"{f.name} starts" for f in flows if start and f.start == start]
        changes += [f"{f.name} stops" for f in flows if f.stop == start]
        if (matrix := matrices.get(start)) is not None:
            rates |= {f.name: f.rates[matrix] for f in flows if f.rates}
            changes += [f"matrix {matrix + 1}"] * (len(matrices) > 1)
        for event in events.get(start, []):
            changes.append(_describe(event))
            if event.flow is not None and event.rate is not None:
                rates[event.flow] = event.rate
            for number in scenario.links_of(event) if event.link else ():
                if event.state is not None:
                    up[number] = event.state == "up"
                if event.capacity is not None:
                    capacities[number] = event.capacity
        offered = {
            f.name: rates[f.name]
            for f in flows
            if rates[f.name] and f.start <= start and (f.stop is None or start < f.stop)
        }
        means = mean_rates(supply, (start + end) / 2, end)
        peaks = {d: max(each.peak(start, end), means[d]) for d, each in supply.items()}
        state = State(tuple(up), tuple(capacities), offered, means | back, peaks | back)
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
    links = scenario.links
    return [
        Edge(*d[1:], tag, state.capacity(d), INNER_MTU, False, links[d.link].leaving(d.source).cost)
        for outgoing in directions(scenario).values()
        for tag, d in enumerate(outgoing)
        if state.up[d.link]
    ]


def pinned_paths(graph: Graph, flow: Flow) -> list[Path]:
    """Those of a flow's own paths that are up."""
    return [path for nodes in flow.paths or () if (path := graph.resolve(nodes))]


def candidate_paths(
    scenario: Scenario, state: State, flows: Sequence[Flow] | None = None
) -> dict[str, list[Path]]:
    """The paths that each active flow, or each of `flows`, may use; none if out of reach."""
    links = tuple(edges(scenario, state))
    graph, best = Graph(links), _known_paths(links, scenario.max_paths)
    if flows is None:
        flows = [flow for flow in scenario.flows if flow.name in state.offered]
    found = {flow.name: pinned_paths(graph, flow) for flow in flows}
    # Searches towards one egress share their distances.
    for flow in sorted(flows, key=lambda flow: flow.to):
        if not found[flow.name]:
            if (ends := (flow.source, flow.to)) not in best:
                best[ends] = graph.best_paths(*ends, scenario.max_paths)
            found[flow.name] = list(best[ends])
    return found


@lru_cache(maxsize=8)
def _known_paths(links: tuple[Edge, ...], most: int) -> dict[tuple[str, str], list[Path]]:
    """The review, the optimum and the run all ask for the same paths, in phase after phase."""
    return {}
