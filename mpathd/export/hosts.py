"""Which of the user's hosts runs each node, and which of its addresses each link uses."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.files import read_text
from mpathd.config.network import Address, IPAddress
from mpathd.experiment.nodefiles import Layout

_MAX_FILE_BYTES = 1 << 20
_ADDRESS: TypeAdapter[IPAddress] = TypeAdapter(Address)


class Hosts:
    """The n-th link between two nodes joins the n-th addresses of their hosts.

    A daemon has one port, so only addresses can tell parallel links apart. A host with fewer
    addresses than links uses its last for the rest.
    """

    def __init__(self, layout: Layout, addresses: dict[str, list[IPAddress]]) -> None:
        self._addresses = addresses
        self._ends: list[dict[str, IPAddress]] = []
        seen: Counter[frozenset[str]] = Counter()
        for link in layout.scenario.links:
            a, b = link.ends
            rank = seen[frozenset(link.ends)]
            seen[frozenset(link.ends)] += 1
            if rank >= max(len(addresses[a]), len(addresses[b])):
                raise UserError(
                    f"{shown(a)} and {shown(b)} have parallel links, which only addresses can "
                    "tell apart; give one of the hosts an address for each, as in "
                    "NODE=192.0.2.1,198.51.100.1"
                )
            ends = {node: addresses[node][: rank + 1][-1] for node in link.ends}
            if ends[a].version != ends[b].version:
                raise UserError(
                    f"the link from {shown(a)} to {shown(b)} would join {ends[a]} to {ends[b]}; "
                    "both ends need the same IP version"
                )
            self._ends.append(ends)

    def login(self, node: str) -> str:
        return str(self._addresses[node][0])

    def address(self, link: int, node: str) -> str:
        return str(self._ends[link][node])


def read_hosts(layout: Layout, words: Sequence[str], file: Path | None) -> Hosts:
    """Read NODE=ADDRESS[,ADDRESS...] from the command line and from the lines of a file."""
    nodes = layout.directions
    inside = {layout.address(node) for node in nodes}
    found: dict[str, list[IPAddress]] = {}
    owners: dict[IPAddress, str] = {}
    for place, entry in _entries(layout, words, file):
        # A node's name may hold "=", and no address does.
        node, equals, rest = entry.rpartition("=")
        node = node if node in nodes else node.strip()
        if not equals:
            raise UserError(f"{place}: {shown(entry)} is not NODE=ADDRESS, as in a=192.0.2.1")
        if node not in nodes:
            raise UserError(f"{place}: unknown node {shown(node)}{suggest(node, nodes)}")
        if node in found:
            raise UserError(f"{place}: node {shown(node)} is given twice")
        found[node] = [_address(place, text.strip()) for text in rest.split(",")]
        for address in found[node]:
            if str(address) in inside:
                raise UserError(f"{place}: {address} is a node's address inside the overlay")
            if owners.get(address) == node:
                raise UserError(f"{place}: {address} is given twice")
            if address in owners:
                raise UserError(
                    f"{place}: {address} already runs node {shown(owners[address])}. Each node "
                    "needs a host of its own, or their traffic would bypass the overlay; "
                    "for several nodes on one machine, use --format compose"
                )
            owners[address] = node
    if missing := [shown(node) for node in nodes if node not in found]:
        names = ", ".join(missing[:20]) + (", ..." if len(missing) > 20 else "")
        raise UserError(f"no host for {names}; give --host NODE=ADDRESS for each, or --hosts FILE")
    return Hosts(layout, found)


def _entries(layout: Layout, words: Sequence[str], file: Path | None) -> Iterator[tuple[str, str]]:
    yield from (("--host", word) for word in words)
    if file is None:
        return
    for number, line in enumerate(read_text(file, _MAX_FILE_BYTES).split("\n"), 1):
        # A node's name may hold "#" too, so a comment starts only after a name that is known.
        cuts = (n for n, char in enumerate(line[:200]) if char == "=")
        start = max((n for n in cuts if line[:n].strip() in layout.directions), default=0)
        if entry := (line[:start] + line[start:].partition("#")[0]).strip():
            yield f"{file}: line {number}", entry


def _address(place: str, text: str) -> IPAddress:
    try:
        address = _ADDRESS.validate_python(text)
    except ValidationError as error:
        raise UserError(f"{place}: {error.errors()[0]['ctx']['error']}") from None
    if address.is_loopback:
        raise UserError(f"{place}: other hosts cannot reach {shown(text)}")
    return address
