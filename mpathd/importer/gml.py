"""GML. NetworkX's reader refuses repeated labels, undeclared parallel edges and non-ASCII text."""

import html
import re
from dataclasses import dataclass, field

from mpathd.config.errors import shown
from mpathd.importer.attributes import add_edge, add_node
from mpathd.importer.topology import Malformed, Topology

_TOKEN = re.compile(r'\n|#.*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
# `html.unescape` alone would also take the "&reg" of "R&region".
_ENTITY = re.compile(r"&#?\w{1,10};")


@dataclass
class _Block:
    key: str
    place: str
    values: dict[str, str] = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)


def _parse(text: str) -> _Block:
    opened, line = [_Block("", "")], 1
    key: str | None = None
    for match in _TOKEN.finditer(text.rstrip()):
        token = match[0]
        if token[0] in "\n#":
            pass
        elif key is None and token == "]" and len(opened) > 1:
            opened.pop()
        elif key is None:
            if not _KEY.fullmatch(token):
                raise Malformed(f"line {line}: expected a GML key, not {shown(token)}")
            key = token
        elif token == "]":
            raise Malformed(f"line {line}: {shown(key)} has no value")
        elif token == "[":
            opened[-1].blocks.append(block := _Block(key.lower(), f"line {line}"))
            opened.append(block)
            key = None
        elif token.count('"') == 1:
            raise Malformed(f"line {line}: the file is cut off inside quotes")
        else:
            opened[-1].values[key] = _ENTITY.sub(lambda m: html.unescape(m[0]), token.strip('"'))
            key = None
        line += token.count("\n")
    if len(opened) > 1:
        last = opened[-1]
        raise Malformed(
            f"line {line}: the file is cut off inside {shown(last.key)} of {last.place}"
        )
    return opened[0]


def read_gml(text: str) -> Topology:
    graphs = [block for block in _parse(text).blocks if block.key == "graph"]
    if not graphs:
        raise Malformed("line 1: the GML holds no `graph [ ... ]`")
    about = graphs[0].values
    topology = Topology("GML", about.get("label", about.get("name", "")))
    topology.directed = about.get("directed") == "1"
    if len(graphs) > 1:
        topology.assume(f"only the first of the file's {len(graphs)} graphs is read")
    for block in graphs[0].blocks:
        if block.key == "node":
            drawn = next((inner.values for inner in block.blocks if inner.key == "graphics"), {})
            add_node(topology, block.place, drawn | block.values)
        elif block.key == "edge":
            add_edge(topology, block.place, block.values)
    return topology
