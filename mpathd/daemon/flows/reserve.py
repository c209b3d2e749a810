"""The queue that an ingress leaves alone while a path carries less than it lately did.

TCP takes seconds to grow its window, and a radio link's rate returns in a moment. So the window is
kept, waiting at the ingress, where it delays no other connection.
"""

from collections.abc import Hashable, Mapping

from mpathd.controllers.interface import TICK, PathReport

HALF_LIFE = 10.0
WINDOWS = 3.0  # in round trips at the lost rate: CUBIC backs off to 0.7, and queues add to one
_SMOOTHING = 0.2


class Reserve:
    def __init__(self) -> None:
        self.bits = 0.0
        self._paths: dict[Hashable, tuple[float, float, float]] = {}  # rate, peak, least round trip

    def step(self, paths: Mapping[Hashable, PathReport], dt: float) -> None:
        before, self._paths = self._paths, {}
        lost = longest = 0.0
        for key, path in paths.items():
            if not path.rtt:
                continue
            rate, peak, rtt = before.get(key, (0.0, 0.0, path.rtt))
            rate += (min(path.sent, path.capacity) - rate) * dt / (dt + _SMOOTHING)
            peak = max(rate, peak * 0.5 ** (dt / HALF_LIFE))
            self._paths[key] = rate, peak, min(rtt, path.rtt)
            if peak > path.capacity:
                lost += peak - path.capacity
                longest = max(longest, rtt)
        self.bits = WINDOWS * lost * (longest + TICK)
