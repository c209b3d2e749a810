"""NetworkX node-link JSON, with topohub's `pos`, `dist` and `demands`."""

import json
from collections.abc import Iterator
from typing import Any

from mpathd.config.errors import shown
from mpathd.importer.attributes import add_edge, add_node
from mpathd.importer.topology import Demand, Malformed, Topology, amount

_KEYS = {"directed", "multigraph", "graph", "nodes", "links", "edges"}


def json_object(place: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Malformed(f"{place}: expected a JSON object, not {shown(value)}")
    return value


def listed_objects(data: dict[str, Any], key: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each with its place."""
    if not isinstance(items := data.get(key) or [], list):
        raise Malformed(f"top level: {key!r} must be a list, not {shown(items)}")
    for index, item in enumerate(items):
        yield (place := f"{key}[{index}]"), json_object(place, item)


def parse_json(text: str) -> dict[str, Any]:
    try:
        return json_object("top level", json.loads(text))
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        reason = "the file is cut off" if cut else f"not valid JSON: {error.msg}"
        raise Malformed(f"line {error.lineno}, column {error.colno}: {reason}") from None
    except (RecursionError, ValueError):
        raise Malformed("not valid JSON: a value is too long or too deep") from None


def read_node_link(data: dict[str, Any]) -> Topology:
    about = json_object("graph", data.get("graph") or {})
    topology = Topology("node-link JSON", str(about.get("name") or ""))
    topology.directed = data.get("directed") is True
    # NetworkX 3.6 writes "edges" where earlier versions wrote "links".
    for key, add in (("nodes", add_node), ("links" if "links" in data else "edges", add_edge)):
        if not isinstance(data.get(key), list):
            raise Malformed(f"top level: no list {key!r}, so this is not node-link JSON")
        for place, item in listed_objects(data, key):
            add(topology, place, item)
    if ignored := [shown(key) for key in data if key not in _KEYS]:
        topology.assume("ignored key(s) of the file", *ignored)
    for a, row in json_object("graph.demands", about.get("demands") or {}).items():
        for b, value in json_object(f"graph.demands[{shown(a)}]", row).items():
            place = f"graph.demands[{shown(a)}][{shown(b)}]"
            topology.demands.append(Demand(a, b, place, amount(place, value) * 1e6))
            topology.assume("demands have no unit and are taken as Mbit/s")
    return topology
