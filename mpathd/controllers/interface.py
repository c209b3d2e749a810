"""What a control law sees and returns. Times are seconds; rates are bit/s of outer IP packets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BeforeValidator, Field

from mpathd.config.fields import Model
from mpathd.routing.paths import Edge

TICK = 0.02
DRAIN_TIME = 0.1  # demand includes the rate that would clear the backlog in this time
HOP_PENALTY = 0.026  # a hop's cost in a search, unless the law has a parameter `hop_penalty`
STEPS_PER_SECOND = 1200  # the most that one ingress runs: about a fifth of a core


def _from_text(value: object) -> object:
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return value


# For parameters: a finite number, or its text as `mpathd set` gives it, but never true or false.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_from_text)]


class Parameters(Model):
    """The base of a law's parameters. Every field has a default and a description."""


class Hop(NamedTuple):
    """What a probe saw on one link."""

    capacity: float
    utilisation: float  # arrivals over capacity, so above 1 in overload
    queue_delay: float
    loss: float  # the part of the arrivals that the queue dropped
    price: float  # the two values that this law's link half published; 0 without one
    extra: float
    congested: bool


@dataclass(slots=True)
class LinkReport:
    """One direction of a link, since the last update."""

    dt: float
    capacity: float
    load: float  # the rate of arrivals, before any drop
    dropped: float  # the rate of drops
    queue_delay: float
    mass: float  # the sum of `Controller.mass` over this law's active paths through the link
    lag: float  # the longest feedback loop among those paths: round trip plus update interval


@dataclass(slots=True)
class PathReport:
    """One working path. The object stays the same for as long as the flow keeps the path."""

    nodes: tuple[str, ...]
    cost: float  # the sum of its links' `cost`, which is 1/capacity unless given
    capacity: float  # of the narrowest link
    rate: float = 0.0  # what the path is allowed now
    sent: float = 0.0  # what it carried since the last update
    rtt: float = 0.0
    loss: float = 0.0
    congested: int = 0  # how many of its links are
    price: float = 0.0  # the sum over its links
    hops: Sequence[Hop] = ()
    state: dict[str, Any] = field(default_factory=dict)  # the law's own, per path


@dataclass(slots=True)
class FlowReport:
    """One flow at its ingress, since the last update."""

    now: float  # since the flow's first traffic under this instance of the law
    dt: float
    lag: float  # the longest round trip (in use, if the law searches) plus the update interval
    demand: float  # the offered rate, plus what would clear the backlog
    weight: float
    min_rate: float  # 0 if none
    max_rate: float  # infinite if none
    paths: Sequence[PathReport]  # best first, never empty
    notes: Mapping[str, Any]  # every other flow's `Controller.note`, by an opaque key
    backlog: float = 0.0  # bits that wait at the ingress
    sticky: bool = False  # each connection keeps to the path that it starts on
    name: str = ""  # the scenario's flow, or the node file's class or egress


class FlowOutline(NamedTuple):
    """An active flow in one phase of a scenario, as known before the run."""

    name: str
    offered: float  # infinite if greedy
    weight: float
    min_rate: float  # 0 if none
    max_rate: float  # infinite if none
    paths: Sequence[Sequence[Edge]]  # best first; none if the egress is out of reach


class Review(NamedTuple):
    """What a law has to say of one phase of a scenario."""

    refusal: str | None = None  # why it cannot run
    warnings: Sequence[str] = ()
    theory: Mapping[str, Any] | None = None  # JSON for the result: what its paper predicts


class Controller(ABC):
    """A law's ingress half. Each flow has an instance of its own."""

    Params: ClassVar[type[Parameters]] = Parameters
    # "nodes": routers split hop by hop, and `Params` has their `beta`, `nu` and `period`.
    # "igp": they split equally over the least-cost paths.
    mode: ClassVar[str] = "paths"
    Link: ClassVar["type[LinkLaw] | None"] = None
    honours: ClassVar[frozenset[str]] = frozenset()  # of "weight" and "min_rate"
    settles: ClassVar[bool] = False  # its rates come to rest, so probes may follow their movement
    searches: ClassVar[bool] = False  # its flows look for cheaper paths, by its links' prices

    def __init__(self, params: Any) -> None:
        self.params = params
        self.note: Any = None  # JSON for the other flows under this law, on every node

    @abstractmethod
    def update(self, flow: FlowReport) -> Sequence[float]:
        """The rate of each path in `flow.paths`."""

    def start(self, flow: FlowReport) -> Sequence[float]:
        """The rates of a flow that is new, or that will wake from idleness."""
        return [flow.paths[0].capacity / 2] + [0.0] * (len(flow.paths) - 1)

    def mass(self, path: PathReport) -> float:
        """What the path adds to `LinkReport.mass`."""
        return 1.0

    def bid(self, flow: FlowReport) -> float:
        """The path price below which a search takes a path up; 0 if the flow wants none.

        This is the marginal utility of weight * log(rate), or the price paid if that is more.
        """
        allowed = sum([path.rate for path in flow.paths])
        paid = sum([path.price * path.rate for path in flow.paths]) / allowed
        wants_more = min(flow.demand, flow.max_rate) > 1.001 * allowed
        return max(paid, flow.weight / allowed) if wants_more else paid

    @classmethod
    def review(cls, params: Any, flows: Sequence[FlowOutline]) -> Review:
        """Called for each phase of a scenario before the lab or the simulator runs it."""
        return Review()


class LinkLaw(ABC):
    """A law's link half. Each direction of each link has an instance of its own."""

    def __init__(self, params: Any) -> None:
        self.params = params

    @abstractmethod
    def update(self, link: LinkReport) -> float | tuple[float, float]:
        """The price to publish, or the price and an extra value."""
