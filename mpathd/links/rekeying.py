"""When an encrypted link starts a handshake."""

import math
from random import Random

REKEY_AFTER = 120.0  # the engine erases a key after 180 s
_SPREAD = 20.0  # so that the two ends seldom start at once
_FIRST_RETRY = 0.25
_LONGEST_RETRY = 1.0
_DORMANT_RETRY = 10.0
_SETTLING = 1.0  # with a few round trips: the time that a link has to come up on new keys
_LONGEST_RTT = 0.5  # a longer one is likely a stall that has ended


class Rekeying:
    def __init__(self, random: Random) -> None:
        self.outdated = False  # the keys, or what an offer says, changed since the last one
        self._lifetime = REKEY_AFTER + random.uniform(0, _SPREAD)
        self._tries = 0
        self._sent = self._settled = -math.inf

    def due(self, keyed_at: float, up: bool, dormant: bool) -> float:
        """A link that is down keeps trying, since its peer may have restarted without the keys."""
        longest = _DORMANT_RETRY if dormant else _LONGEST_RETRY
        retry = self._sent + min(_FIRST_RETRY * 2.0 ** min(self._tries - 1, 10), longest)
        needed = keyed_at + self._lifetime if up and not self.outdated else -math.inf
        return max(needed, retry, self._settled)

    def sent(self, now: float) -> None:
        self._tries += 1
        self._sent = now

    def completed(self, now: float, rtt: float = 0.0) -> None:
        self._tries, self._settled = 0, now + _SETTLING + 4 * min(rtt, _LONGEST_RTT)
