"""GraphML. NetworkX's reader reorders links, invents a misspelt node and names no line."""

from xml.etree.ElementTree import Element

from mpathd.importer.attributes import add_edge, add_node
from mpathd.importer.topology import Malformed, Topology
from mpathd.importer.xmltree import place


def read_graphml(root: Element) -> Topology:
    graphs = root.findall("graph")
    if not graphs:
        raise Malformed(f"{place(root)}: <graphml> holds no <graph>")
    graph = graphs[0]
    names: dict[str, str] = {}
    defaults: dict[str, dict[str, str]] = {}
    for key in root.findall("key"):
        name = names[key.get("id", "")] = key.get("attr.name", key.get("id", ""))
        if default := key.findtext("default"):
            defaults.setdefault(key.get("for", "all"), {})[name] = default.strip()

    def attributes(element: Element) -> dict[str, str]:
        found = defaults.get("all", {}) | defaults.get(element.tag, {})
        for data in element.findall("data"):
            found[names.get(key := data.get("key", ""), key)] = (data.text or "").strip()
        return found | element.attrib

    about = attributes(graph)
    topology = Topology("GraphML", about.get("label", about.get("name", "")))
    topology.directed = graph.get("edgedefault") == "directed"
    if len(graphs) > 1:
        topology.assume(f"only the first of the file's {len(graphs)} graphs is read")
    for node in graph.iter("node"):
        add_node(topology, place(node), attributes(node))
    for edge in graph.iter("edge"):
        add_edge(topology, place(edge), attributes(edge))
        if (directed := edge.get("directed")) is not None:
            topology.edges[-1].directed = directed in ("true", "1")
    return topology
