"""What a topology file says, whatever its format. None stands for what it leaves out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from mpathd.config.errors import listed, shown

FIBRE_KM_PER_SECOND = 200_000
EARTH_RADIUS_KM = 6371

Point = tuple[float, float]


class Malformed(Exception):
    """A fault in a file. The message starts with its place; the caller adds the file's name."""


@dataclass
class Edge:
    a: str
    b: str
    place: str
    capacity: float | None = None
    delay: float | None = None
    km: float | None = None
    cost: float | None = None
    others: dict[str, object] = field(default_factory=dict)  # attributes, among them any weight
    bare_delay: float | None = None  # in place of `delay`, if the file gives no unit
    directed: bool | None = None  # None follows the topology
    back: "Edge | None" = None  # the opposite direction, if the file has it


@dataclass(slots=True)
class Demand:
    a: str
    b: str
    place: str
    rate: float


@dataclass
class Topology:
    """Edges and demands name nodes by the file's own ids."""

    kind: str
    name: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    positions: dict[str, Point] = field(default_factory=dict)
    geographic: bool = True
    delay_unit: str = "ms"  # of a bare delay; empty if the file leaves it in doubt
    directed: bool = False
    whole: bool = True  # False if the file could have been cut off without a trace
    edges: list[Edge] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    series: list[list[Demand]] = field(default_factory=list)  # if so, `demands` are their mean
    endpoints: list[str] = field(default_factory=list)  # of generated flows, if not every node
    # Each assumption, with the things that it was made for.
    assumed: dict[str, list[str]] = field(default_factory=dict)

    @property
    def in_degrees(self) -> bool:
        at = self.positions.values()
        return self.geographic and all(abs(x) <= 360 and abs(y) <= 90 for x, y in at)

    def add_node(self, place: str, key: str, label: object, x: object, y: object) -> None:
        if key in self.labels:
            raise Malformed(f"{place}: node id {shown(key)} appears twice")
        self.labels[key] = key if label is None else str(label)
        if x not in (None, "") and y not in (None, ""):
            self.positions[key] = (number(place, x), number(place, y))

    def set_series(self, matrices: list[list[Demand]]) -> None:
        self.series = matrices
        means: dict[tuple[str, str], Demand] = {}
        for each in (demand for matrix in matrices for demand in matrix):
            if (mean := means.get((each.a, each.b))) is None:
                mean = means[each.a, each.b] = Demand(each.a, each.b, each.place, 0.0)
            mean.rate += each.rate / len(matrices)
        self.demands = list(means.values())

    def assume(self, what: str, *about: str) -> None:
        self.assumed.setdefault(what, []).extend(about)

    def check_ends(self, items: Iterable[Edge | Demand]) -> None:
        for item in items:
            for end in (item.a, item.b):
                if end not in self.labels:
                    raise Malformed(f"{item.place}: the network has no node {shown(end)}")

    def notes(self) -> list[str]:
        return [
            f"{what}: {listed(dict.fromkeys(about), 6)}" if about else what
            for what, about in self.assumed.items()
        ]


def great_circle(a: Point, b: Point) -> float:
    """In km, between two points of longitude and latitude."""
    x1, y1, x2, y2 = map(math.radians, (*a, *b))
    h = math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(h)))


def number_or_nan(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def number(place: str, value: object) -> float:
    if not abs(result := number_or_nan(value)) < 1e18:
        raise Malformed(f"{place}: expected a number, not {shown(value)}")
    return result


def amount(place: str, value: object) -> float:
    if (result := number(place, value)) < 0:
        raise Malformed(f"{place}: {shown(value)} must not be negative")
    return result
