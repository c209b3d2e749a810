"""The scenario file: a network, its traffic and what happens to them."""

import math
import os
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_serializer,
    model_validator,
)

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import (
    FORMAT,
    Buffer,
    Capacity,
    Delay,
    Flag,
    Format,
    Loss,
    Model,
    Name,
    PathCount,
    Paths,
    Queue,
    Weight,
    check_paths,
    check_rate_limits,
    limit_search,
    repeated,
    within,
)
from mpathd.config.files import locate_controller, names_file, read_toml, shipped_folder, validate
from mpathd.config.traces import TraceFile
from mpathd.config.underlay import Conditions, Depth, Underlay
from mpathd.config.units import Rate, Time, format_rate, format_time
from mpathd.wire.constants import MAX_LINKS, MAX_PATHS

MAX_ENTRIES = 10_000
NO_COMMON_RATE = "follows a trace or has two rates, so it has no one capacity to set"


def _is_greedy(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "greedy"


def _offer(value: object, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    return (
        math.inf
        if _is_greedy(value) or (value == math.inf and not info.context)
        else handler(value)
    )


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f'must name two nodes, as in ["a", "b"]; got {shown(value)}')
    if value[0] == value[1]:
        raise ValueError(f"both ends are {shown(value[0])}; a link joins two different nodes")
    return value


Ends = Annotated[tuple[Name, Name], BeforeValidator(_pair)]
Coordinate = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Offer = Annotated[
    Capacity,
    WrapValidator(_offer),
    PlainSerializer(lambda rate: "greedy" if rate == math.inf else format_rate(rate), str),
]


class LinkDefaults(Model):
    """What a link is like, in each direction."""

    capacity: Capacity = Field(default=100e6, description="The rate in outer IP bytes.")
    delay: Delay = Field(default=0.0, description="One-way delay.")
    loss: Loss = Field(default=0.0, description="The fraction of packets lost, 0 to 1.")
    queue: Queue = Field(default="fifo", description="Drop-tail FIFO, or fair queuing.")
    buffer: Buffer = Field(default=0.05, description="The queue's limit, as time at capacity.")


class Link(LinkDefaults):
    """A two-way link. Nodes exist by being named here."""

    ends: Ends = Field(description="The two nodes that the link joins.")
    underlay: Underlay | None = Field(
        default=None, description="Emulate the link outside the daemons, and tell them nothing."
    )

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        shaping = [key for key in LinkDefaults.model_fields if key in self.model_fields_set]
        if self.underlay and shaping:
            moved = {"capacity": "`rate`", "queue": "a FIFO"}.get(shaping[0], "its own")
            raise ValueError(
                f"`{shaping[0]}` is for a link that the daemons shape; `underlay` has {moved}"
            )
        return self

    @model_serializer(mode="wrap")
    def _what_applies(self, handler: SerializerFunctionWrapHandler) -> Any:
        unused = LinkDefaults.model_fields.keys() if self.underlay else {"underlay"}
        return {key: value for key, value in handler(self).items() if key not in unused}

    def ways(self) -> tuple[Conditions, Conditions]:
        """Both directions as the emulator would play them, from the first end and back."""
        if self.underlay:
            return self.underlay.ways()
        buffer = Depth(self.buffer).at(self.capacity)
        way = Conditions(self.capacity, buffer, delay=self.delay, loss=self.loss)
        return way, way


class Flow(Model):
    """Traffic from one node to another."""

    name: Name = Field(description="The flow's name, unique in the scenario.")
    source: Name = Field(
        validation_alias="from", serialization_alias="from", description="The ingress node."
    )
    to: Name = Field(description="The egress node.")
    rate: Annotated[
        Capacity | None, BeforeValidator(lambda value: None if _is_greedy(value) else value)
    ] = Field(default=None, description='The offered rate; absent or "greedy" means no limit.')
    traffic: Literal["udp", "tcp"] = Field(default="udp", description="The transport.")
    streams: int = Field(
        default=1, strict=True, ge=1, le=128, description="The number of connections."
    )
    paths: Paths | None = Field(
        default=None, description="Fixed paths, best first; by default the `max_paths` best."
    )
    weight: Weight = Field(default=1.0, description="The flow's weight in the fair allocation.")
    start: Time = Field(default=0.0, description="When the flow starts.")
    stop: Time | None = Field(default=None, description="When it stops; by default at the end.")
    min_rate: Rate | None = Field(default=None, description="The least rate to allow the flow.")
    max_rate: Capacity | None = Field(default=None, description="The most the flow may send.")
    sticky: Flag = Field(default=False, description="Keep each connection on one path.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_rate_limits(self.min_rate, self.max_rate)
        if self.source == self.to:
            raise ValueError(f"`from` and `to` are both {shown(self.to)}")
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop must come after start ({format_time(self.start)})")
        return self


class Event(Model):
    """A change to one link or one flow."""

    at: Time = Field(description="When the change happens.")
    link: Ends | None = Field(default=None, description="The ends of the link to change.")
    index: int | None = Field(
        default=None, strict=True, ge=1, description="Which parallel link, from 1; absent is all."
    )
    state: Literal["up", "down"] | None = Field(default=None, description="The link's new state.")
    capacity: Capacity | None = Field(default=None, description="The link's new capacity.")
    flow: Name | None = Field(default=None, description="The flow to change.")
    rate: Offer | None = Field(default=None, description='Its new offered rate, or "greedy".')

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.link is None) == (self.flow is None):
            raise ValueError("needs either `link` or `flow`, and not both")
        if self.link is not None:
            if self.rate is not None:
                raise ValueError("`rate` belongs to a flow; did you mean `capacity`?")
            if self.state is None and self.capacity is None:
                raise ValueError("a link event needs `state` or `capacity`")
        elif self.rate is None or (self.state, self.capacity, self.index) != (None, None, None):
            raise ValueError("a flow event needs `rate`, and no `state`, `capacity` or `index`")
        return self


class Scenario(Model):
    """An experiment, for the lab or the model."""

    format: Format = Field(default=FORMAT, description="The version of this file format.")
    name: Name = Field(description="The scenario's name.")
    description: str = Field(default="", max_length=10_000, description="What it shows.")
    duration: Annotated[Time, within(0.1, 86400, format_time)] = Field(
        description="How long a run lasts."
    )
    controller: str = Field(
        default="pool", description="The control law of every node: a name, or a .py file."
    )
    seed: int = Field(default=1, strict=True, ge=0, lt=1 << 63, description="The random seed.")
    max_paths: PathCount = Field(default=3, description="How many shortest paths a flow gets.")
    search_paths: PathCount = Field(
        default=MAX_PATHS,
        description="The most paths under a law that searches; `max_paths` if only that is given.",
    )
    # Left out of results when false, so that releases without this key can still open them.
    encrypt: Flag = Field(
        default=False,
        exclude_if=lambda encrypt: not encrypt,
        description="Encrypt every link, which adds 20 bytes to each datagram.",
    )
    defaults: LinkDefaults = Field(default=LinkDefaults(), description="Settings for every link.")
    links: list[Link] = Field(
        min_length=1,
        max_length=MAX_ENTRIES,
        validation_alias="link",
        serialization_alias="link",
        description="The links, which also name the nodes.",
    )
    flows: list[Flow] = Field(
        default=[],
        max_length=MAX_ENTRIES,
        validation_alias="flow",
        serialization_alias="flow",
        description="The traffic.",
    )
    events: list[Event] = Field(
        default=[],
        max_length=MAX_ENTRIES,
        validation_alias="event",
        serialization_alias="event",
        description="Timed changes.",
    )
    controllers: dict[str, dict[str, Any]] = Field(
        default={}, description="Parameters, in one table per controller."
    )
    positions: dict[Name, tuple[Coordinate, Coordinate]] = Field(
        default={}, description="Where to draw each node: [x, y]."
    )

    _search_paths = model_validator(mode="before")(limit_search)

    @property
    def nodes(self) -> list[str]:
        """The nodes, in order of appearance."""
        return list(dict.fromkeys(end for link in self.links for end in link.ends))

    @field_validator("links")
    @classmethod
    def _apply_defaults(cls, links: list[Link], info: ValidationInfo) -> list[Link]:
        defaults = info.data.get("defaults", LinkDefaults())
        given = {key: getattr(defaults, key) for key in defaults.model_fields_set}
        return [
            link
            if link.underlay
            else link.model_copy(update={k: given[k] for k in given.keys() - link.model_fields_set})
            for link in links
        ]

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        network = _Network(self.links)
        if (name := repeated(flow.name for flow in self.flows)) is not None:
            raise ValueError(f"flow.name: {shown(name)} appears twice")
        for number, flow in enumerate(self.flows, 1):
            network.check_flow(f"flow[{number}]", flow)
            self._check_time(f"flow[{number}].start", flow.start)
            if flow.stop is not None and flow.stop != self.duration:
                self._check_time(f"flow[{number}].stop", flow.stop)
        flows = dict.fromkeys(flow.name for flow in self.flows)
        emulated = any(link.underlay for link in self.links)
        for number, event in enumerate(self.events, 1):
            key = f"event[{number}]"
            self._check_time(f"{key}.at", event.at)
            if event.link is not None:
                count = network.count_links(f"{key}.link", *event.link)
                if event.index is not None and event.index > count:
                    raise ValueError(f"{key}.index: these nodes have only {count} link(s)")
            if event.capacity is not None and emulated:
                self._check_rate_change(f"{key}.capacity", event)
            if event.flow is not None and event.flow not in flows:
                hint = suggest(event.flow, flows)
                raise ValueError(f"{key}.flow: unknown flow {shown(event.flow)}{hint}")
        for node in self.positions:
            network.check_node("positions", node)
        return self

    def links_of(self, event: Event) -> list[int]:
        """The places in `links` of those that an event changes."""
        ends = set(event.link or ())
        numbers = [n for n, link in enumerate(self.links) if set(link.ends) == ends]
        return numbers if event.index is None else numbers[event.index - 1 : event.index]

    def _check_rate_change(self, key: str, event: Event) -> None:
        for number in self.links_of(event):
            if (underlay := self.links[number].underlay) and underlay.common_rate is None:
                raise ValueError(f"{key}: link[{number + 1}] {NO_COMMON_RATE}")

    def _check_time(self, key: str, time: float) -> None:
        if time >= self.duration:
            raise ValueError(
                f"{key}: {format_time(time)} is not before the end of the run; "
                f"`duration` is {format_time(self.duration)}"
            )


class _Network:
    """Answers whether the nodes and links that a scenario refers to exist."""

    def __init__(self, links: list[Link]) -> None:
        self._neighbours: dict[str, Counter[str]] = {}
        for link in links:
            for here, there in (link.ends, link.ends[::-1]):
                self._neighbours.setdefault(here, Counter())[there] += 1
        self._component: dict[str, str] = {}
        for root, peers in self._neighbours.items():
            if peers.total() > MAX_LINKS:
                raise ValueError(f"link: node {shown(root)} has more than {MAX_LINKS} links")
            pending = [root]
            while pending:
                if (node := pending.pop()) not in self._component:
                    self._component[node] = root
                    pending.extend(self._neighbours[node])

    def check_node(self, key: str, node: str) -> None:
        if node not in self._neighbours:
            raise ValueError(f"{key}: unknown node {shown(node)}{suggest(node, self._neighbours)}")

    def count_links(self, key: str, a: str, b: str) -> int:
        self.check_node(key, a)
        self.check_node(key, b)
        if b not in self._neighbours[a]:
            raise ValueError(f"{key}: there is no link between {shown(a)} and {shown(b)}")
        return self._neighbours[a][b]

    def check_flow(self, key: str, flow: Flow) -> None:
        self.check_node(f"{key}.from", flow.source)
        self.check_node(f"{key}.to", flow.to)
        if self._component[flow.source] != self._component[flow.to]:
            raise ValueError(f"{key}: no links connect {shown(flow.source)} to {shown(flow.to)}")
        check_paths(f"{key}.paths", flow.paths or [], flow.source, flow.to)
        for number, path in enumerate(flow.paths or [], 1):
            for a, b in pairwise(path):
                self.count_links(f"{key}.paths[{number}]", a, b)


def shipped_scenarios() -> dict[str, Path]:
    """The scenarios that come with mpathd: name to file, sorted by name."""
    return dict(sorted((file.stem, file) for file in shipped_folder().glob("*.toml")))


def find_scenario(path_or_name: Path | str) -> Path:
    """The file at a path, else the shipped scenario of that name."""
    text = str(path_or_name)
    # A directory of results may well bear the scenario's name.
    if os.path.exists(text) and not os.path.isdir(text):
        return Path(text)
    shipped = shipped_scenarios()
    name = text.removesuffix(".toml")
    if name in shipped:
        return shipped[name]
    if "/" in text or os.path.isdir(text):
        return Path(text)
    raise UserError(f"{text}: no such file or shipped scenario{suggest(name, shipped)}")


def read_traces(scenario: Scenario, folder: Path, source: str) -> Scenario:
    """Find each trace, from `folder`, and read it now so that a bad one is refused now."""
    read: dict[TraceFile, TraceFile] = {}

    def find(trace: TraceFile) -> TraceFile:
        located = trace.located(folder)
        located = read.setdefault(located, located)
        _ = located.steps
        return located

    links = list(scenario.links)
    for number, link in enumerate(links):
        if link.underlay:
            try:
                underlay = link.underlay.with_traces(find)
            except UserError as error:
                raise UserError(f"{source}: link[{number + 1}].underlay: {error}") from None
            links[number] = link.model_copy(update={"underlay": underlay})
    return scenario.model_copy(update={"links": links})


def require_shaped_links(scenario: Scenario, source: str) -> None:
    """Refuse emulated links, which real hosts and containers do not have."""
    for number, link in enumerate(scenario.links, 1):
        if link.underlay:
            raise UserError(
                f"{source}: link[{number}].underlay: only `mpathd lab` and `mpathd sim` emulate "
                "links; give the link a `capacity` in its place"
            )


def parse_scenario(data: dict[str, Any], path: Path) -> Scenario:
    """Validate the parsed file at `path`, where the relative paths in it start."""
    scenario = read_traces(validate(Scenario, data, str(path)), path.parent, str(path))
    if not names_file(scenario.controller):
        return scenario
    located = locate_controller(scenario.controller, path.parent)
    return scenario.model_copy(update={"controller": located})


def load_scenario(path_or_name: Path | str) -> Scenario:
    """Read a scenario from a path, or a shipped one by name."""
    path = find_scenario(path_or_name)
    return parse_scenario(read_toml(path), path)
