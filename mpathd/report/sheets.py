"""The numbers of a report as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence

from mpathd.report.stored import Series, Transfer
from mpathd.report.summary import Entry, summarise
from mpathd.report.text import cell

_SUMMARY = (
    "run,controller,source,failed,phase,start_s,end_s,throughput_bps,optimum_throughput_bps,"
    "usage_bps,optimum_usage_bps,worst_share,fairness,settle_s,fixed_paths_optimum_bps,"
    "max_utilisation,optimum_max_utilisation,seed,max_offered_utilisation,delivered_share"
)


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    # Quotes keep a name in one cell where a spreadsheet splits at semicolons.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(rows)
    return text.getvalue()


def _value(value: object) -> object:
    if isinstance(value, str):
        return cell(value)
    if isinstance(value, bool) or (isinstance(value, float) and value % 1 == 0 and value < 1e15):
        return int(value)
    return value


def series_csv(series: Series) -> str:
    """A row for each step and a column for each series."""
    names, columns = zip(("time_s", series.time_s), *series.columns(), strict=True)
    # Series repeat their values a great deal, and spelling a number is what takes the time.
    spelt = {value: str(_value(value)) for value in set().union(*columns)} | {None: ""}
    rows = (",".join(map(spelt.__getitem__, row)) + "\n" for row in zip(*columns, strict=True))
    return _csv([[cell(name) for name in names]]) + "".join(rows)


def summary_csv(runs: Sequence[Entry]) -> str:
    """A row for each phase of each run."""
    rows: list[Sequence[object]] = [_SUMMARY.split(",")]
    for entry, run in ((x, run) for x in runs for run in x.repeats):
        for number, phase in enumerate(run.phases, 1):
            rows.append(
                [
                    *(entry.label, run.controller, run.source, bool(run.failures)),
                    *(number, phase.start_s, phase.end_s),
                    *(phase.throughput_bps, phase.optimum.throughput_bps),
                    *(phase.usage_bps, phase.optimum.usage_bps),
                    *(summarise([phase]).worst_flow, phase.fairness, phase.settle_s),
                    phase.fixed_paths_optimum and phase.fixed_paths_optimum.throughput_bps,
                    *(phase.max_utilisation, phase.optimum.max_utilisation, run.seed),
                    *(phase.max_offered_utilisation, phase.delivered_share),
                ]
            )
    return _csv([_value(value) for value in row] for row in rows)


def transfers_csv(runs: Sequence[Entry]) -> str:
    """A row for each transfer of each run."""
    rows: list[Sequence[object]] = [
        ["run", "controller", "seed", "transfer", *Transfer.model_fields]
    ]
    rows += [
        [entry.label, run.controller, run.seed, name, *(value for _, value in transfer)]
        for entry in runs
        for run in entry.repeats
        for name, transfer in run.transfers.items()
    ]
    return _csv([_value(value) for value in row] for row in rows)
