"""A figure over repeated runs: its mean, and the 95% confidence interval of that mean."""

import math
from collections.abc import Callable, Iterable
from statistics import fmean, stdev
from typing import NamedTuple

LEVEL = 0.95
METHOD = "Over repeated runs, figures are means with their 95% confidence intervals (Student's t)."


class Interval(NamedTuple):
    mean: float
    half: float | None  # its width on each side; None for one run


def interval(values: Iterable[float | None]) -> Interval | None:
    """Runs that lack the figure are left out."""
    known = [value for value in values if value is not None]
    if len(known) < 2:
        return Interval(known[0], None) if known else None
    from scipy.special import stdtrit  # slow to load, and most results have no repeats

    quantile = float(stdtrit(len(known) - 1, (1 + LEVEL) / 2))
    return Interval(fmean(known), quantile * stdev(known) / math.sqrt(len(known)))


def spelt(values: Iterable[float | None], spell: Callable[[float], str]) -> str:
    if (found := interval(values)) is None:
        return "-"
    return spell(found.mean) + ("" if found.half is None else f" ± {spell(found.half)}")
