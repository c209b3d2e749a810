"""The node and edge attributes that GraphML, GML and node-link JSON have in common."""

from collections.abc import Mapping
from typing import Any

from mpathd.config.errors import shown
from mpathd.config.units import UnitError, format_rate, parse_time
from mpathd.importer.speeds import read_speed
from mpathd.importer.topology import Edge, Malformed, Topology, amount

Attributes = Mapping[str, Any]

_CAPACITIES = "capacity", "bandwidth", "bw", "speed"
_READ = {"source", "target", "directed", "delay", "latency", "linkspeed", "linkspeedraw"}
_READ.update(_CAPACITIES)


def _folded(attributes: Attributes) -> dict[str, Any]:
    return {key.lower(): value for key, value in attributes.items() if value not in (None, "")}


def required(place: str, attributes: Attributes, key: str) -> str:
    if key not in attributes:
        raise Malformed(f"{place}: `{key}` is missing")
    return str(attributes[key])


def add_node(topology: Topology, place: str, attributes: Attributes) -> None:
    given = _folded(attributes)
    x, y = given.get("longitude", given.get("lon")), given.get("latitude", given.get("lat"))
    if x is None and isinstance(pos := given.get("pos"), list) and len(pos) >= 2:
        x, y = pos[:2]
    elif x is None and "x" in given:
        x, y, topology.geographic = given["x"], given.get("y"), False
    label = given.get("label", given.get("name"))
    topology.add_node(place, required(place, given, "id"), label, x, y)


def add_edge(topology: Topology, place: str, attributes: Attributes) -> None:
    given = _folded(attributes)
    edge = Edge(required(place, given, "source"), required(place, given, "target"), place)
    edge.capacity = _capacity(topology, place, given)
    if "dist" in given:
        edge.km = amount(place, given["dist"])
    if (delay := given.get("delay", given.get("latency"))) is not None:
        try:
            edge.delay = parse_time(delay)
        except UnitError:
            edge.bare_delay = amount(place, delay)
    edge.others = {key: value for key, value in given.items() if key not in _READ}
    if "linkstatus" in given:
        topology.assume("links count as working whatever their status", shown(given["linkstatus"]))
    topology.edges.append(edge)


def _capacity(topology: Topology, place: str, given: Attributes) -> float | None:
    if raw := amount(place, given.get("linkspeedraw", 0)):
        return raw
    texts = [f"{given.get('linkspeed', '')} {given.get('linkspeedunits', '')}"]
    for key in _CAPACITIES:
        try:
            float(str(given.get(key)))
        except ValueError:
            texts.append(str(given.get(key, "")))
        else:
            value = amount(place, given[key])
            topology.assume(f"`{key}` without a unit is in Mbit/s, or in bit/s from a million up")
            return (value if value >= 1e6 else value * 1e6) or None
    texts += [str(given.get(key, "")) for key in ("linklabel", "linktype", "linknote", "label")]
    for text in texts:
        if speed := read_speed(text):
            topology.assume("speeds read from text", f"{shown(text)} as {format_rate(speed, 6)}")
            return speed
    return None
