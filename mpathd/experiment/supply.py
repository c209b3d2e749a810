"""How much each direction of an emulated link can send over time.

No NumPy here: it starts threads, and the lab's worker can enter a user namespace only with one.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from operator import mul, sub

from mpathd.config.underlay import Conditions

_PEAK_WINDOW = 0.1


class Supply:
    """The integral of a rate or a trace, less the stalls, over a run of `duration` seconds."""

    def __init__(
        self, way: Conditions, duration: float, changes: Mapping[float, float] | None = None
    ) -> None:
        """`changes` has the rates that events set, by their times."""
        if way.trace:
            self._times, self._rates = array("d", [0.0]) + way.trace.ends, way.trace.rates
        else:
            steady = dict(sorted({0.0: way.rate, **(changes or {})}.items()))
            self._times = array("d", [*steady, 2 * duration])
            self._rates = array("d", steady.values())
        lengths = map(sub, self._times[1:], self._times)
        self._totals = array("d", accumulate(map(mul, lengths, self._rates), initial=0.0))

        self._stall, self._every = way.stall, way.stall_every
        count = int(duration / way.stall_every) + 2 if way.stall else 0
        resumes = (way.stall_every * (n + 1) for n in range(count))
        missed = (self._unstalled(at) - self._unstalled(at - way.stall) for at in resumes)
        self._missed = array("d", accumulate(missed, initial=0.0))

    def bits(self, time: float) -> float:
        """From the start of the run until then."""
        if not self._stall:
            return self._unstalled(time)
        past = min(int(time // self._every), len(self._missed) - 1)
        sending = min(time, (past + 1) * self._every - self._stall)
        return self._unstalled(sending) - self._missed[past]

    def means(self, edges: Iterable[float]) -> list[float]:
        """The bit/s between each of these times and the next."""
        points = pairwise((time, self.bits(time)) for time in edges)
        return [
            max(after - before, 0.0) / (end - start) for (start, before), (end, after) in points
        ]

    def mean(self, start: float, end: float) -> float:
        return self.means([start, end])[0] if end > start else 0.0

    def peak(self, start: float, end: float) -> float:
        """The highest rate that lasts for longer than a buffer would hide."""
        count = max(1, round((end - start) / _PEAK_WINDOW))
        return max(self.means(start + (end - start) * n / count for n in range(count + 1)))

    def _unstalled(self, time: float) -> float:
        rounds, offset = divmod(time, self._times[-1])
        step = bisect_right(self._times, offset) - 1
        part = (offset - self._times[step]) * self._rates[step]
        return rounds * self._totals[-1] + self._totals[step] + part
