"""The HTML page. It has no scripts and loads nothing."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence

from mpathd.config.files import dump_toml
from mpathd.report import intervals, transfers
from mpathd.report.canvas import Plot
from mpathd.report.repeat import commands, scenario_files
from mpathd.report.stored import Phase, Stored
from mpathd.report.summary import (
    OFFERED,
    Entry,
    Summary,
    Unit,
    columns,
    comparable,
    differ_unasked,
    percent,
    ratio,
    summarise,
)
from mpathd.report.text import Html, short, tag

_MOST_OPEN = 3
_MOST_NOTES = 5
_MOST_PHASES = 12  # with more, tables by phase are folded or left to the CSV
_MOST_FLOW_ROWS = 2000
_LONGEST_TEXT = 200_000
_HEADINGS = {
    "throughput": "Throughput",
    "best_throughput": "Optimum",
    "share": "Share",
    "fixed_throughput": "On fixed paths",
    "worst_flow": "Worst flow",
    "usage": "Usage",
    "best_usage": "At optimum",
    "carried_peak": "Carried peak",
    "peak": "Offered peak",
    "best_peak": "Least peak",
    "delivered": "Delivered",
    "fairness": "Fairness",
    "settled": "Settled",
}
_SOURCES = {"sim": "simulated", "live": "live"}
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
_STYLE = Html("""
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 1040px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: .1em } h2 { margin: 1.6em 0 .5em; border-bottom: 1px solid #ccc }
a { color: #005a8f } figure { margin: 1.2em 0 1.8em } svg { max-width: 100%; height: auto }
figcaption code { display: inline-block }
figcaption, .aside { color: #555; font-size: 13px }
.wide { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-size: 14px }
th, td { padding: .2em .45em; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e4e4e4; font-variant-numeric: tabular-nums }
th { border-color: #888; white-space: normal; overflow-wrap: normal; vertical-align: bottom }
th:first-child, td:first-child { text-align: left; white-space: normal;
  min-width: 9em }
summary { cursor: pointer; padding: .35em 0 } .run { border-bottom: 1px solid #e4e4e4 }
.run > summary b { font-size: 17px; margin-right: .5em }
pre { background: #f5f5f5; padding: .6em; margin: .4em 0; white-space: pre-wrap; font-size: 13px }
.note { border-left: 4px solid; padding: .4em .8em; margin: .5em 0 }
.note pre { background: none; padding: 0 } .note p { margin: .15em 0 }
.mark { font-size: 12px; padding: 0 .45em; margin-left: .5em; border: 1px solid;
  border-radius: 3px; white-space: nowrap }
.failed { border-color: #b3261e; background: #fde7e5 } .mark.failed { color: #b3261e }
.warning { border-color: #b97a00; background: #fff6dd }
.skipped { border-color: #777; background: #f1f1f1 }
@media print { figure { break-inside: avoid } }
""")


def page(
    results: Sequence[Stored],
    runs: Sequence[Entry],
    unit: Unit,
    overview: Sequence[Plot],
    details: Mapping[str, Sequence[Plot]],
) -> str:
    """`details` holds each run's plots under its stem."""
    scenarios = [stored.result.scenario for stored in results if stored.result.scenario]
    title = ", ".join(dict.fromkeys(scenario.name for scenario in scenarios)) or "Results"
    body = [
        tag("h1", title),
        *(tag("p", text) for text in dict.fromkeys(s.description for s in scenarios) if text),
        tag("p", _facts(runs), class_="aside"),
        *_notices(results, runs),
        tag("h2", "Side by side" if len(runs) > 1 else "Summary"),
        *_comparison(runs, unit),
        *_transfers(runs),
        *map(_figure, overview),
        tag("h2", "Each run" if len(runs) > 1 else "The run"),
        *(
            _run(entry, unit, details[entry.stem], len(runs) <= _MOST_OPEN or entry is runs[0])
            for entry in runs
        ),
        tag("h2", "Repeating it"),
        *_repeat(results),
    ]
    head = tag("head", _HEAD, tag("title", f"{title}: mpathd report"), tag("style", _STYLE))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', *body), lang='en')}\n"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _facts(runs: Sequence[Entry]) -> str:
    sources = dict.fromkeys(_SOURCES.get(e.run.source, "of unknown source") for e in runs)
    count = sum(len(entry.repeats) for entry in runs)
    facts = [f"{_count(count, 'run')}, {' and '.join(sources)}"]
    if (scenario := runs[0].scenario) and comparable(runs):
        facts += [
            _count(len(scenario.nodes), "node"),
            _count(len(scenario.links), "link"),
            _count(len(scenario.flows), "flow"),
            *[_count(len(scenario.workloads), "workload")] * bool(scenario.workloads),
            f"{scenario.duration:g} s in {_count(len(runs[0].run.phases), 'phase')}",
        ]
    return " · ".join(facts)


def _note(kind: str, heading: str, lines: Sequence[Html]) -> Html:
    rest = lines[_MOST_NOTES:]
    more = [tag("details", tag("summary", f"{len(rest)} more"), *rest)] if rest else []
    return tag("div", tag("b", heading), *lines[:_MOST_NOTES], *more, class_=f"note {kind}")


def _warnings(entry: Entry) -> list[str]:
    starved = ["the host ran out of CPU, so rates may be low"] * entry.saturated
    return [*starved, *dict.fromkeys(text for run in entry.repeats for text in run.warnings)]


def _notices(results: Sequence[Stored], runs: Sequence[Entry]) -> list[Html]:
    notes = [
        _note(
            "failed",
            f"{entry.label} failed: its figures are not those of the law alone",
            [tag("pre", failure) for failure in entry.failures],
        )
        for entry in runs
        if entry.failures
    ]
    warned: dict[str, list[str]] = {}
    if differ_unasked(results, runs):
        warned["they differ in network, traffic or events; each has its own optimum"] = ["the runs"]
    for entry in runs:
        for warning in _warnings(entry):
            warned.setdefault(warning, []).append(entry.label)
    if warned:
        lines = [tag("p", f"{', '.join(who)}: {warning}") for warning, who in warned.items()]
        notes.append(_note("warning", "Warnings", lines))
    skipped = (f"{s.controller}: {s.reason}" for stored in results for s in stored.result.skipped)
    if lines := [tag("p", line) for line in dict.fromkeys(skipped)]:
        notes.append(_note("skipped", "Skipped", lines))
    return notes


def _marks(entry: Entry) -> list[Html]:
    found = ("failed", entry.failures), ("warning", _warnings(entry))
    return [tag("span", kind, class_=f"mark {kind}") for kind, lines in found if lines]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="wide")


def _figures(first: str, rows: Iterable[tuple[str, Sequence[Summary]]], unit: Unit) -> Html:
    """A row has the summaries of a run's repeats. A column that no row has a figure for goes."""
    found = [(name, columns(summaries, unit)) for name, summaries in rows]
    keys = [key for key in _HEADINGS if any(cells[key] != "-" for _, cells in found)]
    if "peak" in keys:  # the carried one would be read against the least
        keys = [key for key in keys if key != "carried_peak"]
    return _table(
        [first, *(_HEADINGS[key] for key in keys)],
        ([name, *(cells[key] for key in keys)] for name, cells in found),
    )


def _transfers(runs: Sequence[Entry]) -> list[Html]:
    runs = [entry for entry in runs if any(run.transfers for run in entry.repeats)]
    if not runs:
        return []
    totals = [[e.label, *transfers.cells(list(map(transfers.overall, e.repeats)))] for e in runs]
    tables = [
        _table(
            [entry.label, *transfers.HEADINGS],
            ([sizes, *transfers.cells(each)] for sizes, each in transfers.by_size(entry).items()),
        )
        for entry in runs
    ]
    return [
        _table(["Transfers", *transfers.HEADINGS], totals),
        tag("p", transfers.METHOD, _repeated(runs), class_="aside"),
        tag("details", tag("summary", "By size"), *tables),
    ]


def _repeated(runs: Sequence[Entry]) -> str:
    return f" {intervals.METHOD}" * any(len(entry.repeats) > 1 for entry in runs)


def _phase_name(number: int, phase: Phase) -> str:
    changes = f": {short(', '.join(phase.changes), 80)}" if phase.changes else ""
    return f"Phase {number}, {phase.start_s:g} to {phase.end_s:g} s{changes}"


def _comparison(runs: Sequence[Entry], unit: Unit) -> list[Html]:
    if not any(entry.has_flows for entry in runs):
        return []
    names = [tag("span", tag("a", e.label, href=f"#run-{e.stem}"), *_marks(e)) for e in runs]
    method = (
        f"Rates are in {unit.name}, over the second half of each phase. A peak is the busiest "
        "link's utilisation. Peaks, throughput and usage are means over the phases; worst flow, "
        f"fairness and settling time are the worst of any phase.{_repeated(runs)}"
    )
    if any(phase.offered_peak for entry in runs for phase in entry.run.phases):
        method += f" {OFFERED}"
    if (efficiency := min(entry.run.efficiency for entry in runs)) < 1:
        method += f" Where tunnel headers count, a full link delivers {efficiency:.1%}."
    if any(phase.fixed_paths_optimum for entry in runs for phase in entry.run.phases):
        method += " On fixed paths: the optimum on the shortest paths that the law keeps to."
    pairs = list(zip(names, runs, strict=True))
    whole = _figures("Controller", [(name, entry.summaries()) for name, entry in pairs], unit)
    parts = [whole, tag("p", method, class_="aside")]
    if len(runs) > 1 and 1 < len(runs[0].run.phases) <= _MOST_PHASES and comparable(runs):
        tables = [
            _figures(_phase_name(n + 1, phase), [(name, e.summaries(n)) for name, e in pairs], unit)
            for n, phase in enumerate(runs[0].run.phases)
        ]
        parts.append(tag("details", tag("summary", "Phase by phase"), *tables))
    return parts


def _figure(plot: Plot) -> Html:
    # Every plot numbers its groups from 1, and a page's ids must be unique.
    svg = re.sub(r'<g id="[^"]*"', "<g", plot.svg)
    caption = tag(
        "figcaption", plot.caption, " ", tag("code", f"plots/{plot.name}.svg"), ", or .pdf"
    )
    return tag("figure", Html(svg), caption)


def _flows(phases: Sequence[Phase], unit: Unit) -> Html:
    rows = [
        [name, str(number), unit(flow.rate_bps), unit(flow.optimum_bps)]
        + [percent(ratio(flow.rate_bps, flow.optimum_bps))]
        for number, phase in enumerate(phases, 1)
        for name, flow in phase.flows.items()
    ]
    if len(rows) > _MOST_FLOW_ROWS:
        return tag("p", "Every flow's rate in each phase is in result.json.", class_="aside")
    table = _table(["Flow", "Phase", f"Rate ({unit.name})", "Optimum", "Share"], rows)
    return tag("details", tag("summary", "Every flow's rate"), table)


def _run(entry: Entry, unit: Unit, plots: Sequence[Plot], unfolded: bool) -> Html:
    run = entry.run
    share = summarise(run.phases).share
    gist = (
        f"{percent(share)} of the optimum"
        if entry.has_flows
        else _count(len(run.transfers), "transfer")
    )
    if len(entry.repeats) > 1:
        gist += f" with seed {run.seed}, the first of {len(entry.repeats)} repeats"
    given = (f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in run.parameters.items())
    phases = [
        (_phase_name(n, phase), [summarise([phase])]) for n, phase in enumerate(run.phases, 1)
    ]
    table = _figures("Phase", phases, unit)
    if len(phases) > _MOST_PHASES:
        table = tag("details", tag("summary", f"All {len(phases)} phases"), table)
    content = tag(
        "div",
        tag("p", f"Parameters: {', '.join(given) or 'none'}", class_="aside"),
        *[table, _flows(run.phases, unit)] * entry.has_flows,
        *map(_figure, plots),
        id=f"run-{entry.stem}",
    )
    heading = tag("summary", tag("b", entry.label), gist, *_marks(entry))
    return tag("details", heading, content, class_="run", **({"open": ""} if unfolded else {}))


def _repeat(results: Sequence[Stored]) -> list[Html]:
    parts, files = [], scenario_files(results)
    texts = {name: dump_toml(scenario) for name, scenario in files.items()}
    # A long series of matrices would be most of the page.
    texts = {
        name: x if len(x) < _LONGEST_TEXT else f"See the file {name}." for name, x in texts.items()
    }
    for stored in results:
        result = stored.result
        origin = f"{stored.origin}: " if len(results) > 1 else ""
        seed = "unknown" if result.seed is None else result.seed
        parts.append(tag("p", f"{origin}mpathd {result.version or 'unknown'}, seed {seed}."))
        if result.scenario:
            parts.append(tag("pre", "\n".join(commands(stored, files))))
        else:
            parts.append(tag("p", "This result does not record its scenario."))
        laws = (x for run in result.runs for x in (run.controller_file, *run.flow_controller_files))
        for law in filter(None, laws):
            texts[f"{law.name}, as it ran (SHA-256 {law.sha256})"] = law.text
    return parts + [tag("details", tag("summary", f), tag("pre", t)) for f, t in texts.items()]
