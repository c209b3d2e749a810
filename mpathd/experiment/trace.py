"""What a run measured over time, however the run was made.

Times are seconds from the start of the run. Each series has its own, because nodes are not
all read at the same instant.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from mpathd.experiment.supply import Supply
from mpathd.experiment.timeline import Direction
from mpathd.routing.paths import PathKey

SAMPLE_INTERVAL = 0.1


class Series:
    def __init__(self) -> None:
        self.times = array("d")
        self.values = array("d")

    def add(self, time: float, value: float | None) -> None:
        """Append a sample, unless its value is unknown."""
        if value is not None:
            self.times.append(time)
            self.values.append(value)


class Gauge(Series):
    """A level, such as a delay or a price."""

    def between(self, start: float, end: float) -> list[float]:
        return self.values[bisect_right(self.times, start) : bisect_right(self.times, end)].tolist()

    def mean(self, start: float, end: float) -> float | None:
        values = self.between(start, end)
        return sum(values) / len(values) if values else None

    def means(self, edges: Sequence[float]) -> list[float | None]:
        """Between each of these times and the next."""
        places, values = pairwise([bisect_right(self.times, x) for x in edges]), self.values
        return [sum(values[a:b]) / (b - a) if b > a else None for a, b in places]


class Counter(Series):
    """A running total: linear between samples, constant outside them."""

    def at(self, time: float) -> float:
        if not self.times:
            return 0.0
        after = bisect_left(self.times, time)
        if after == 0:
            return self.values[0]
        if after == len(self.times):
            return self.values[-1]
        part = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return self.values[after - 1] + part * (self.values[after] - self.values[after - 1])

    def increase(self, start: float, end: float) -> float:
        return self.at(end) - self.at(start)

    def rate(self, start: float, end: float) -> float:
        """The mean bit/s of a count of bytes."""
        return 8 * self.increase(start, end) / (end - start) if end > start else 0.0

    def rates(self, edges: Sequence[float]) -> list[int]:
        """Whole bit/s between each of these times and the next."""
        points = pairwise([(time, self.at(time)) for time in edges])
        return [round(8 * (last - first) / (end - start)) for (start, first), (end, last) in points]


@dataclass
class PathTrace:
    delivered: Counter = field(default_factory=Counter)  # inner bytes
    sent: Counter | None = None  # in any unit; the kernel's own transports have no such count
    rtt: Gauge = field(default_factory=Gauge)
    price: Gauge = field(default_factory=Gauge)


@dataclass
class FlowTrace:
    delivered: Counter = field(default_factory=Counter)  # inner bytes, at the receiver
    paths: dict[PathKey, PathTrace] = field(default_factory=dict)


@dataclass
class LinkTrace:
    sent: Counter = field(default_factory=Counter)  # outer bytes
    supply: Supply | None = None  # of an emulated link
    queue_delay: Gauge = field(default_factory=Gauge)
    price: Gauge = field(default_factory=Gauge)


class RouteKey(NamedTuple):
    node: str
    destination: str


@dataclass
class NextHopTrace:
    """Sampled only while the node has this next hop."""

    share: Gauge = field(default_factory=Gauge)
    price: Gauge = field(default_factory=Gauge)  # the link's plus the neighbour's
    blocked: Gauge = field(default_factory=Gauge)  # 1 or 0


@dataclass
class HostTrace:
    """Whether the machine kept up with a run in real time."""

    busy: Counter = field(default_factory=Counter)  # CPU time, in the same unit as `total`
    total: Counter = field(default_factory=Counter)
    due: Counter = field(default_factory=Counter)  # bytes that the sources had to send
    missed: Counter = field(default_factory=Counter)  # those that they were too late for


@dataclass
class Trace:
    controller: str
    source: str
    efficiency: float = 1.0  # inner bytes per outer byte
    parameters: dict[str, Any] = field(default_factory=dict)
    flows: dict[str, FlowTrace] = field(default_factory=dict)
    links: dict[Direction, LinkTrace] = field(default_factory=dict)
    # Under a node-based law, towards the flows' destinations: each next hop by its outgoing link.
    routes: dict[RouteKey, dict[Direction, NextHopTrace]] = field(default_factory=dict)
    finished: dict[str, float] = field(default_factory=dict)  # when each transfer's last byte came
    transferred: Counter = field(default_factory=Counter)  # inner bytes of all transfers
    host: HostTrace | None = None
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
