"""One link that its transfers share equally, event by event. Uses none of mpathd's code."""

import math
from collections.abc import Sequence


def completion_times(transfers: Sequence[tuple[float, float]], rate: float) -> list[float]:
    """For transfers given as start and bits, in order of their starts."""
    times, now = [0.0] * len(transfers), 0.0
    left: dict[int, float] = {}
    for number, (start, bits) in enumerate([*transfers, (math.inf, 0.0)]):
        while left:
            first = min(left, key=left.__getitem__)
            needed = left[first] * len(left) / rate
            step = min(needed, start - now)
            now += step
            left = {n: rest - step * rate / len(left) for n, rest in left.items()}
            if step < needed:
                break
            times[first] = now - transfers[first][0]
            del left[first]
        now, left[number] = start, bits
    return times
