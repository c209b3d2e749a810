"""Each law's colour and dash, which are the same in every plot and every report."""

import zlib
from collections.abc import Sequence
from typing import Any

from mpathd.report.canvas import COLOURS
from mpathd.report.summary import Entry

Look = dict[str, Any]

_BLUE, _RED, _GREEN, _PINK, _ORANGE, _SKY, _VIOLET, _GREY = COLOURS
_SOLID, _LONG, _DOTTED, _MIXED = "-", (0, (7, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3))
# A family shares a colour. Laws that are often compared differ in dash too, for print in grey.
_BUILT_IN = {
    "pool": (_BLUE, _SOLID),
    "shortest": (_RED, _DOTTED),
    "ecmp": (_ORANGE, _LONG),
    "ospf": (_GREY, _MIXED),
    "texcp": (_GREEN, _MIXED),
    "texcp-sp": (_GREEN, _DOTTED),
    "mirto": (_PINK, _LONG),
    "trump": (_VIOLET, _SOLID),
    "sliding": (_RED, _MIXED),
    "aimd": (_SKY, _SOLID),
    "aimd-owned": (_SKY, _LONG),
    "aimd-ppf": (_SKY, _DOTTED),
    "node-gradient": (_GREY, _DOTTED),
    "node-anticipatory": (_GREY, _SOLID),
    "node-primal": (_GREY, _LONG),
    "mptcp": (_VIOLET, _MIXED),
    "plain": (_PINK, _DOTTED),
}
_FOR_OTHERS = [
    (colour, dash) for dash in ((0, (2.5, 1)), (0, (5, 1, 1, 1, 1, 1))) for colour in COLOURS
]
_MARKERS = "os^Dv<>PX*hp"


def looks(runs: Sequence[Entry]) -> dict[str, Look]:
    """By stem. Several runs of one law, as in a sweep, are told apart by markers."""
    laws = [entry.run.controller for entry in runs]
    chosen: dict[str, tuple[str, Any]] = dict(_BUILT_IN)
    for law in sorted(set(laws) - set(chosen)):
        first = zlib.crc32(law.encode(errors="replace")) % len(_FOR_OTHERS)
        order = _FOR_OTHERS[first:] + _FOR_OTHERS[:first]
        chosen[law] = next((x for x in order if x not in chosen.values()), order[0])
    found = {}
    for number, (entry, law) in enumerate(zip(runs, laws, strict=True)):
        look: Look = {"color": chosen[law][0], "linestyle": chosen[law][1]}
        if laws.count(law) > 1:
            turn = laws[:number].count(law)
            look |= {"marker": _MARKERS[turn % len(_MARKERS)], "markersize": 4, "markevery": 0.12}
        found[entry.stem] = look
    return found
