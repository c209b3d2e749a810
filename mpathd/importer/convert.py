"""From topology files to the text of a scenario."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError, shown
from mpathd.config.files import dump_toml, validate
from mpathd.config.scenario import Scenario
from mpathd.config.units import format_rate, format_time
from mpathd.importer import scaling, traffic
from mpathd.importer.formats import read_topology
from mpathd.importer.network import Link, complete_links, name_nodes, printable_name
from mpathd.importer.topology import Topology
from mpathd.importer.traffic import Pair

_LEAST_RATE = 1e3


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
    duration: float = 20.0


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
        if flows := traffic.from_demands(topology, graph, options.flows):
            return flows, True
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
    if (factor := options.scale) is None:
        floor = options.min_capacity or scaling.MIN_CAPACITY
        factor = scaling.fit_factor(topology, links, flows, options.fit or scaling.FIT, floor)
    else:
        floor = options.min_capacity or _LEAST_RATE
    scaling.scale_links(topology, links, factor, floor)
    return factor


def _rates(
    topology: Topology,
    links: list[Link],
    flows: dict[Pair, float],
    factor: float | None,
    options: Options,
) -> dict[Pair, str]:
    """`factor` would keep the flows in the file's proportion to the capacities, if it has one."""
    if options.greedy or not flows:
        return dict.fromkeys(flows, "greedy")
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
    if small := sum(rate * factor < _LEAST_RATE for rate in flows.values()):
        topology.assume(f"{small} small flow(s) are raised to {format_rate(_LEAST_RATE)}")
    return {pair: format_rate(max(r * factor, _LEAST_RATE), 6) for pair, r in flows.items()}


def _tables(topology: Topology, options: Options) -> dict[str, Any]:
    links = complete_links(topology, options.capacity, options.delay)
    kept = {end for link in links for end in (link.a, link.b)}
    names = name_nodes(topology, [key for key in topology.labels if key in kept])
    at = topology.positions
    if at and (unplaced := [shown(name) for key, name in names.items() if key not in at]):
        topology.assume(f"{len(unplaced)} node(s) have no coordinates, so no position", *unplaced)
    flows, own = _choose_flows(topology, links, options)
    factor = _scale_capacities(topology, links, flows, options)
    # Demands bear no relation to a capacity that nobody stated.
    related = own and (options.capacity or any(edge.capacity for edge in topology.edges))
    rates = _rates(topology, links, flows, factor if related else None, options)
    return {
        "positions": {name: at[key] for key, name in names.items() if key in at} or None,
        "link": [
            {
                "ends": [names[link.a], names[link.b]],
                "capacity": format_rate(link.capacity, 6),
                "delay": format_time(round(link.delay, 6)),
            }
            for link in links
        ],
        "flow": [
            {"name": f"f{number}", "from": names[a], "to": names[b], "rate": rate}
            for number, ((a, b), rate) in enumerate(rates.items(), 1)
        ],
    }


def convert(paths: Sequence[Path], options: Options) -> Imported:
    """Read a network and its demand files. The result is valid, or a UserError says why not."""
    topology = read_topology(paths)
    try:
        tables = _tables(topology, options)
    except UserError as error:
        raise UserError(f"{paths[0]}: {error}") from None
    data = {
        "name": printable_name(topology.name) or "imported",
        "description": f"Imported from {topology.kind}",
        "duration": format_time(options.duration),
        "seed": options.seed,
    } | {key: value for key, value in tables.items() if value}
    scenario = validate(Scenario, data, f"the scenario for {paths[0]}")
    notes = topology.notes()
    comments = [
        textwrap.fill(note, 100, initial_indent="# - ", subsequent_indent="#   ") for note in notes
    ]
    text = "\n".join(["# Assumptions of `mpathd import`:", *comments, "", dump_toml(data)])
    return Imported(scenario, notes, text)
