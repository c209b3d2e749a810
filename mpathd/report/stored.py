"""The parts of a result document that a report reads, and their validation.

Only the keys that the first results of format 1 had are required, and unknown keys are ignored.
"""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from mpathd.config.errors import UserError, shown
from mpathd.config.files import read_text, validate
from mpathd.config.scenario import Scenario

RESULT_FILE = "result.json"
_FORMAT = 1
_MAX_BYTES = 2 << 30

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e30, le=1e30)]
Price = Annotated[float, Field(strict=True, allow_inf_nan=False)]  # a law may run away
Samples = list[Number | None]


class PathMean(BaseModel):
    nodes: list[str]
    links: list[int] = []
    rate_bps: Number
    optimum_bps: Number | None = None
    rtt_s: Number | None = None


class FlowMean(BaseModel):
    rate_bps: Number
    optimum_bps: Number
    paths: list[PathMean] = []


class Direction(BaseModel):
    link: int
    source: str = Field(validation_alias="from")
    to: str


class LinkMean(Direction):
    up: bool = True
    utilisation: Number | None = None


class Totals(BaseModel):
    throughput_bps: Number
    usage_bps: Number
    max_utilisation: Number | None = None


class Cpu(BaseModel):
    saturated: bool = False


class Phase(Totals):
    start_s: Number
    end_s: Number
    changes: list[str] = []
    max_offered_utilisation: Number | None = None
    offered_bps: Number | None = None
    delivered_share: Number | None = None
    settle_s: Number | None = None
    fairness: Number | None = None
    cpu: Cpu | None = None
    optimum: Totals
    fixed_paths_optimum: Totals | None = None
    flows: dict[str, FlowMean]
    links: list[LinkMean] = []

    @property
    def length(self) -> float:
        return self.end_s - self.start_s

    @property
    def offered_peak(self) -> float | None:
        """A result that does not state it has carried the same, if it delivered all."""
        best = self.optimum
        whole = (
            0 < (best.max_utilisation or 0) < 1 and self.throughput_bps > 0.99 * best.throughput_bps
        )
        if self.max_offered_utilisation is None and whole:
            return self.max_utilisation
        return self.max_offered_utilisation

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.length <= 0:
            raise ValueError("end_s must come after start_s")
        return self


class PathSeries(BaseModel):
    nodes: list[str]
    links: list[int] = []
    rate_bps: Samples
    rtt_s: Samples = []
    price: list[Price | None] = []


class FlowSeries(BaseModel):
    rate_bps: Samples
    paths: list[PathSeries] = []


class LinkSeries(Direction):
    capacity_bps: Samples = []
    load_bps: Samples = []
    queue_delay_s: Samples = []
    price: list[Price | None] = []


class HopSeries(BaseModel):
    peer: str
    link: int
    share: Samples
    price: list[Price | None] = []
    blocked: list[bool | None] = []


class RouteSeries(BaseModel):
    node: str
    destination: str
    next_hops: list[HopSeries]


class Series(BaseModel):
    time_s: list[Number] = []
    flows: dict[str, FlowSeries] = {}
    transfers_bps: Samples = []
    links: list[LinkSeries] = []
    routes: list[RouteSeries] = []

    def columns(self) -> Iterator[tuple[str, list[Any]]]:
        """Every recorded series, under a name that starts with a word of ours."""
        owners: list[tuple[str, BaseModel]] = []
        for name, flow in self.flows.items():
            owners.append((f"flow {name}", flow))
            owners += [
                (f"flow {name} path {number} {'>'.join(path.nodes)}", path)
                for number, path in enumerate(flow.paths, 1)
            ]
        owners += [(f"link {link.link} {link.source}>{link.to}", link) for link in self.links]
        owners += [
            (f"node {route.node} to {route.destination} via {hop.peer} link {hop.link}", hop)
            for route in self.routes
            for hop in route.next_hops
        ]
        for name, owner in owners:
            for key, values in owner:
                if key not in ("nodes", "links", "paths") and isinstance(values, list) and values:
                    yield f"{name} {key}", values
        if self.transfers_bps:
            yield "transfers rate_bps", self.transfers_bps

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        for name, values in self.columns():
            if len(values) != len(self.time_s):
                raise ValueError(
                    f"{shown(name)} has {len(values)} values, and time_s has {len(self.time_s)}"
                )
        return self


class ControllerFile(BaseModel):
    name: str
    sha256: str
    text: str


class Transfer(BaseModel):
    size_bytes: Annotated[Number, Field(gt=0)]
    start_s: Number
    completion_s: Number | None = None
    slowdown: Number | None = None


class Run(BaseModel):
    controller: str
    label: str | None = None
    controller_file: ControllerFile | None = None
    flow_controller_files: list[ControllerFile] = []
    seed: int | None = None
    settings: dict[str, Any] = {}
    variant: int | None = None
    source: str = "unknown"
    parameters: dict[str, Any] = {}
    efficiency: Number = 1.0
    warnings: list[str] = []
    failures: list[str] = []
    phases: list[Phase] = Field(min_length=1)
    transfers: dict[str, Transfer] = {}
    series: Series = Series()

    @property
    def name(self) -> str:
        return self.label or self.controller

    @property
    def saturated(self) -> bool:
        return any(phase.cpu and phase.cpu.saturated for phase in self.phases)


class Skipped(BaseModel):
    controller: str
    reason: str


class Result(BaseModel):
    version: str | None = None
    seed: int | None = None
    scenario: Scenario | None = None
    runs: list[Run] = Field(min_length=1)
    skipped: list[Skipped] = []
    variants: list[Scenario] = []

    def scenario_of(self, run: Run) -> Scenario | None:
        return self.scenario if run.variant is None else self.variants[run.variant]

    @model_validator(mode="after")
    def _variants_exist(self) -> Self:
        for number, run in enumerate(self.runs, 1):
            if run.variant is not None and not 0 <= run.variant < len(self.variants):
                raise ValueError(f"runs[{number}].variant: there is no variant {run.variant}")
        return self


@dataclass(frozen=True)
class Stored:
    """A result, and what to call the place it came from."""

    origin: str
    result: Result


def parse(document: object, source: str) -> Result:
    """Validate a result document; errors name `source` and the key."""
    if not isinstance(document, dict) or "format" not in document:
        raise UserError(f"{source}: not a result of `mpathd sim` or `mpathd lab run`")
    if document["format"] != _FORMAT:
        found = shown(document["format"])
        raise UserError(f"{source}: has format {found}; this mpathd reads format {_FORMAT}")
    return validate(Result, document, source)


def load(place: Path) -> Stored:
    """Read a directory's result, or a result file."""
    path = place / RESULT_FILE if os.path.isdir(place) else place
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except json.JSONDecodeError as error:
        raise UserError(f"{path}: not valid JSON, or cut off: {error}") from None
    except (RecursionError, ValueError):
        raise UserError(f"{path}: not valid JSON: a value is too long or too deep") from None
    named = Path(os.path.abspath(path))
    origin = named.parent.name if named.name == RESULT_FILE else named.stem
    return Stored(origin, parse(document, str(path)))
