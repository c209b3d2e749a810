"""Traces of a link's rate: where their files are, and Mahimahi's format."""

import hashlib
import io
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.files import read_text, shipped_folder
from mpathd.config.lines import COMMENT, BadLine
from mpathd.config.tables import reporting
from mpathd.config.trace_csv import Step, csv_steps
from mpathd.config.units import MAX_TIME

MAX_TRACE_BYTES = 32 << 20
LEAST_MEAN_RATE = 1e3
_OPPORTUNITY = 8 * 1500 * 1000  # the bit/s of one packet in a millisecond
# In Mahimahi's format every line is one number, so the first tells it from a table.
_ONE_COLUMN = re.compile(r"(?:\s*+#.*+)*+\s*+[0-9.+-]++[ \t]*+(?:#.*+)?(?:\n|$)")


class RateTrace:
    """Steps of a rate and a delay, which repeat. `ends` are seconds from the start."""

    def __init__(self, steps: Iterable[Step]) -> None:
        self.ends, self.rates, self.delays = array("d"), array("d"), array("d")
        start = bits = delay_time = 0.0
        for end, rate, delay in steps:
            self.ends.append(end)
            self.rates.append(rate)
            self.delays.append(delay)
            bits += rate * (end - start)
            delay_time += delay * (end - start)
            start = end
        self.mean_rate, self.mean_delay = bits / start, delay_time / start

    @cached_property
    def digest(self) -> str:
        """Tells a file that was edited from what it was."""
        return hashlib.sha256(self.ends + self.rates + self.delays).hexdigest()


@dataclass(frozen=True)
class TraceFile:
    """A path, or a shipped trace's name. It is read when first needed, and then kept.

    So a stored result opens without the file, and an edit does not reach a run under way.
    """

    name: str

    def __str__(self) -> str:
        return self.name

    def located(self, folder: Path) -> "TraceFile":
        """A file in `folder` as an absolute path, and else a shipped trace's name as it is."""
        path, shipped = folder / self.name, shipped_traces()
        if os.path.exists(path) and not os.path.isdir(path):
            return self if self.name == str(path.absolute()) else TraceFile(str(path.absolute()))
        if self.name in shipped:
            return self
        hint = "" if "/" in self.name or "." in self.name else suggest(self.name, shipped)
        raise UserError(f"{shown(str(path))} is no file or shipped trace{hint}")

    @cached_property
    def steps(self) -> RateTrace:
        return read_trace(shipped_traces().get(self.name, self.name))


def shipped_traces() -> dict[str, Path]:
    return {file.stem: file for file in sorted(shipped_folder().glob("traces/*.*"))}


def read_trace(path: Path | str) -> RateTrace:
    """Either format, whatever the file is called."""
    text = read_text(path, MAX_TRACE_BYTES)
    with reporting(path) as notes:
        is_mahimahi = _ONE_COLUMN.match(text)
        trace = RateTrace(_mahimahi_steps(text) if is_mahimahi else csv_steps(text, notes))
    if trace.mean_rate < LEAST_MEAN_RATE:
        raise UserError(f"{path}: the mean rate is below 1kbit, so the link would carry nothing")
    return trace


def _opportunities(text: str) -> dict[int, int]:
    """How many lines name each millisecond, in order."""
    counts: dict[int, int] = {}
    number, latest = 1, 0
    for line, same in groupby(io.StringIO(text)):
        count = sum(1 for _ in same)
        if word := (COMMENT.sub("", line) if "#" in line else line).strip():
            if not (word.isascii() and word.isdigit() and len(word) < 20):
                raise BadLine(
                    number,
                    f"{shown(word)} is not a whole number of milliseconds, as each line of a "
                    "Mahimahi trace is; a CSV trace needs a time and a rate on every line",
                )
            if (time := int(word)) < latest:
                raise BadLine(number, f"{time} comes after {latest}; times must not fall")
            if time > 1000 * MAX_TIME:
                raise BadLine(number, f"{time} ms is over a year; count from the trace's start")
            counts[time], latest = counts.get(time, 0) + count, time
        number += count
    if not latest:
        raise BadLine(number - 1, "the last time is the trace's length, so it must be above 0")
    return counts


def _mahimahi_steps(text: str) -> Iterator[Step]:
    """A line lets 1,500 bytes pass, in the millisecond that ends at its time."""
    counts = _opportunities(text)
    # The trace repeats, so its start is also its end.
    counts[next(reversed(counts))] += counts.pop(0, 0)
    before = 0
    for time, count in counts.items():
        if time - 1 > before:
            yield (time - 1) / 1000, 0.0, 0.0
        yield time / 1000, count * _OPPORTUNITY, 0.0
        before = time
