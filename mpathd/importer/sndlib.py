"""SNDlib networks and demand matrices, native, XML and JSON."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from mpathd.config.errors import shown
from mpathd.importer.attributes import add_node, required
from mpathd.importer.nodelink import json_object, listed_objects
from mpathd.importer.topology import Demand, Edge, Malformed, Topology, amount
from mpathd.importer.xmltree import place

_UNITS = {"BITPERSEC": 1.0, "KBITPERSEC": 1e3, "MBITPERSEC": 1e6, "GBITPERSEC": 1e9}
_OWN_PATHS = "admissible paths are ignored; mpathd finds its own"
_ENDS = r"\S+ \( (\S+) (\S+) \)"
_RECORDS = {
    "NODES": (r"([^\s()]+)(?: \((?: (\S+) (\S+))? \))?", "ID ( X Y )"),
    "LINKS": (
        _ENDS + r" (\S+) \S+ (\S+) \S+ \(((?: \S+ \S+)*) \)",
        "ID ( FROM TO ) CAPACITY COST COST COST ( MODULE COST ... )",
    ),
    "DEMANDS": (_ENDS + r" \S+ (\S+) (\S+)", "ID ( FROM TO ) UNIT VALUE MAX_LENGTH"),
}


def _unit(topology: Topology, name: str) -> float:
    if name.upper() not in _UNITS:
        stated = f"the unknown unit {shown(name)}" if name else "no unit"
        topology.assume(f"the file states {stated}; its numbers are taken as Mbit/s")
    return _UNITS.get(name.upper(), 1e6)


def _add_link(
    topology: Topology, edge: Edge, modules: list[Any], unit: float, routing_cost: object
) -> None:
    if routing_cost is not None:
        edge.others["routing_cost"] = routing_cost
    sizes = [amount(edge.place, size) for size in modules if size != "UNLIMITED"]
    if not edge.capacity:
        edge.capacity = max(sizes, default=0) * unit or None
        if edge.capacity:
            topology.assume("a link with no installed capacity gets one of its largest module")
    topology.edges.append(edge)


def _add_demand(topology: Topology, demand: Demand, most_hops: object) -> None:
    topology.demands.append(demand)
    if str(most_hops).strip().upper() not in ("", "NONE", "UNLIMITED"):
        topology.assume("the demands' hop limits are ignored", shown(most_hops))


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
                topology.assume(_OWN_PATHS)
            continue
        pattern, layout = _RECORDS[section]
        if not (match := re.fullmatch(pattern, line)):
            raise Malformed(f"{at}: expected `{layout}`, not {shown(line)}")
        if section == "NODES":
            topology.add_node(at, match[1], None, match[2], match[3])
        elif section == "LINKS":
            edge = Edge(match[1], match[2], at, amount(at, match[3]) * unit)
            _add_link(topology, edge, match[5].split()[::2], unit, match[4])
        else:
            demand = Demand(match[1], match[2], at, amount(at, match[3]) * unit)
            _add_demand(topology, demand, match[4])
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
        _add_link(topology, edge, modules, unit, link.findtext("routingCost"))
    for each in root.iterfind("demands/demand"):
        rate = amount(at := place(each), _child(each, "demandValue")) * unit
        demand = Demand(_child(each, "source"), _child(each, "target"), at, rate)
        _add_demand(topology, demand, each.findtext("maxPathLength"))
    if root.find(".//admissiblePath") is not None:
        topology.assume(_OWN_PATHS)
    _mark_directions(topology)
    return topology


def is_json(data: dict[str, Any]) -> bool:
    """It has nodes and links as node-link JSON does, but SNDlib's names for the rest."""
    first = next(
        (x[0] for key in ("links", "demands") if isinstance(x := data.get(key), list) and x), 0
    )
    spelt = isinstance(first, dict) and first.keys() & {
        "pre_installed_capacity",
        "modules",
        "demand_value",
    }
    return bool(spelt) or "admissible_paths" in data


def read_json(data: dict[str, Any]) -> Topology:
    topology = Topology("SNDlib JSON")
    unit = _unit(topology, str(json_object("meta", data.get("meta") or {}).get("unit") or ""))
    for at, node in listed_objects(data, "nodes"):
        add_node(topology, at, node)
    for at, link in listed_objects(data, "links"):
        installed = amount(at, link.get("pre_installed_capacity") or 0) * unit
        edge = Edge(required(at, link, "source"), required(at, link, "target"), at, installed)
        if not isinstance(modules := link.get("modules") or [], list):
            raise Malformed(f"{at}: `modules` must be a list, not {shown(modules)}")
        sizes = [
            x[0] if x and isinstance(x, list) else required(at, json_object(at, x), "capacity")
            for x in modules
        ]
        _add_link(topology, edge, sizes, unit, link.get("routing_cost"))
    for at, each in listed_objects(data, "demands"):
        a, b, value = (required(at, each, key) for key in ("source", "target", "demand_value"))
        _add_demand(
            topology, Demand(a, b, at, amount(at, value) * unit), each.get("max_path_length")
        )
    if data.get("admissible_paths"):
        topology.assume(_OWN_PATHS)
    _mark_directions(topology)
    return topology
