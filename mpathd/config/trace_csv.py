"""A trace as a table of time, rate and optional delay."""

from decimal import Decimal
from itertools import pairwise

from mpathd.config import dates
from mpathd.config.cells import DELAY, RATE, TIME
from mpathd.config.errors import shown
from mpathd.config.headings import Role
from mpathd.config.lines import BadLine
from mpathd.config.tables import MAX_ROWS, Table
from mpathd.config.units import MAX_TIME

_SHORTEST_STEP = Decimal("1e-6")
_MOST_RATE = 1e11  # a column of bit/s that is taken for Mbit/s goes past it
_MOST_DELAY = 10.0
_TIME = Role("time", "timestamp|time|t", dates.TIME_HEADINGS, TIME)
_RATE = Role(
    "rate",
    "bitrate|rate|bandwidth|bw|capacity|throughput",
    r"(?:bit|data|link)[ _-]?(?:rate|capacity)|goodput",
    RATE,
)
_DELAY = Role(
    "delay",
    "delay|latency|owd",
    r"(?:(?:one|1)[ _-]?way|ow|link|prop(?:agation)?)[ _-]?(?:delay|latency)",
    DELAY,
    required=False,
)

Step = tuple[float, float, float]  # its end, rate and delay


def csv_steps(text: str, notes: list[str]) -> list[Step]:
    """A row holds until the next, and the last as long as the one before it."""
    table = Table(text, (_TIME, _RATE, _DELAY, dates.DATE), headless=3)
    table.load(MAX_ROWS)
    time, rate, *_ = table.layout.columns
    times, rates = dates.seconds(table, time), list(map(float, table.quantities(rate)))
    delay = table[_DELAY]
    delays = list(map(float, table.quantities(delay))) if delay else [0.0] * len(rates)
    for values, most, problem in (
        (
            rates,
            _MOST_RATE,
            'the rate is over 100Gbit; name its unit in a header, as in "rate_bps"',
        ),
        (delays, _MOST_DELAY, "the delay is over 10 s"),
    ):
        if max(values) > most:
            raise BadLine(table.numbers[next(n for n, x in enumerate(values) if x > most)], problem)
    order = range(len(times))
    if len(times) > 1 and all(a > b for a, b in pairwise(times)):
        order = order[::-1]
        table.notes.append("the newest row is the first, so the rows are played from the last")
    start = times[order[0]]
    for before, n in pairwise(order):
        if times[n] - times[before] < _SHORTEST_STEP:
            now, then = (shown(table.rows[each][time.place]) for each in (n, before))
            raise BadLine(table.numbers[n], f"the time {now} is not after {then}")
        if float(times[n] - start) > MAX_TIME:
            raise BadLine(table.numbers[n], "the time is over a year after the first")
    ends = [float(times[n] - start) for n in order[1:]]
    last = times[order[-1]]
    ends.append(float(last - start + (last - times[order[-2]])) if ends else 1.0)
    notes += table.notes
    return [(end, rates[n], delays[n]) for end, n in zip(ends, order, strict=True)]
