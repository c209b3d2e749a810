"""A result on the terminal: a table per phase, and the controllers side by side."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpathd.cli import output
from mpathd.cli.output import WholeTable, note, safe
from mpathd.report import intervals, transfers
from mpathd.report.stored import Phase, Result, Run, Stored
from mpathd.report.summary import (
    Entry,
    Unit,
    columns,
    comparable,
    differ_unasked,
    entries,
    percent,
    ratio,
    summarise,
    unit_of,
)
from mpathd.wire.constants import MAX_PATHS

Json = dict[str, Any]

_MOST_RUNS_IN_FULL = 4
_MOST_FLOWS_WITH_PATHS = 20
_MOST_ROUTES = 24
_MOST_PHASES_IN_FULL = 12
_MOST_FLOWS = 200
_WORST_FLOWS = 20
_MOST_WARNINGS = 100
_MOST_THEORY_ITEMS = 6
_IN_USE = 0.005  # of a flow's rate
_LEVEL = 0.03  # a smaller difference between two runs is noise


def show(result: Json, console: Console = output.console) -> None:
    runs = result["runs"]
    found = entries([Stored("", Result.model_validate(_outline(result)))])
    unit = unit_of(found)
    in_full = len(found) == len(runs) <= _MOST_RUNS_IN_FULL and _few_phases(found)
    steady = any(entry.has_flows for entry in found)
    for run in runs if in_full and steady else ():
        title = f"{result['scenario']['name']}: {_name(run)} ({run['source']}, {unit.name})"
        console.rule(safe(title, "bold"), align="left", style="dim")
        for number, phase in enumerate(run["phases"], 1):
            console.print()
            console.print(safe(_heading(number, phase), "bold"))
            console.print(_phase_table(phase, unit))
            if run["controller"] != "ospf":  # whose splits follow from the scenario
                _show_routes(phase, console)
            console.print(_phase_summary(phase, unit))
            if theory := phase.get("theory"):
                console.print(safe(f" theory: {_brief(theory, unit)}", "dim"))
        console.print()
    if steady and (len(runs) > 1 or not in_full):
        _compare(found, unit, comparable(found), console)
    _show_transfers(found, console)
    if not in_full:
        console.print(Text("For each run, phase, flow and path, use --out or --json.", "dim"))
    if (efficiency := min(run["efficiency"] for run in runs)) < 1 and steady:
        ceiling = f"The optimum ignores tunnel headers: a full link delivers {efficiency:.1%}."
        console.print(Text(ceiling, "dim"))


def _outline(result: Json) -> Json:
    """Without what no table shows, which is most of a large result and slow to check."""

    def phase(whole: Json) -> Json:
        flows = {name: flow | {"paths": []} for name, flow in whole["flows"].items()}
        return whole | {"flows": flows, "links": []}

    runs = [x | {"series": {}, "phases": list(map(phase, x["phases"]))} for x in result["runs"]]
    return {"runs": runs, "variants": result.get("variants", [])}


def _few_phases(found: Sequence[Entry]) -> bool:
    return all(len(entry.run.phases) <= _MOST_PHASES_IN_FULL for entry in found)


def show_stored(results: Sequence[Stored]) -> None:
    """The comparison alone, for results that were read back."""
    found, console = entries(results), output.console
    if any(entry.has_flows for entry in found):
        _compare(found, unit_of(found), comparable(found), console)
    _show_transfers(found, console)
    if differ_unasked(results, found):
        note("warning: the runs differ in network, traffic or events", "yellow")
    skipped = [each.model_dump() for stored in results for each in stored.result.skipped]
    notes = [
        run.model_dump(exclude={"series", "phases", "transfers"}) | {"label": entry.label}
        for entry in found
        for run in entry.repeats
    ]
    show_warnings({"runs": notes, "skipped": skipped})


def show_warnings(result: Json) -> None:
    for skipped in result.get("skipped", ()):
        note(f"skipped: {skipped['controller']}: {skipped['reason']}", "yellow")
    lines: dict[str, str] = {}  # repeats say much the same
    for run in result["runs"]:
        lines |= {f"warning: {_name(run)}: {text}": "yellow" for text in run["warnings"]}
        lines |= {f"error: {_name(run)} failed on {text}": "red" for text in run["failures"]}
    for line, style in list(lines.items())[:_MOST_WARNINGS]:
        note(line, style)
    if len(lines) > _MOST_WARNINGS:
        note(f"and {len(lines) - _MOST_WARNINGS} more warnings or errors, which the result holds")


def _show_transfers(found: Sequence[Entry], console: Console) -> None:
    found = [entry for entry in found if any(run.transfers for run in entry.repeats)]
    if not found:
        return
    console.rule(Text("Transfers", "bold"), align="left", style="dim")
    table = _table("Controller", *transfers.HEADINGS, left=("Controller",))
    for entry in found:
        table.add_row(_label(entry), *transfers.cells(list(map(transfers.overall, entry.repeats))))
        ranges = transfers.by_size(entry) if len(found) <= _MOST_RUNS_IN_FULL else {}
        for sizes, times in ranges.items() if len(ranges) > 1 else ():
            table.add_row(f" {sizes}", *transfers.cells(times), style="dim")
    console.print(table)
    console.print(Text(transfers.METHOD, "dim"))
    _footnotes(found, console)


def _footnotes(found: Sequence[Entry], console: Console) -> None:
    if any(len(entry.repeats) > 1 for entry in found):
        console.print(Text(intervals.METHOD, "dim"))
    if any(entry.saturated for entry in found):
        console.print(Text("* The host ran out of CPU.", "yellow"))
    console.print()


def _name(run: Json) -> str:
    return str(run.get("label") or run["controller"])


def _heading(number: int, phase: Json) -> str:
    heading = f"Phase {number}, {phase['start_s']:g} to {phase['end_s']:g} s"
    return f"{heading}: {', '.join(phase['changes'])}" if phase["changes"] else heading


def _table(*headers: str, left: tuple[str, ...]) -> Table:
    table = WholeTable(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for header in headers:
        words = header in left
        table.add_column(
            header, justify="left" if words else "right", no_wrap=not words, overflow="fold"
        )
    return table


def _phase_table(phase: Json, unit: Unit) -> Table:
    detailed = len(phase["flows"]) <= _MOST_FLOWS_WITH_PATHS
    headers = ("Path", "Rate", "Optimum") if detailed else ("Paths in use",)
    table = _table("Flow", "Rate", "Optimum", "Share", *headers, left=("Flow", "Path"))
    flows = list(phase["flows"].items())
    if len(flows) > _MOST_FLOWS:
        table.caption = f"The {_WORST_FLOWS} worst served of {len(flows):,} flows"
        flows.sort(key=lambda item: item[1]["rate_bps"] / (item[1]["optimum_bps"] or 1))
        del flows[_WORST_FLOWS:]
    for name, flow in flows:
        rate, best = flow["rate_bps"], flow["optimum_bps"]
        cells: list[Text | str] = [safe(name), unit(rate), unit(best), percent(ratio(rate, best))]
        if not detailed:
            used = sum(path["rate_bps"] > _IN_USE * rate for path in flow["paths"])
            table.add_row(*cells, str(used) if flow["paths"] or not rate else "hop by hop")
        elif not flow["paths"]:
            table.add_row(*cells, "hop by hop" if rate else "no path")
        else:
            for path in _worth_showing(flow):
                table.add_row(
                    *cells,
                    safe("-".join(path["nodes"])),
                    unit(path["rate_bps"]),
                    unit(path["optimum_bps"]),
                )
                cells = [""] * len(cells)
    rate, best = phase["throughput_bps"], phase["optimum"]["throughput_bps"]
    table.add_row("total", unit(rate), unit(best), percent(ratio(rate, best)), style="bold")
    return table


def _worth_showing(flow: Json) -> list[Json]:
    """Routes that tie can be dozens, among which the optimum is spread thin."""
    paths: list[Json] = flow["paths"]
    if len(paths) <= MAX_PATHS:
        return paths
    largest = sorted(paths, key=lambda path: (path["rate_bps"], path["optimum_bps"]))[-MAX_PATHS:]
    return [path for path in paths if path in largest]


def _show_routes(phase: Json, console: Console) -> None:
    """The splits of nodes that have a choice, and the link whose queue swings most."""
    routes = [route for route in phase.get("routes", ()) if len(route["next_hops"]) > 1]
    if not routes:
        return
    if len(routes) > _MOST_ROUTES:
        console.print(Text(f" {len(routes)} splits: see `routes` in --json", "dim"))
    else:
        table = _table(
            "Node", "To", "Split (price in ms)", left=("Node", "To", "Split (price in ms)")
        )
        for route in routes:
            split = ", ".join(map(_next_hop, route["next_hops"]))
            table.add_row(safe(route["node"]), safe(route["destination"]), safe(split))
        console.print()
        console.print(table)
    link = max(phase["links"], key=lambda link: link["queue_delay_swing_s"] or 0.0, default=None)
    if link and link["queue_delay_swing_s"] is not None:
        swing = f"{1e3 * link['queue_delay_swing_s']:.1f} ms"
        where = f" on {link['from']}-{link['to']}" if swing != "0.0 ms" else ""
        console.print(safe(f" largest swing of a queue: {swing}{where}"))


def _next_hop(hop: Json) -> str:
    price = "-" if hop["price"] is None else f"{1e3 * hop['price']:.1f}"
    return f"{hop['peer']} {hop['share']:.0%} ({price}{', blocked' if hop['blocked'] else ''})"


def _phase_summary(phase: Json, unit: Unit) -> Text:
    settle = "not settled" if phase["settle_s"] is None else f"settled in {phase['settle_s']:g} s"
    summary = Text(
        f" usage {unit(phase['usage_bps'])} (optimum {unit(phase['optimum']['usage_bps'])}), "
        + settle
    )
    if (least := phase["optimum"].get("max_utilisation")) is not None:
        peak = "unknown" if (x := phase["max_offered_utilisation"]) is None else f"{x:.3f}"
        summary.append(f"\n offered peak {peak} (optimum {least:.3f})")
        if (share := phase["delivered_share"]) is not None:
            summary.append(f", {share:.1%} of the demand delivered")
    if fixed := phase.get("fixed_paths_optimum"):
        most, best = fixed["throughput_bps"], phase["optimum"]["throughput_bps"]
        if abs(most - best) > _LEVEL * best:
            share = percent(ratio(phase["throughput_bps"], most))
            summary.append(f"\n on its fixed paths the optimum is {unit(most)}: it has {share}")
    if cpu := phase["cpu"]:
        summary.append(f", CPU {cpu['busy']:.0%}")
        if cpu["saturated"]:
            cause = " (the generator fell behind)" if cpu["behind"] else ""
            summary.append(f"\n The host ran out of CPU{cause}: rates may be low.", "yellow")
    return summary


def _brief(value: Any, unit: Unit, is_rate: bool = False) -> str:
    """A law's own JSON on one line. Whatever is under a key that ends in `_bps` is a rate."""
    if isinstance(value, dict):
        parts = []
        for key, item in value.items():
            text = _brief(item, unit, is_rate or key.endswith("_bps"))
            label = key.removesuffix("_bps")
            parts.append(f"{label} ({text})" if isinstance(item, dict) else f"{label} {text}")
    elif isinstance(value, list | tuple):
        parts = [_brief(item, unit, is_rate) for item in value]
    elif isinstance(value, int | float) and not isinstance(value, bool):
        return unit(value) if is_rate else f"{value:.4g}"
    else:
        return "-" if value is None else str(value)
    return ", ".join(parts[:_MOST_THEORY_ITEMS] + ["..."] * (len(parts) > _MOST_THEORY_ITEMS))


