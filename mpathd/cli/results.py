"""A run on the terminal: its progress, a table per phase, and the controllers side by side."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table
from rich.text import Text

from mpathd.cli import output
from mpathd.cli.output import errors, safe
from mpathd.report.stored import Phase, Run, Stored
from mpathd.report.summary import Unit, comparable, entries, percent, summarise, unit_of
from mpathd.wire.constants import MAX_PATHS

Json = dict[str, Any]

_MOST_RUNS_IN_FULL = 4
_MOST_FLOWS_WITH_PATHS = 20
_MOST_ROUTES = 24
_MOST_THEORY_ITEMS = 6
_IN_USE = 0.005  # of a flow's rate
_LEVEL = 0.03  # a smaller difference between two runs is noise


def note(message: str, style: str = "") -> None:
    errors.print(safe(message, style), soft_wrap=True)


@contextmanager
def progress_bars(
    controllers: Sequence[str], duration: float
) -> Iterator[Callable[[str, str, float], None]]:
    """A bar per controller on standard error; a line per step if that is not a terminal."""
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[step]}", markup=False),
        console=errors,
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
        disable=not errors.is_terminal,
    )
    tasks = {name: bars.add_task(name, total=duration, step="") for name in controllers}
    seen = set()

    def update(controller: str, step: str, elapsed: float) -> None:
        bars.update(tasks[controller], completed=elapsed, step=step)
        if not errors.is_terminal and (controller, step) not in seen:
            seen.add((controller, step))
            note(f"{controller}: {step}")

    with bars:
        yield update


def show(result: Json, console: Console = output.console) -> None:
    runs = result["runs"]
    flows = (flow for phase in runs[0]["phases"] for flow in phase["flows"].values())
    unit = Unit.fitting(max((flow["optimum_bps"] for flow in flows), default=0))
    for run in runs if len(runs) <= _MOST_RUNS_IN_FULL else ():
        title = f"{result['scenario']['name']}: {_name(run)} ({run['source']}, {unit.name})"
        console.rule(safe(title, "bold"), align="left", style="dim")
        for number, phase in enumerate(run["phases"], 1):
            console.print()
            console.print(safe(_heading(number, phase), "bold"))
            console.print(_phase_table(phase, unit))
            _show_routes(phase, console)
            console.print(_phase_summary(phase, unit))
            if theory := phase.get("theory"):
                console.print(safe(f" theory: {_brief(theory, unit)}", "dim"))
        console.print()
    if len(runs) > 1:
        _compare([Run.model_validate(run | {"series": {}}) for run in runs], unit, True, console)
    if len(runs) > _MOST_RUNS_IN_FULL:
        console.print(Text("For each phase, flow and path, use --out or --json.", "dim"))
    if (efficiency := min(run["efficiency"] for run in runs)) < 1:
        ceiling = f"The optimum ignores tunnel headers: a full link delivers {efficiency:.1%}."
        console.print(Text(ceiling, "dim"))


def show_stored(results: Sequence[Stored], console: Console = output.console) -> None:
    """The comparison alone, for results that were read back."""
    found = entries(results)
    runs = [entry.run.model_copy(update={"label": entry.label}) for entry in found]
    alike = comparable(found)
    _compare(runs, unit_of(found), alike, console)
    if not alike:
        note("warning: the runs differ in network, traffic or events", "yellow")
    skipped = [each.model_dump() for stored in results for each in stored.result.skipped]
    notes = [run.model_dump(exclude={"series", "phases"}) for run in runs]
    show_warnings({"runs": notes, "skipped": skipped})


def show_warnings(result: Json) -> None:
    for skipped in result.get("skipped", ()):
        note(f"skipped: {skipped['controller']}: {skipped['reason']}", "yellow")
    for run in result["runs"]:
        for warning in run["warnings"]:
            note(f"warning: {_name(run)}: {warning}", "yellow")
        for failure in run["failures"]:
            note(f"error: {_name(run)} failed on {failure}", "red")


def _name(run: Json) -> str:
    return str(run.get("label") or run["controller"])


def _heading(number: int, phase: Json) -> str:
    heading = f"Phase {number}, {phase['start_s']:g} to {phase['end_s']:g} s"
    return f"{heading}: {', '.join(phase['changes'])}" if phase["changes"] else heading


def _table(*headers: str, left: tuple[str, ...]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for header in headers:
        words = header in left
        table.add_column(
            header, justify="left" if words else "right", no_wrap=not words, overflow="fold"
        )
    return table


def _percent(part: float, whole: float) -> str:
    return f"{part / whole:.0%}" if whole else "-"


def _phase_table(phase: Json, unit: Unit) -> Table:
    detailed = len(phase["flows"]) <= _MOST_FLOWS_WITH_PATHS
    headers = ("Path", "Rate", "Optimum") if detailed else ("Paths in use",)
    table = _table("Flow", "Rate", "Optimum", "Share", *headers, left=("Flow", "Path"))
    for name, flow in phase["flows"].items():
        rate, best = flow["rate_bps"], flow["optimum_bps"]
        cells: list[Text | str] = [safe(name), unit(rate), unit(best), _percent(rate, best)]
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
    table.add_row("total", unit(rate), unit(best), _percent(rate, best), style="bold")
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
    if fixed := phase.get("fixed_paths_optimum"):
        most, best = fixed["throughput_bps"], phase["optimum"]["throughput_bps"]
        if abs(most - best) > _LEVEL * best:
            share = _percent(phase["throughput_bps"], most)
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


def _compare(runs: list[Run], unit: Unit, alike: bool, console: Console) -> None:
    """Phase by phase for a few runs of one scenario; otherwise a row for each run."""
    console.rule(Text(f"Comparison ({unit.name})", "bold"), align="left", style="dim")
    headers = ("Controller", "Rate", "Optimum", "Share", "Worst flow", "Usage", "Settled")
    if alike and len(runs) <= _MOST_RUNS_IN_FULL:
        table = _table("Phase", *headers, left=("Phase", "Controller"))
        for index in range(len(runs[0].phases)):
            for run in runs:
                number = str(index + 1) if run is runs[0] else ""
                table.add_row(number, *_row(run, [run.phases[index]], unit))
        lines = [safe(line, "bold") for line in _verdicts(runs)]
    else:
        table = _table(*headers, left=("Controller",))
        for run in runs:
            table.add_row(*_row(run, run.phases, unit))
        lines = [Text("Means over the phases; worst flow and settling are the worst.", "dim")]
    console.print(table)
    console.print()
    for line in lines:
        console.print(line)
    if any(run.saturated for run in runs):
        console.print(Text("* The host ran out of CPU.", "yellow"))
    console.print()


def _row(run: Run, phases: list[Phase], unit: Unit) -> list[Text | str]:
    s = summarise(phases)
    mark = "*" * any(phase.cpu and phase.cpu.saturated for phase in phases)
    name = safe(f"{run.name}{mark} (failed)", "red") if run.failures else safe(run.name + mark)
    rates = unit(s.throughput), unit(s.best_throughput), percent(s.share)
    return [name, *rates, percent(s.worst_flow), unit(s.usage), s.settled]


def _verdicts(runs: list[Run]) -> Iterator[str]:
    """Each controller against single-path routing, or else against the first one."""
    base = next((run for run in runs if run.controller in ("shortest", "plain")), runs[0])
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
