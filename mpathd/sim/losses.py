"""Which of a flow's transfers its losses fall on. Fluid is lost in parts, and packets whole."""

from collections import defaultdict

from mpathd.controllers.interface import TICK
from mpathd.wire.constants import DATAGRAM_BITS


class Losses:
    """True while the flow has lost something lately."""

    def __init__(self) -> None:
        self._lost = self._sent = 0.0  # bits, over about a round trip
        self._owed: defaultdict[str, float] = defaultdict(lambda: 0.5)

    def __bool__(self) -> bool:
        return self._lost >= 1

    def observe(self, delivered: float, lost: float, rtt: float) -> None:
        """One tick's bits."""
        kept = rtt / (rtt + TICK)
        self._lost = kept * self._lost + lost
        self._sent = kept * self._sent + lost + max(delivered, 0.0)

    def chance(self, bits: float) -> float:
        """The probability that so many bits lose a packet."""
        return 1 - float((1 - self._lost / self._sent) ** (bits / DATAGRAM_BITS)) if self else 0.0

    def hit(self, kind: str, bits: float) -> bool:
        """True each time that the chances of this `kind` sum to 1. Draws would only add noise."""
        whole, self._owed[kind] = divmod(self._owed[kind] + self.chance(bits), 1)
        return whole > 0
