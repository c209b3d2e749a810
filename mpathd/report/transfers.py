"""Completion times and slowdowns, over all transfers and by their size."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

from mpathd.config.units import format_size
from mpathd.report.intervals import spelt
from mpathd.report.stored import Run, Transfer
from mpathd.report.summary import Entry

HEADINGS = "Finished", "Mean time, ms", "99th, ms", "Mean slowdown", "99th"
METHOD = (
    "Slowdown is a transfer's time over the least that the empty network allows. "
    "99th is that percentile."
)
_EDGES = [step * 10**power for power in range(16) for step in (1, 3)]


class Times(NamedTuple):
    """Of one run's transfers. All but `started` leave out those that did not finish."""

    started: int
    finished: int
    size: float | None
    completion: float | None
    slow_completion: float | None
    slowdown: float | None
    slow_slowdown: float | None


def _percentile(values: Sequence[float]) -> float:
    """The 99th, by nearest rank."""
    return sorted(values)[math.ceil(0.99 * len(values)) - 1]


def _times(transfers: Sequence[Transfer]) -> Times:
    done = [x for x in transfers if x.completion_s is not None]

    def of(statistic: Callable[[list[float]], float], key: str) -> float | None:
        values = [value for x in done if (value := getattr(x, key)) is not None]
        return statistic(values) if values else None

    figures = [of(how, key) for key in ("completion_s", "slowdown") for how in (fmean, _percentile)]
    return Times(len(transfers), len(done), of(fmean, "size_bytes"), *figures)


def overall(run: Run) -> Times:
    return _times(list(run.transfers.values()))


def by_size(entry: Entry) -> dict[str, list[Times]]:
    """For each range of sizes, smallest first, the times of each repeat that has any."""
    ranges: dict[int, list[Times]] = {}
    for run in entry.repeats:
        groups: dict[int, list[Transfer]] = {}
        for transfer in run.transfers.values():
            groups.setdefault(bisect_right(_EDGES, transfer.size_bytes), []).append(transfer)
        for place, group in groups.items():
            ranges.setdefault(place, []).append(_times(group))
    edges = [0, *_EDGES, math.inf]
    return {
        f"{format_size(edges[n])} to {format_size(edges[n + 1])}": ranges[n] for n in sorted(ranges)
    }


def cells(repeats: Sequence[Times]) -> list[str]:
    """Under HEADINGS. The counts are of all repeats together."""

    def ms(seconds: float) -> str:
        return f"{1e3 * seconds:.{int(seconds < 0.1)}f}"

    return [
        f"{sum(x.finished for x in repeats)} of {sum(x.started for x in repeats)}",
        spelt([x.completion for x in repeats], ms),
        spelt([x.slow_completion for x in repeats], ms),
        spelt([x.slowdown for x in repeats], "{:.2f}".format),
        spelt([x.slow_slowdown for x in repeats], "{:.2f}".format),
    ]
