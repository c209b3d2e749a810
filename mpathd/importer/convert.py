"""From topology files to the text of a scenario."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError, shown
from mpathd.config.files import check_toml_size, dump_toml, validate
from mpathd.config.scenario import Scenario
from mpathd.config.units import format_rate, format_time
from mpathd.importer import scaling, traffic
from mpathd.importer.formats import read_topology
from mpathd.importer.network import Link, complete_links, name_nodes, printable_name
from mpathd.importer.topology import Topology
from mpathd.importer.traffic import Pair

_LEAST_RATE = 1e3
_DURATION = 20.0
_MATRIX_TIME = 1.0
_DIGITS = 6
_EXACT_DIGITS = 14  # all but the rounding errors of a change of unit


@dataclass(frozen=True)
class Options:
    """The flags of `mpathd import`, in bit/s and seconds. None leaves the choice to the file."""

    traffic: str | None = None
    flows: int | None = None
    seed: int = 1
    load: float | None = None
    greedy: bool = False
    fit: float | None = None
    scale: float | None = None
    min_capacity: float | None = None
    capacity: float | None = None
    delay: float | None = None
    delay_unit: str | None = None
    weights: str | None = None
    duration: float | None = None
    series: bool = False
    exact: bool = False


@dataclass(frozen=True)
class Imported:
    scenario: Scenario
    assumptions: list[str]
    text: str


def _choose_flows(
    topology: Topology, links: list[Link], options: Options
) -> tuple[dict[Pair, float], bool]:
    """The flows, and whether they are the file's own."""
    graph = scaling.graph_of(links)
    if options.traffic in (None, "demands"):
        if flows := traffic.from_demands(topology, graph, options.flows, options.exact):
            return flows, True
        if options.exact:
            raise UserError("--exact: there are no demands to keep; name a demand file too")
        if options.traffic:
            raise UserError("--traffic demands: there are none to use; name a demand file too")
    elif topology.demands:
        topology.assume(f"the file's demands are not used, as --traffic is {options.traffic}")
    if options.traffic == "none":
        return {}, False
    pattern = options.traffic or "gravity"
    return traffic.generate(topology, graph, pattern, options.flows, options.seed), False


def _scale_capacities(
    topology: Topology, links: list[Link], flows: dict[Pair, float], options: Options
) -> float:
    if (factor := options.scale or (1.0 if options.exact else None)) is None:
        floor = options.min_capacity or scaling.MIN_CAPACITY
        factor = scaling.fit_factor(topology, links, flows, options.fit or scaling.FIT, floor)
    else:
        floor = options.min_capacity or _LEAST_RATE
    scaling.scale_links(topology, links, factor, floor)
    return factor


def _demand_factor(
    topology: Topology,
    links: list[Link],
    flows: dict[Pair, float],
    factor: float | None,
    options: Options,
) -> float:
    """`factor` would keep the flows in the file's proportion to the capacities, if it has one."""
    load = scaling.offered_load(links, flows)
    if factor is not None and options.load is None and load * factor <= 1:
        topology.assume(
            f"demands keep their proportion to the capacities: {load * factor * 100:.3g}% of "
            "those on their shortest paths (--load sets it)"
        )
    else:
        target = options.load or 1.0
        before = "" if factor is None else f", not the file's {load * factor * 100:,.0f}%"
        topology.assume(
            f"flows offer {target * 100:g}% of the capacity on their shortest paths{before} "
            "(see --load and --greedy)"
        )
        factor = target / load
    return factor


def _rates(
    topology: Topology, flows: dict[Pair, float], factor: float, exact: bool
) -> dict[Pair, dict[str, Any]]:
    """Each flow's `rate`, or its `rates`."""

    def spelt(rate: float) -> str:
        return format_rate(rate * factor, _EXACT_DIGITS if exact else _DIGITS)

    if topology.series:
        rates = {pair: [0.0] * len(topology.series) for pair in flows}
        for number, matrix in enumerate(topology.series):
            for demand in matrix:
                if (demand.a, demand.b) in rates:
                    rates[demand.a, demand.b][number] += demand.rate
        return {pair: {"rates": list(map(spelt, each))} for pair, each in rates.items()}
    small = {pair for pair, rate in flows.items() if rate * factor < _LEAST_RATE}
    if small and not exact:
        topology.assume(f"{len(small)} small flow(s) are raised to {format_rate(_LEAST_RATE)}")
    found: dict[Pair, dict[str, Any]] = {pair: {"rate": spelt(x)} for pair, x in flows.items()}
    for pair in small:
        # `rates` has no least value.
        found[pair] = (
            {"rates": [spelt(flows[pair])]} if exact else {"rate": format_rate(_LEAST_RATE)}
        )
    return found


