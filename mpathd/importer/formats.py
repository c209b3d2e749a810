"""Tell a topology file's format from its content, and add its demand files."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unicodedata import normalize

from mpathd.config.errors import UserError, shown
from mpathd.config.files import read_text
from mpathd.importer import sndlib
from mpathd.importer.gml import read_gml
from mpathd.importer.graphml import read_graphml
from mpathd.importer.matrix_csv import KIND, read_matrices
from mpathd.importer.nodelink import read_node_link
from mpathd.importer.repetita import read_repetita
from mpathd.importer.topology import Demand, Malformed, Topology
from mpathd.importer.xmltree import parse_xml, place

MAX_BYTES = 16 << 20
_KNOWN = "GraphML, GML, SNDlib, REPETITA or node-link JSON"
_GML = re.compile(r"(?im)^[ \t]*graph\s*\[")


def _parse(text: str) -> Topology:
    first = re.search(r"(?m)^[^\S\n]*([^\s#].*)", text)
    if first is None:
        raise Malformed(f"is empty; expected {_KNOWN}")
    line = first[1]
    if line.startswith("<"):
        if re.match(r"(?i)<(!doctype )?html", line):
            raise Malformed(f"line 1: this is a web page; download the raw {_KNOWN} file")
        root = parse_xml(text)
        if root.tag not in ("graphml", "network"):
            raise Malformed(f"{place(root)}: root element {shown(root.tag)}; expected {_KNOWN}")
        return read_graphml(root) if root.tag == "graphml" else sndlib.read_xml(root)
    if line.startswith("{"):
        return read_node_link(text)
    if re.match(r"\?SNDlib|(META|NODES|DEMANDS)\s*\(", line):
        return sndlib.read_native(text)
    if re.match(r"(NODES|DEMANDS)\b", line):
        return read_repetita(text)
    if _GML.search(text[:100_000]) or re.match(r"Creator\s", line):
        return read_gml(text)
    if matrices := read_matrices(text):
        return matrices
    number = text.count("\n", 0, first.start()) + 1
    raise Malformed(
        f"line {number}: {shown(line)} does not begin a {_KNOWN} file, "
        "or a table of `from`, `to` and `rate`"
    )


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Malformed as error:
        raise UserError(f"{path}: {error}") from None


def read_topology(paths: Sequence[Path], series: bool = False) -> Topology:
    """Read one network and any number of demand files, which are summed unless a `series`."""
    files: list[tuple[Path, Topology]] = []
    for path in paths:
        with _blaming(path):
            text = read_text(path, MAX_BYTES)
            files.append((path, each := _parse(text)))
            # In a measured series, some intervals have no record.
            if not each.edges and not each.demands and not (series and each.whole):
                if each.whole:
                    raise Malformed(
                        f"the {each.kind} file is complete but empty: it lists no links or demands"
                    )
                end = text.rstrip().count("\n") + 1
                raise Malformed(f"line {end}: the {each.kind} file ends with no links or demands")
    networks = [(path, each) for path, each in files if each.edges]
    if not networks:
        raise UserError(f"{paths[0]}: holds demands but no links; name the network's file too")
    if len(networks) > 1:
        raise UserError(f"{networks[1][0]}: is a second network; give one, and its demand files")
    path, topology = networks[0]
    topology.name = topology.name or path.stem
    with _blaming(path):
        topology.check_ends([*topology.edges, *topology.demands])
    matrices = [(path, each) for path, each in files if not each.edges]
    if matrices and topology.demands:
        topology.assume("the demand files replace the network's own demands")
        topology.demands = []
    by_time: dict[tuple[int, str], list[Demand]] = {}
    for number, (path, matrix) in enumerate(matrices):
        with _blaming(path):
            if matrix.kind == KIND:
                _resolve_labels(topology, matrix.demands)
            topology.check_ends(matrix.demands)
        for time in dict.fromkeys(demand.time for demand in matrix.demands) or [""]:
            by_time[number, time] = []
        for demand in matrix.demands:
            by_time[number, demand.time].append(demand)
        topology.demands += matrix.demands
        topology.assumed = matrix.assumed | topology.assumed
    if series and not matrices:
        raise UserError("--series: name a demand file for each matrix, after the network's")
    if series or len(by_time) > len(matrices):
        topology.set_series(list(by_time.values()))
    return topology


def _resolve_labels(topology: Topology, demands: list[Demand]) -> None:
    """People name nodes by their labels, where a file's ids are often only numbers."""
    labels = {key: normalize("NFKC", label).strip() for key, label in topology.labels.items()}
    counts = Counter(labels.values())
    ids = {label: key for key, label in labels.items() if counts[label] == 1}
    for demand in demands:
        demand.a, demand.b = ids.get(demand.a, demand.a), ids.get(demand.b, demand.b)
