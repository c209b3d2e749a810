"""Which of a flow's paths have faded so far that their packets would hold up all the others.

Such a path cannot simply rest, since only a loaded link shows that its rate has returned. So it
carries copies, for which nobody waits.
"""

from collections.abc import Sequence

from mpathd.controllers.interface import PathReport
from mpathd.wire.constants import PACKET_BITS

WEAK = 0.3  # of what the other paths are allowed
LATE = 0.05  # beyond the path that is allowed the most


def faded(paths: Sequence[PathReport], moving: Sequence[bool], backlog: float) -> list[bool]:
    """`moving` marks the paths whose capacity had to be found."""
    total, main = sum([path.rate for path in paths]), max(paths, key=lambda path: path.rate)
    # While a packet would wait as long for the others, the slow path delays nothing.
    limit = _delay(main) + LATE + backlog / total
    return [
        found and path.capacity < WEAK * (total - path.rate) and _delay(path) > limit
        for path, found in zip(paths, moving, strict=True)
    ]


def _delay(path: PathReport) -> float:
    """A probe's round trip is old news in a fade, but the time of a few packets is not."""
    return path.rtt + 3 * PACKET_BITS / path.capacity
