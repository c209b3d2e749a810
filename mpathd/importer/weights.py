"""Choose which of the links' attributes, if any, is their IGP weight."""

import math
import re

from mpathd.config.errors import UserError, listed, shown, suggest
from mpathd.config.fields import LEAST_COST, MOST_COST
from mpathd.importer.topology import Edge, Topology, number_or_nan

NONE = "none"
_SURE = re.compile(r"(?:igp|ospf|is-?is)(?:[ _-]?(?:weight|metric|cost))?|(?:link[ _-]?)?metric")
# These may also be a length or a price. Shortest paths add those up all the same.
_LIKELY = [re.compile(rf"(?:link[ _-]?|routing[ _-]?)?{word}") for word in ("weight", "cost")]
_NOT_REPORTED = {"id", "key", "label", "name", "dist"}  # names, and what gives the delay


def _flaw(ways: list[Edge], key: str) -> str:
    """Why the attribute cannot be every link's cost. A gap must not be filled with 1 / capacity."""
    for way in ways:
        if key not in way.others:
            return f"{way.place}: the link has no {shown(key)}"
        if not LEAST_COST <= number_or_nan(value := way.others[key]) <= MOST_COST:
            return (
                f"{way.place}: the {shown(key)} {shown(value)} is no weight above 0 and up to 1e10"
            )
    return ""


def _follows_capacity(ways: list[Edge], key: str) -> bool:
    """Drawing programs make a thick line of a high weight, which routers would avoid."""
    ratios = {f"{number_or_nan(way.others[key]) / (way.capacity or math.nan):.4g}" for way in ways}
    return len(ratios) == 1 and "nan" not in ratios and len({way.capacity for way in ways}) > 1


def choose_costs(topology: Topology, edges: list[Edge], wanted: str | None) -> None:
    """Give every edge a cost from the same attribute, or none any. `wanted` is `--weights`."""
    ways = [way for edge in edges for way in (edge, edge.back) if way]
    keys = list(dict.fromkeys(key for way in ways for key in way.others))
    if wanted and wanted.lower() not in (*keys, NONE):
        raise UserError(f"--weights: no link has {shown(wanted)}{suggest(wanted, [*keys, NONE])}")
    figures = [key for key in keys if any(number_or_nan(x.others.get(key)) > 0 for x in ways)]
    named = [key for pattern in (_SURE, *_LIKELY) for key in figures if pattern.fullmatch(key)]
    for key in [x for x in keys if x == wanted.lower()] if wanted else named:
        flaw = _flaw(ways, key)
        if wanted or _SURE.fullmatch(key):
            if flaw:
                raise UserError(f"{flaw}; give every link one, or use --weights {NONE}")
        elif flaw or _follows_capacity(ways, key):
            reason = flaw or "it rises with the capacity"
            topology.assume(f"{shown(key)} is not taken as the IGP weight ({reason})")
            continue
        topology.assume(f"a link's cost is its {shown(key)} (see --weights)")
        for way in ways:
            way.cost = number_or_nan(way.others[key])
        figures.remove(key)
        break
    if ignored := [shown(key) for key in figures if key not in _NOT_REPORTED]:
        topology.assume(f"ignored attribute(s) of links: {listed(ignored, 20)}")
