"""The scenario file: a network, its traffic and what happens to them."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mpathd.config.adjacency import Adjacency
from mpathd.config.cdf import read_cdf
from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import (
    FORMAT,
    Flag,
    Format,
    Model,
    Name,
    PathCount,
    limit_search,
    repeated,
    within,
)
from mpathd.config.files import locate_controller, names_file, read_toml, shipped_folder, validate
from mpathd.config.flow import Event, Flow
from mpathd.config.link import NO_COMMON_RATE, Link, LinkDefaults
from mpathd.config.traces import TraceFile
from mpathd.config.units import Time, format_time
from mpathd.config.workload import MAX_TRANSFERS, Workload
from mpathd.wire.constants import MAX_PATHS

MAX_ENTRIES = 10_000
MAX_WORKLOADS = 100
SEEDS = 1 << 63
SHORTEST_MATRIX = 0.1

Coordinate = Annotated[float, Field(strict=True, allow_inf_nan=False)]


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
    seed: int = Field(
        default=1,
        strict=True,
        ge=0,
        lt=SEEDS,
        description="The seed of workloads, loss and jitter.",
    )
    max_paths: PathCount = Field(default=3, description="How many shortest paths a flow gets.")
    search_paths: PathCount = Field(
        default=MAX_PATHS,
        description="The most paths under a law that searches; `max_paths` if only that is given.",
    )
    encrypt: Flag | None = Field(
        default=None,
        description="Encrypt every link, which adds 20 bytes to each datagram. "
        "By default an export does, and the lab and the simulator do not.",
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
    workloads: list[Workload] = Field(
        default=[],
        max_length=MAX_WORKLOADS,
        validation_alias="workload",
        serialization_alias="workload",
        exclude_if=lambda workloads: not workloads,
        description="Transfers that arrive at random.",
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

    @property
    def steady_flows(self) -> list[Flow]:
        """Those that have no `size`. Only they make phases, and share the optimum."""
        return [flow for flow in self.flows if not flow.size]

    @property
    def has_transfers(self) -> bool:
        return bool(self.workloads) or any(flow.size for flow in self.flows)

    @property
    def matrices(self) -> int:
        """How many `rates` the flows have; 0 if none has any."""
        return next((len(flow.rates) for flow in self.flows if flow.rates), 0)

    @property
    def flow_laws(self) -> list[str]:
        """The laws that flows and workloads name for themselves."""
        named = [x.controller for x in self.flows] + [x.controller for x in self.workloads]
        return list(dict.fromkeys(law for law in named if law is not None))

    def with_flow_laws(self, rename: Callable[[str], str]) -> Self:
        """A copy in which `rename` has replaced each of `flow_laws`."""
        if not self.flow_laws:
            return self
        changes = {
            key: [
                x.model_copy(update={"controller": rename(x.controller)}) if x.controller else x
                for x in getattr(self, key)
            ]
            for key in ("flows", "workloads")
        }
        return self.model_copy(update=changes)

    @field_validator("links")
    @classmethod
    def _apply_defaults(cls, links: list[Link], info: ValidationInfo) -> list[Link]:
        """A link's set keys stay those that it gave itself, so that a sweep can change the rest."""
        defaults = info.data.get("defaults", LinkDefaults())
        given = {key: getattr(defaults, key) for key in defaults.model_fields_set}

        def completed(link: Link) -> Link:
            own = {key: getattr(link, key) for key in link.model_fields_set}
            return Link.model_construct(set(own), **given | own)

        return [completed(link) if given and not link.underlay else link for link in links]

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        network, matrices = Adjacency(self.links), self.matrices
        if (name := repeated(flow.name for flow in self.flows)) is not None:
            raise ValueError(f"flow.name: {shown(name)} appears twice")
        for number, flow in enumerate(self.flows, 1):
            network.check_flow(f"flow[{number}]", flow)
            self._check_span(f"flow[{number}]", flow)
            if flow.rates and len(flow.rates) != matrices:
                raise ValueError(
                    f"flow[{number}].rates: has {len(flow.rates)} values, and the first "
                    f"such list {matrices}"
                )
        if matrices and self.duration / matrices < SHORTEST_MATRIX * (1 - 1e-9):
            raise ValueError(
                f"duration: {matrices} `rates` need at least {format_time(SHORTEST_MATRIX)} each"
            )
        self._check_workloads(network)
        flows = {flow.name: flow for flow in self.flows}
        uneven = not all(link.has_one_rate for link in self.links)
        for number, event in enumerate(self.events, 1):
            key = f"event[{number}]"
            self._check_time(f"{key}.at", event.at)
            if event.link is not None:
                count = network.count_links(f"{key}.link", *event.link)
                if event.index is not None and event.index > count:
                    raise ValueError(f"{key}.index: these nodes have only {count} link(s)")
            if event.capacity is not None and uneven:
                self._check_rate_change(f"{key}.capacity", event)
            if event.flow is not None and event.flow not in flows:
                hint = suggest(event.flow, flows)
                raise ValueError(f"{key}.flow: unknown flow {shown(event.flow)}{hint}")
            if event.flow is not None and flows[event.flow].size:
                raise ValueError(f"{key}.flow: {shown(event.flow)} has a `size`, so no rate to set")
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
            if not self.links[number].has_one_rate:
                raise ValueError(f"{key}: link[{number + 1}] {NO_COMMON_RATE}")

    def _check_workloads(self, network: Adjacency) -> None:
        names = [workload.name for workload in self.workloads]
        if (name := repeated(names)) is not None:
            raise ValueError(f"workload.name: {shown(name)} appears twice")
        for number, flow in enumerate(self.flows if names else (), 1):
            if (stem := re.fullmatch(r"(.*)[.#][0-9]+", flow.name)) and stem[1] in names:
                raise ValueError(
                    f"flow[{number}].name: the workload {shown(stem[1])} needs {shown(flow.name)}"
                )
        for number, workload in enumerate(self.workloads, 1):
            key = f"workload[{number}]"
            self._check_span(key, workload)
            network.check_ends(key, workload.sources or self.nodes, workload.to or self.nodes)

    def _check_span(self, key: str, traffic: Flow | Workload) -> None:
        self._check_time(f"{key}.start", traffic.start)
        if traffic.stop is not None and traffic.stop != self.duration:
            self._check_time(f"{key}.stop", traffic.stop)

    def _check_time(self, key: str, time: float) -> None:
        if time >= self.duration:
            raise ValueError(
                f"{key}: {format_time(time)} is not before the end of the run; "
                f"`duration` is {format_time(self.duration)}"
            )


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