def _link(link: Link, names: dict[str, str], digits: int) -> dict[str, Any]:
    there, back = (
        {
            "capacity": format_rate(capacity, digits),
            "delay": format_time(round(delay, 6)),
            "cost": int(cost) if cost and cost.is_integer() else cost,
        }
        for capacity, delay, cost in (
            (link.capacity, link.delay, link.cost),
            (link.back_capacity, link.back_delay, link.back_cost),
        )
    )
    reverse = {key: value for key, value in back.items() if value != there[key]}
    table = {"ends": [names[link.a], names[link.b]], **there}
    return {**table, "reverse": reverse} if reverse else table


def _tables(topology: Topology, options: Options) -> dict[str, Any]:
    links = complete_links(
        topology, options.capacity, options.delay, options.delay_unit, options.weights
    )
    kept = {end for link in links for end in (link.a, link.b)}
    names = name_nodes(topology, [key for key in topology.labels if key in kept])
    at = topology.positions
    if at and (unplaced := [shown(name) for key, name in names.items() if key not in at]):
        topology.assume(f"{len(unplaced)} node(s) have no coordinates, so no position", *unplaced)
    flows, own = _choose_flows(topology, links, options)
    factor = _scale_capacities(topology, links, flows, options)
    # Demands bear no relation to a capacity that nobody stated.
    related = own and (options.capacity or any(edge.capacity for edge in topology.edges))
    rates: dict[Pair, dict[str, Any]] = {pair: {"rate": "greedy"} for pair in flows}
    if not own or options.greedy:
        topology.series = []
    if flows and not options.greedy:
        if not options.exact:
            factor = _demand_factor(topology, links, flows, factor if related else None, options)
        rates = _rates(topology, flows, factor, options.exact)
    return {
        "positions": {name: at[key] for key, name in names.items() if key in at} or None,
        "link": [_link(link, names, _EXACT_DIGITS if options.exact else _DIGITS) for link in links],
        "flow": [
            {"name": f"f{number}", "from": names[a], "to": names[b], **rate}
            for number, ((a, b), rate) in enumerate(rates.items(), 1)
        ],
    }


def convert(paths: Sequence[Path], options: Options) -> Imported:
    """Read a network and its demand files. The result is valid, or a UserError says why not."""
    topology = read_topology(paths, options.series)
    return describe(topology, options, str(paths[0]), f"Imported from {topology.kind}", "import")


def describe(
    topology: Topology, options: Options, source: str, description: str, command: str
) -> Imported:
    """The scenario for a topology. `source` names it in errors."""
    try:
        tables = _tables(topology, options)
    except UserError as error:
        raise UserError(f"{source}: {error}") from None
    duration = options.duration or len(topology.series) * _MATRIX_TIME or _DURATION
    if count := len(topology.series):
        each = format_time(duration / count, 4)
        topology.assume(f"{count} matrices follow one another, {each} each (see --duration)")
    data = {
        "name": printable_name(topology.name) or "imported",
        "description": description,
        "duration": format_time(duration),
        "seed": options.seed,
    } | {key: value for key, value in tables.items() if value}
    notes = topology.notes()
    comments = [
        textwrap.fill(note, 100, initial_indent="# - ", subsequent_indent="#   ") for note in notes
    ]
    text = "\n".join([f"# Assumptions of `mpathd {command}`:", *comments, "", dump_toml(data)])
    source = f"the scenario for {source}"
    try:
        check_toml_size(source, text)
    except UserError as error:
        fewer = "demands" if options.exact else "--flows"
        raise UserError(f"{error}; use fewer matrices or {fewer}") from None
    return Imported(validate(Scenario, data, source), notes, text)
