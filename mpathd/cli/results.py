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

Json = dict[str, Any]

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


class _Unit:
    """One unit for all rates of a result, so that columns compare at a glance."""

    def __init__(self, phases: list[Json]) -> None:
        most = max((f["optimum_bps"] for p in phases for f in p["flows"].values()), default=0)
        self.size, self.name = (
            (1e9, "Gbit/s") if most >= 1e10 else (1e6, "Mbit/s") if most >= 5e6 else (1e3, "kbit/s")
        )

    def __call__(self, rate: float) -> str:
        return f"{rate / self.size:.1f}"


def show(result: Json, console: Console = output.console) -> None:
    runs = result["runs"]
    unit = _Unit(runs[0]["phases"])
    for run in runs:
        title = f"{result['scenario']['name']}: {run['controller']} ({run['source']}, {unit.name})"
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
        console.rule(Text(f"Comparison ({unit.name})", "bold"), align="left", style="dim")
        console.print(_comparison(runs, unit))
        console.print()
        for line in _verdicts(runs):
            console.print(safe(line, "bold"))
        if any(run["cpu"] and run["cpu"]["saturated"] for run in runs):
            console.print(Text("* The host ran out of CPU.", "yellow"))
        console.print()
    if (efficiency := runs[0]["efficiency"]) < 1:
        ceiling = f"The optimum ignores tunnel headers: a full link delivers {efficiency:.1%}."
        console.print(Text(ceiling, "dim"))


def show_warnings(result: Json) -> None:
    for run in result["runs"]:
        for warning in run["warnings"]:
            note(f"warning: {run['controller']}: {warning}", "yellow")
        for failure in run["failures"]:
            note(f"error: {run['controller']} failed on {failure}", "red")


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


def _phase_table(phase: Json, unit: _Unit) -> Table:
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
            for path in flow["paths"]:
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


def _phase_summary(phase: Json, unit: _Unit) -> Text:
    settle = "not settled" if phase["settle_s"] is None else f"settled in {phase['settle_s']:g} s"
    summary = Text(
        f" usage {unit(phase['usage_bps'])} (optimum {unit(phase['optimum']['usage_bps'])}), "
        + settle
    )
    if cpu := phase["cpu"]:
        summary.append(f", CPU {cpu['busy']:.0%}")
        if cpu["saturated"]:
            cause = " (the generator fell behind)" if cpu["behind"] else ""
            summary.append(f"\n The host ran out of CPU{cause}: rates may be low.", "yellow")
    return summary


def _brief(value: Any, unit: _Unit, is_rate: bool = False) -> str:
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


def _worst_share(phase: Json) -> float | None:
    flows = phase["flows"].values()
    return min((f["rate_bps"] / f["optimum_bps"] for f in flows if f["optimum_bps"]), default=None)


def _comparison(runs: list[Json], unit: _Unit) -> Table:
    headers = ("Phase", "Controller", "Rate", "Optimum", "Share", "Worst flow", "Usage", "Settled")
    table = _table(*headers, left=("Phase", "Controller"))
    for number, phases in enumerate(zip(*(run["phases"] for run in runs), strict=True), 1):
        for run, phase in zip(runs, phases, strict=True):
            rate, best = phase["throughput_bps"], phase["optimum"]["throughput_bps"]
            worst = _worst_share(phase)
            mark = "*" if phase["cpu"] and phase["cpu"]["saturated"] else ""
            table.add_row(
                str(number) if run is runs[0] else "",
                safe(run["controller"] + mark),
                unit(rate),
                unit(best),
                _percent(rate, best),
                "-" if worst is None else f"{worst:.0%}",
                unit(phase["usage_bps"]),
                "no" if phase["settle_s"] is None else f"{phase['settle_s']:g} s",
            )
    return table


def _verdicts(runs: list[Json]) -> Iterator[str]:
    """Each controller against single-path routing, or else against the first one."""
    base = next((run for run in runs if run["controller"] == "shortest"), runs[0])
    for index, theirs in enumerate(base["phases"]):
        for run in runs:
            if run is not base:
                verdict = _verdict(run["phases"][index], theirs, base["controller"])
                yield f"Phase {index + 1}: {run['controller']} {verdict}."


def _verdict(ours: Json, theirs: Json, rival: str) -> str:
    rate, base = ours["throughput_bps"], theirs["throughput_bps"]
    if rate and not base:
        return f"delivers traffic and {rival} does not"
    if abs(rate - base) > _LEVEL * base:
        direction = "more" if rate > base else "less"
        return f"delivers {abs(rate / base - 1):.0%} {direction} than {rival}"
    worst, rival_worst = _worst_share(ours) or 0.0, _worst_share(theirs) or 0.0
    if abs(worst - rival_worst) > _LEVEL:
        return f"delivers as much as {rival}; worst flow {worst:.0%} against {rival_worst:.0%}"
    return f"delivers as much as {rival}"