def read_inputs(scenario: Scenario, folder: Path, source: str) -> Scenario:
    """Find the files that it names, from `folder`, and read their data to refuse bad ones now."""
    scenario = _read_cdfs(_read_traces(scenario, folder, source), folder, source)
    if names_file(scenario.controller):
        located = locate_controller(scenario.controller, folder)
        scenario = scenario.model_copy(update={"controller": located})
    return scenario.with_flow_laws(lambda law: locate_controller(law, folder))


def _read_cdfs(scenario: Scenario, folder: Path, source: str) -> Scenario:
    """The points replace the file's name, so that a result or an export needs no file."""
    workloads, expected = list(scenario.workloads), 0.0
    for number, workload in enumerate(workloads):
        if isinstance(workload.cdf, str):
            try:
                points = read_cdf(folder / workload.cdf)
            except UserError as error:
                raise UserError(f"{source}: workload[{number + 1}].cdf: {error}") from None
            workloads[number] = workload = workload.model_copy(update={"cdf": points})
        expected += workload.arrival_rate * ((workload.stop or scenario.duration) - workload.start)
    if expected > MAX_TRANSFERS:
        raise UserError(
            f"{source}: workload: would start about {expected:,.0f} transfers; "
            f"the limit is {MAX_TRANSFERS:,}"
        )
    return scenario.model_copy(update={"workloads": workloads}) if workloads else scenario


def _read_traces(scenario: Scenario, folder: Path, source: str) -> Scenario:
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
    return read_inputs(validate(Scenario, data, str(path)), path.parent, str(path))


def load_scenario(path_or_name: Path | str) -> Scenario:
    """Read a scenario from a path, or a shipped one by name."""
    path = find_scenario(path_or_name)
    return parse_scenario(read_toml(path), path)