def _compare(found: Sequence[Entry], unit: Unit, alike: bool, console: Console) -> None:
    """Phase by phase for a few runs of one scenario; otherwise a row for each run."""
    console.rule(Text(f"Comparison ({unit.name})", "bold"), align="left", style="dim")
    headers = {"throughput": "Rate", "best_throughput": "Optimum", "share": "Share"}
    headers |= {"worst_flow": "Worst flow", "usage": "Usage", "settled": "Settled"}
    by_phase = alike and len(found) <= _MOST_RUNS_IN_FULL and _few_phases(found)
    indices = range(len(found[0].run.phases)) if by_phase else [None]
    rows = [(n, x, columns(x.summaries(n), unit)) for n in indices for x in found]
    # Side by side they would not fit a terminal.
    tables = [headers, {"peak": "Offered peak", "best_peak": "Optimum", "delivered": "Delivered"}]
    for shown in tables[: 1 + any(cells["best_peak"] != "-" for *_, cells in rows)]:
        first = ("Phase",) * by_phase + ("Controller",)
        table = _table(*first, *shown.values(), left=first)
        for n, entry, cells in rows:
            phase = [] if n is None else [str(n + 1) * (entry is found[0])]
            table.add_row(*phase, _label(entry, n), *(cells[key] for key in shown))
        console.print(table)
        console.print()
    if not by_phase:
        console.print(Text("Means over the phases; worst flow and settling are the worst.", "dim"))
    elif all(len(entry.repeats) == 1 for entry in found):
        for line in _verdicts([x.run.model_copy(update={"label": x.label}) for x in found]):
            console.print(safe(line, "bold"))
    _footnotes(found, console)


