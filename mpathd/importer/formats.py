"""Tell a topology file's format from its content, and add its demand files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpathd.config.errors import UserError, shown
from mpathd.config.files import read_text
from mpathd.config.lines import BadLine, NoTable
from mpathd.importer import sndlib
from mpathd.importer.gml import read_gml
from mpathd.importer.graphml import read_graphml
from mpathd.importer.matrix_csv import open_table, read_matrices
from mpathd.importer.nodelink import parse_json, read_node_link
from mpathd.importer.repetita import read_repetita
from mpathd.importer.topology import Demand, Malformed, Topology
from mpathd.importer.xmltree import parse_xml, place

MAX_BYTES = 16 << 20
_KNOWN = "GraphML, GML, SNDlib, REPETITA or node-link JSON"
_GML = re.compile(r"(?im)^[ \t]*graph\s*\[")


def _parse(text: str) -> Topology | None:
    """None if it can only be a table, which is read when the network is known."""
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
        data = parse_json(text)
        return sndlib.read_json(data) if sndlib.is_json(data) else read_node_link(data)
    if re.match(r"\?SNDlib|(META|NODES|DEMANDS)\s*\(", line):
        return sndlib.read_native(text)
    if re.match(r"(NODES|DEMANDS)\b", line):
        return read_repetita(text)
    if _GML.search(text[:100_000]) or re.match(r"Creator\s", line):
        return read_gml(text)
    return None


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except NoTable as error:
        raise UserError(
            f"{path}: {error}, nor the nodes above a square, nor the start of a {_KNOWN} file"
        ) from None
    except (Malformed, BadLine) as error:
        raise UserError(f"{path}: {error}") from None


def _read(path: Path, series: bool) -> Topology | str:
    with _blaming(path):
        text = read_text(path, MAX_BYTES)
        if (each := _parse(text)) is None:
            return text
        # In a measured series, some intervals have no record.
        if each.edges or each.demands or (series and each.whole):
            return each
        if each.whole:
            raise Malformed(
                f"the {each.kind} file is complete but empty: it lists no links or demands"
            )
        end = text.rstrip().count("\n") + 1
        raise Malformed(f"line {end}: the {each.kind} file ends with no links or demands")


def read_topology(paths: Sequence[Path], series: bool = False) -> Topology:
    """Read one network and any number of demand files, which are summed unless a `series`."""
    files = [(path, _read(path, series)) for path in paths]
    networks = [(path, each) for path, each in files if isinstance(each, Topology) and each.edges]
    if not networks:
        for path, each in files:
            if isinstance(each, str):
                with _blaming(path):
                    open_table(each)
        raise UserError(f"{paths[0]}: holds demands but no links; name the network's file too")
    if len(networks) > 1:
        raise UserError(f"{networks[1][0]}: is a second network; give one, and its demand files")
    path, topology = networks[0]
    topology.name = topology.name or path.stem
    with _blaming(path):
        topology.check_ends([*topology.edges, *topology.demands])
    matrices: list[list[Demand]] = []
    for path, each in files:
        with _blaming(path):
            if isinstance(each, str):
                matrices += read_matrices(each, topology)
            elif each is not topology:
                topology.check_ends(each.demands)
                matrices.append(each.demands)
                for what, about in each.assumed.items():
                    topology.assume(what, *about)
    if series and not matrices:
        raise UserError("--series: name a demand file for each matrix, after the network's")
    if matrices and topology.demands:
        topology.assume("the demand files replace the network's own demands")
    if series or len(matrices) >= len(files):
        topology.set_series(matrices)
    elif matrices:
        topology.demands = [demand for matrix in matrices for demand in matrix]
    return topology
