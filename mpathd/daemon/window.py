"""The recent past of some counters, from which the rates that users see are worked out."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

SPAN = 0.5
_SPACING = 0.1

T = TypeVar("T")


class Window(Generic[T]):
    """Keeping samples costs a tick almost nothing; the sums are done when somebody asks."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, T]] = deque()

    def add(self, now: float, sample: T) -> None:
        samples = self._samples
        if not samples or now - samples[-1][0] >= _SPACING:
            samples.append((now, sample))
            while len(samples) > 2 and now - samples[0][0] > SPAN:
                samples.popleft()

    def clear(self) -> None:
        self._samples.clear()

    def growth(self, latest: T, counter: Callable[[T], float]) -> float:
        return counter(latest) - counter(self._samples[0][1]) if self._samples else 0.0

    def rate(self, now: float, latest: T, counter: Callable[[T], float]) -> float:
        """In bit/s, for a counter of bytes; 0 if the window is empty."""
        elapsed = now - self._samples[0][0] if self._samples else 0.0
        return 8 * self.growth(latest, counter) / elapsed if elapsed > 0 else 0.0
