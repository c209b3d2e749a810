"""How much each direction of an emulated link can send over time."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpathd.config.underlay import Conditions

Vector = NDArray[np.float64]

_PEAK_WINDOW = 0.1


class Supply:
    """The integral of a rate or a trace, less the stalls, over a run of `duration` seconds."""

    def __init__(
        self, way: Conditions, duration: float, changes: Mapping[float, float] | None = None
    ) -> None:
        """`changes` has the rates that events set, by their times."""
        steady = dict(sorted(({0.0: way.rate} | dict(changes or {})).items()))
        ends = np.array(way.trace.ends if way.trace else [*steady, 2 * duration][1:])
        rates = np.array(way.trace.rates if way.trace else list(steady.values()))
        self._times = np.concatenate(([0.0], ends))
        self._totals = np.concatenate(([0.0], np.cumsum(np.diff(self._times) * rates)))
        self._stall, self._every = way.stall, way.stall_every
        if way.stall:
            resumes = np.arange(1, duration // way.stall_every + 3) * way.stall_every
            missed = self._unstalled(resumes) - self._unstalled(resumes - way.stall)
            self._missed = np.concatenate(([0.0], np.cumsum(missed)))

    def bits(self, times: ArrayLike) -> Vector:
        """From the start of the run until each of `times`."""
        until = np.asarray(times, dtype=np.float64)
        if not self._stall:
            return self._unstalled(until)
        past = np.minimum(until // self._every, len(self._missed) - 1)
        sending = np.minimum(until, (past + 1) * self._every - self._stall)
        return np.asarray(self._unstalled(sending) - self._missed[past.astype(np.intp)])

    def means(self, edges: ArrayLike) -> Vector:
        """The bit/s between each of these times and the next."""
        return np.maximum(np.diff(self.bits(edges)), 0.0) / np.diff(edges)

    def mean(self, start: float, end: float) -> float:
        return float(self.means([start, end])[0])

    def peak(self, start: float, end: float) -> float:
        """The highest rate that lasts for longer than a buffer would hide."""
        count = max(1, round((end - start) / _PEAK_WINDOW))
        return float(self.means(np.linspace(start, end, count + 1)).max())

    def _unstalled(self, times: Vector) -> Vector:
        rounds, offsets = np.divmod(times, self._times[-1])
        return np.asarray(rounds * self._totals[-1] + np.interp(offsets, self._times, self._totals))