def _label(entry: Entry, phase: int | None = None) -> Text:
    phases = [p for run in entry.repeats for n, p in enumerate(run.phases) if phase in (None, n)]
    name = entry.label + "*" * any(each.cpu and each.cpu.saturated for each in phases)
    return safe(f"{name} (failed)", "red") if entry.failures else safe(name)


def _verdicts(runs: list[Run]) -> Iterator[str]:
    """Each controller against plain routing, or else against the first one."""
    baselines = (x for name in ("ospf", "shortest", "plain") for x in runs if x.controller == name)
    base = next(baselines, runs[0])
    for index, theirs in enumerate(base.phases):
        for run in runs:
            if run is not base:
                verdict = _verdict(run.phases[index], theirs, base.name)
                yield f"Phase {index + 1}: {run.name} {verdict}."


def _verdict(ours: Phase, theirs: Phase, rival: str) -> str:
    rate, base = ours.throughput_bps, theirs.throughput_bps
    if rate and not base:
        return f"delivers traffic and {rival} does not"
    if base and abs(rate - base) > _LEVEL * base:
        direction = "more" if rate > base else "less"
        return f"delivers {abs(rate / base - 1):.0%} {direction} than {rival}"
    worst, rival_worst = (summarise([phase]).worst_flow or 0.0 for phase in (ours, theirs))
    if abs(worst - rival_worst) > _LEVEL:
        return f"delivers as much as {rival}; worst flow {worst:.0%} against {rival_worst:.0%}"
    return f"delivers as much as {rival}"
