"""REPETITA graphs and demands: kbit/s, microseconds, and a line for each direction."""

import re
from dataclasses import dataclass, field

from mpathd.config.errors import shown
from mpathd.importer.topology import Demand, Edge, Malformed, Topology, amount

_COLUMNS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}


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
    topology.assume("REPETITA's rates are in kbit/s and its delays in microseconds")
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
                capacity, delay = amount(at, rest[1]) * 1e3, amount(at, rest[2]) / 1e6
                topology.edges.append(Edge(a, b, at, capacity or None, delay))
                topology.assume("IGP weights are ignored")
            else:
                topology.demands.append(Demand(a, b, at, amount(at, rest[0]) * 1e3))
    return topology
