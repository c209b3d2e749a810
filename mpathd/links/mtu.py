"""A link's MTU, found with padded messages and no help from ICMP.

Each round sends the sizes in doubt, and then the least size as a witness. A size is too large once
the witness has come back many times and it never has, which random loss is unlikely to do.
"""

import math

from mpathd.wire.constants import ETHERNET_MTU

WITNESSES = 10  # loss alone fakes a limit about once in 2 ** WITNESSES searches
GUESSES = 7
RECHECK = 2.0
UPWARD_RECHECK = 30.0
_ROUND = 0.02
_PATIENCE = 8  # rounds with no answer; then each waits longer, or a busy peer would fall behind
_LONGEST_ROUND = 0.5
_FIRST_WAIT = 0.05  # beyond a round trip; it doubles until a search's first witness is back
_SEARCH_SHARE = 0.2  # of the link's capacity
_RECHECK_SHARE = 0.001
_THIN_RECHECK_SHARE = 0.02  # more, as a recheck is also what finds that the link is thin no longer


class MtuSearch:
    """Sizes are those of outer IP packets."""

    def __init__(self, least: int) -> None:
        self.mtu = ETHERNET_MTU
        self.least = least
        self.deadline = math.inf  # of the next round
        self._recheck = self._upward = 0.0
        self._fits = least
        self._exceeds = ETHERNET_MTU + 1
        self._guesses: list[int] = []
        self._stage = self._witnesses = self._unanswered = 0
        self._probed = -math.inf  # when the last round left
        self._round_bits = 0  # its size, if the next must wait for it
        self._witnessed = False  # in this search
        self._doubted = True  # `mtu` has yet to be seen to fit

    @property
    def checked(self) -> bool:
        return self._recheck > 0

    @property
    def proven(self) -> int:
        """What may be sent whole. It is less than `mtu` while that is in doubt."""
        return min(self._fits, self.mtu) if self._doubted else self.mtu

    def stale(self, now: float) -> bool:
        return not self._guesses and now >= self._recheck

    def forget(self) -> None:
        """The link is down, and may come back over another route."""
        self.deadline, self._guesses = math.inf, []
        self._fits, self._doubted = self.least, True
        self._recheck = self._upward = 0.0
        self._probed, self._unanswered = -math.inf, 0

    def check(self, now: float) -> None:
        """Start a search, if the last one is old enough."""
        if not self.stale(now):
            return
        self._fits, self._exceeds = self.least, self.mtu + 1
        if now >= self._upward:
            self._exceeds, self._upward = ETHERNET_MTU + 1, now + UPWARD_RECHECK
        guesses = {self.mtu, self._exceeds - 1}
        if not self.checked:
            guesses.add(self.least + 1)  # so that a narrow link too passes a pair, for thin.c
        self._witnessed, self._unanswered = False, 0
        self._begin(sorted(guesses), now)

    def poll(
        self, now: float, capacity: float, rtt: float = 0.0, thin: float = math.inf
    ) -> list[tuple[int, int]]:
        """The (stage, size) of each probe to send now. `thin` is a thin link's measured rate."""
        self._pace(capacity, rtt, thin)
        if now < self.deadline:
            return []
        sizes = [size for size in self._guesses if size > self._fits] + [self.least]
        self._probed, self._round_bits = now, 8 * sum(sizes)
        self._unanswered += 1
        self._pace(capacity, rtt, thin)
        return [(self._stage, size) for size in sizes]

    def answered(self, stage: int, size: int, now: float) -> None:
        self._witnessed |= size == self.least
        if self._witnessed:
            self._unanswered = 0
        if not self._guesses or stage != self._stage or size not in (self.least, *self._guesses):
            return
        self._fits = max(self._fits, size)
        self._witnesses += size == self.least
        self._doubted = self._fits < self.mtu and (self._doubted or size == self.least)
        doubted = [guess for guess in self._guesses if guess > self._fits]
        if doubted and self._witnesses < WITNESSES:
            return
        self._exceeds = min(doubted, default=self._exceeds)
        if self._exceeds - self._fits == 1:
            self.mtu, self.deadline, self._guesses = self._fits, math.inf, []
            self._doubted = False
        else:
            step = math.ceil((self._exceeds - self._fits) / (GUESSES + 1))
            self._begin(list(range(self._fits + step, self._exceeds, step)), now)

    def _pace(self, capacity: float, rtt: float, thin: float) -> None:
        """The waits follow the present capacity, or a short dip would leave one of minutes."""
        if self._probed == -math.inf:
            return
        budget = min(_RECHECK_SHARE * capacity, _THIN_RECHECK_SHARE * thin)
        self._recheck = self._probed + max(RECHECK, 16 * ETHERNET_MTU / budget)
        if self._guesses and self._round_bits:
            if self._witnessed:
                least = min(_ROUND * max(self._unanswered / _PATIENCE, 1) ** 4, _LONGEST_ROUND)
            else:
                least = rtt + min(_FIRST_WAIT * 2 ** min(self._unanswered, 8), _LONGEST_ROUND)
            sending = self._round_bits / (_SEARCH_SHARE * min(capacity, thin))
            self.deadline = self._probed + max(least, sending)

    def _begin(self, guesses: list[int], now: float) -> None:
        self._round_bits = 0
        self._guesses, self._witnesses, self.deadline = guesses, 0, now
        self._stage += 1
