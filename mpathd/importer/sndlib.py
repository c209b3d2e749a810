"""SNDlib networks and demand matrices, native and XML."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from mpathd.config.errors import shown
from mpathd.importer.topology import Demand, Edge, Malformed, Topology, amount
from mpathd.importer.xmltree import place

_UNITS = {"BITPERSEC": 1.0, "KBITPERSEC": 1e3, "MBITPERSEC": 1e6, "GBITPERSEC": 1e9}
_ENDS = r"\S+ \( (\S+) (\S+) \)"
_RECORDS = {
    "NODES": (r"([^\s()]+)(?: \((?: (\S+) (\S+))? \))?", "ID ( X Y )"),
    "LINKS": (
        _ENDS + r" (\S+) \S+ \S+ \S+ \(((?: \S+ \S+)*) \)",
        "ID ( FROM TO ) CAPACITY COST COST COST ( MODULE COST ... )",
    ),
    "DEMANDS": (_ENDS + r" \S+ (\S+) \S+", "ID ( FROM TO ) UNIT VALUE MAX_LENGTH"),
}


def _unit(topology: Topology, name: str) -> float:
    if name.upper() not in _UNITS:
        stated = f"the unknown unit {shown(name)}" if name else "no unit"
        topology.assume(f"the file states {stated}; its numbers are taken as Mbit/s")
    return _UNITS.get(name.upper(), 1e6)


def _add_link(topology: Topology, edge: Edge, modules: list[str], unit: float) -> None:
    sizes = [amount(edge.place, size) for size in modules if size != "UNLIMITED"]
    if not edge.capacity:
        edge.capacity = max(sizes, default=0) * unit or None
        if edge.capacity:
            topology.assume("a link with no installed capacity gets one of its largest module")
    topology.edges.append(edge)


def _mark_directions(topology: Topology) -> None:
    """Only a model's file says whether links are directed; a link listed both ways shows it."""
    listed = {(edge.a, edge.b) for edge in topology.edges}
    for edge in topology.edges:
        edge.directed = (edge.b, edge.a) in listed


def _records(text: str) -> Iterator[tuple[str, str, str]]:
    """Each line inside a section: the section, the place, and the line evenly spaced."""
    section, start, depth, at = "", "", 0, ""
    for count, raw in enumerate(text.rstrip().split("\n"), 1):
        at = f"line {count}"
        line = " ".join(re.findall(r"[()]|[^\s()]+", raw.partition("#")[0]))
        if not line or line.startswith("?"):
            continue
        if depth == 0:
            if not (match := re.fullmatch(r"(\w+) \(( \))?", line)):
                raise Malformed(f"{at}: expected a section such as `LINKS (`, not {shown(line)}")
            section, start = match[1].upper(), at
        elif line != ")":
            yield section, at, line
        depth += line.count("(") - line.count(")")
    if depth:
        raise Malformed(f"{at}: the file is cut off inside {section} of {start}")


def read_native(text: str) -> Topology:
    topology = Topology("SNDlib native")
    if match := re.search(r"(?m)^# network (\S+)", text):
        topology.name = match[1]
    match = re.search(r"(?m)^[ \t]*unit *= *(\S+)", text)
    unit = _unit(topology, match[1] if match else "")
    for section, at, line in list(_records(text)):
        if section not in _RECORDS:
            if section == "ADMISSIBLE_PATHS":
                topology.assume("admissible paths are ignored; mpathd finds its own")
            continue
        pattern, layout = _RECORDS[section]
        if not (match := re.fullmatch(pattern, line)):
            raise Malformed(f"{at}: expected `{layout}`, not {shown(line)}")
        if section == "NODES":
            topology.add_node(at, match[1], None, match[2], match[3])
        elif section == "LINKS":
            edge = Edge(match[1], match[2], at, amount(at, match[3]) * unit)
            _add_link(topology, edge, match[4].split()[::2], unit)
        else:
            topology.demands.append(Demand(match[1], match[2], at, amount(at, match[3]) * unit))
    if not re.search(r"(?m)^[ \t]*DEMANDS\b", text):
        topology.whole = False
        topology.assume("the file has no DEMANDS section; it is taken as whole, but may be cut off")
    _mark_directions(topology)
    return topology


def _child(element: Element, tag: str) -> str:
    if not (text := element.findtext(tag, "").strip()):
        raise Malformed(f"{place(element)}: <{element.tag}> has no <{tag}>")
    return text


def read_xml(root: Element) -> Topology:
    topology = Topology("SNDlib XML")
    unit = _unit(topology, root.findtext("meta/unit", "").strip())
    topology.geographic = root.find(".//nodes[@coordinatesType='pixel']") is None
    for node in root.iterfind("networkStructure/nodes/node"):
        x, y = node.findtext("coordinates/x"), node.findtext("coordinates/y")
        topology.add_node(place(node), node.get("id", ""), None, x, y)
    for link in root.iterfind("networkStructure/links/link"):
        installed = amount(place(link), link.findtext("preInstalledModule/capacity", "0"))
        edge = Edge(_child(link, "source"), _child(link, "target"), place(link), installed * unit)
        modules = [_child(each, "capacity") for each in link.iter("addModule")]
        _add_link(topology, edge, modules, unit)
    for each in root.iterfind("demands/demand"):
        rate = amount(at := place(each), _child(each, "demandValue")) * unit
        topology.demands.append(Demand(_child(each, "source"), _child(each, "target"), at, rate))
    if root.find(".//admissiblePath") is not None:
        topology.assume("admissible paths are ignored; mpathd finds its own")
    _mark_directions(topology)
    return topology
