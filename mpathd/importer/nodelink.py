"""NetworkX node-link JSON, with topohub's `pos`, `dist` and `demands`."""

import json
from typing import Any

from mpathd.config.errors import shown
from mpathd.importer.attributes import add_edge, add_node
from mpathd.importer.topology import Demand, Malformed, Topology, amount


def _object(place: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Malformed(f"{place}: expected a JSON object, not {shown(value)}")
    return value


def read_node_link(text: str) -> Topology:
    try:
        data = _object("top level", json.loads(text))
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        reason = "the file is cut off" if cut else f"not valid JSON: {error.msg}"
        raise Malformed(f"line {error.lineno}, column {error.colno}: {reason}") from None
    except (RecursionError, ValueError):
        raise Malformed("not valid JSON: a value is too long or too deep") from None
    about = _object("graph", data.get("graph") or {})
    topology = Topology("node-link JSON", str(about.get("name") or ""))
    topology.directed = data.get("directed") is True
    # NetworkX 3.6 writes "edges" where earlier versions wrote "links".
    for key, add in (("nodes", add_node), ("links" if "links" in data else "edges", add_edge)):
        if not isinstance(data.get(key), list):
            raise Malformed(f"top level: no list {key!r}, so this is not node-link JSON")
        for index, item in enumerate(data[key]):
            add(topology, place := f"{key}[{index}]", _object(place, item))
    for a, row in _object("graph.demands", about.get("demands") or {}).items():
        for b, value in _object(f"graph.demands[{shown(a)}]", row).items():
            place = f"graph.demands[{shown(a)}][{shown(b)}]"
            topology.demands.append(Demand(a, b, place, amount(place, value) * 1e6))
            topology.assume("demands have no unit and are taken as Mbit/s")
    return topology
