"""REPETITA graphs and demands: kbit/s, IGP weights, and a line for each direction."""

import re
from dataclasses import dataclass, field
from statistics import median

from mpathd.config.errors import shown
from mpathd.importer.topology import (
    FIBRE_KM_PER_SECOND,
    Demand,
    Edge,
    Malformed,
    Topology,
    amount,
    great_circle,
)

_COLUMNS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}
_PLACEHOLDER = 10  # the delay of every link, in a graph that has no real ones
_ROCKETFUEL = re.compile(r".*,\+.*[0-9]")  # as in "Paris,+France42"


@dataclass
class _Section:
    name: str
    place: str
    count: int | None
    rows: list[tuple[str, list[str]]] = field(default_factory=list)


def _sections(text: str) -> list[_Section]:
    sections: list[_Section] = []
    for count, line in enumerate(text.split("\n"), 1):
        at, words = f"line {count}", line.split()
        if not words or words[0].startswith("#"):
            continue
        if match := re.fullmatch(r"(NODES|EDGES|DEMANDS)(?: ([0-9]{1,9}))?", " ".join(words)):
            sections.append(_Section(match[1], at, int(match[2]) if match[2] else None))
            continue
        if not sections:
            raise Malformed(f"{at}: expected NODES or DEMANDS and a count, not {shown(line)}")
        section = sections[-1]
        columns = _COLUMNS[section.name].split()
        if not section.rows and [word.lower() for word in words[:2]] == columns[:2]:
            continue
        if section.name == "NODES" and len(words) > 3:
            words = [" ".join(words[:-2]), *words[-2:]]
        if len(words) != len(columns):
            raise Malformed(f"{at}: expected `{_COLUMNS[section.name]}`, not {shown(line)}")
        section.rows.append((at, words))
    return sections


def read_repetita(text: str) -> Topology:
    topology = Topology("REPETITA", directed=True)
    topology.assume("REPETITA's rates are in kbit/s")
    sections = _sections(text)
    topology.whole = any(each.name != "NODES" and each.count is not None for each in sections)
    for section in sections:
        if section.count not in (None, found := len(section.rows)):
            last = section.rows[-1][0] if section.rows else section.place
            raise Malformed(
                f"{last}: {section.name} of {section.place} announces {section.count} entries "
                f"but has {found}"
                + ("; the file is cut off" if found < (section.count or 0) else "")
            )
        for index, (at, (label, a, b, *rest)) in enumerate(section.rows):
            if section.name == "NODES":
                topology.add_node(at, str(index), label, a, b)
            elif section.name == "EDGES":
                capacity, delay = amount(at, rest[1]), amount(at, rest[2])
                edge = Edge(a, b, at, capacity * 1e3 or None, bare_delay=delay)
                edge.others["igp weight"] = rest[0]
                topology.edges.append(edge)
            else:
                topology.demands.append(Demand(a, b, at, amount(at, rest[0]) * 1e3))
    topology.delay_unit = _delay_unit(topology)
    return topology


def _delay_unit(topology: Topology) -> str:
    """The graphs from the Topology Zoo have microseconds, and those from Rocketfuel milliseconds.

    No file says which, so microseconds that are too short to believe leave it in doubt.
    """
    delays = [edge.bare_delay or 0 for edge in topology.edges]
    if not delays or max(delays) >= 1000 or (min(delays) == max(delays) <= _PLACEHOLDER):
        return "us"
    if (
        sum(map(bool, map(_ROCKETFUEL.fullmatch, topology.labels.values())))
        > len(topology.labels) / 2
    ):
        return "ms"
    # A node whose place is unknown stands at 0, 0.
    at = {key: xy for key, xy in topology.positions.items() if any(xy) and topology.in_degrees}
    over_fibre = [
        (edge.bare_delay or 0) / 1e6 * FIBRE_KM_PER_SECOND / km
        for edge in topology.edges
        if edge.a in at and edge.b in at and (km := great_circle(at[edge.a], at[edge.b]))
    ]
    # A wrong unit is off by a thousand, and 30 lies midway.
    believable = median(over_fibre) > 1 / 30 if over_fibre else max(delays) >= 100
    return "us" if believable else ""
