"""XML without namespaces or entities, in which each element knows its line."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from mpathd.config.errors import shown
from mpathd.importer.topology import Malformed

# No XML name holds a space, so this cannot hide one of the file's attributes.
_PLACE = " place"
_READABLE = re.compile(r"(?i)utf.*|(us-)?ascii|(iso.?8859|latin).?1|(windows|cp).?1252")


def place(element: Element) -> str:
    return element.attrib[_PLACE]


def parse_xml(text: str) -> Element:
    builder, parser = TreeBuilder(), expat.ParserCreate()
    opened: list[Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        attributes[_PLACE] = f"line {parser.CurrentLineNumber + skipped}"
        opened.append(builder.start(tag.rpartition(":")[2], attributes))

    def end(_tag: str) -> None:
        builder.end(opened.pop().tag)

    def refuse(*_: object) -> None:
        line = parser.CurrentLineNumber + skipped
        raise Malformed(f"line {line}: declares an XML entity; entities are not expanded")

    def declared(_version: str, encoding: str | None, _standalone: int) -> None:
        if encoding and not _READABLE.fullmatch(encoding) and not text.isascii():
            raise Malformed(
                f"line {1 + skipped}: declares the encoding {shown(encoding)}; "
                "save the file as UTF-8, and declare that"
            )

    # XML allows nothing before its declaration, but a pasted file often starts with a blank line.
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler, parser.XmlDeclHandler = refuse, declared
    complete = False
    try:
        parser.Parse(body, False)
        complete = True
        parser.Parse("", True)
    except expat.ExpatError as error:
        reason = f"not valid XML: {expat.ErrorString(error.code)}"
        if complete and opened:
            reason = f"the file is cut off inside <{opened[-1].tag[:40]}> of {place(opened[-1])}"
        raise Malformed(
            f"line {error.lineno + skipped}, column {error.offset + 1}: {reason}"
        ) from None
    return builder.close()
