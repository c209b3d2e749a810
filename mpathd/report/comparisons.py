"""Plots that hold all runs: their figures side by side, throughput, and distributions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpathd.report import canvas
from mpathd.report.canvas import OPTIMUM, WIDTH, Plot, numbers
from mpathd.report.looks import Look
from mpathd.report.stored import Run
from mpathd.report.summary import OFFERED, Entry, Summary, Unit, ratio, summarise
from mpathd.report.text import short

_MOST_LINES = 5
_FAILED = "#b3261e"
_MOST_DOTS = 30

Looks = Mapping[str, Look]


def comparisons(runs: Sequence[Entry], unit: Unit, look: Looks) -> list[Plot]:
    plots = (
        _side_by_side(runs, look),
        _throughput(runs, unit, look),
        _peaks(runs, look),
        _distributions(runs, look),
    )
    return [plot for plot in plots if plot]


def _groups(runs: Sequence[Entry]) -> list[Sequence[Entry]]:
    """Even groups, each small enough for one panel."""
    size = math.ceil(len(runs) / math.ceil(len(runs) / _MOST_LINES))
    return [runs[start : start + size] for start in range(0, len(runs), size)]


def _name(entry: Entry) -> str:
    return entry.label + " (failed)" * bool(entry.failures)


def _side_by_side(runs: Sequence[Entry], look: Looks) -> Plot | None:
    if not any(phase.flows for entry in runs for phase in entry.run.phases):
        return None
    labels = [short(_name(entry), 34) for entry in runs]
    left = 0.25 + 0.072 * max(map(len, labels))
    height = 0.24 * len(runs) + 1.0
    figure = Figure((WIDTH, height))
    grid = figure.subplots(1, 4)
    figure.subplots_adjust(left / WIDTH, 0.5 / height, 0.985, 1 - 0.35 / height, wspace=0.14)

    def figures(s: Summary) -> tuple[float | None, ...]:
        return s.share, ratio(s.usage, s.best_usage), s.fairness, s.settle

    for row, entry in enumerate(runs):
        colour = _FAILED if entry.failures else look[entry.stem]["color"]
        wholes = list(zip(*map(figures, entry.summaries()), strict=True))
        dotted = len(entry.repeats) == 1 and len(entry.run.phases) <= _MOST_DOTS
        parts = [figures(summarise([phase])) for phase in entry.run.phases if dotted]
        for column, (axes, scale) in enumerate(zip(grid, (100, 100, 1, 1), strict=True)):
            if None not in wholes[column]:
                [mean], [half] = canvas.bounds([wholes[column]], scale)
                error = {} if math.isnan(half) else {"xerr": half, "capsize": 2}
                axes.barh(row, mean, 0.66, color=(colour, 0.55), **error)
            dots = numbers([part[column] for part in parts], scale)
            axes.plot(dots, [row] * len(dots), "o", color="#1c1c1c", markersize=2.6, clip_on=False)
        if None in wholes[3]:
            place = grid[3].get_yaxis_transform()
            grid[3].text(1, row, "not settled", transform=place, ha="right", va="center", size=7.5)
    titles = "Throughput", "Usage", "Fairness", "Settling time"
    units = "% of the optimum", "% of the optimum's", "Jain's index", "s"
    for axes, title, unit, ideal in zip(grid, titles, units, (100, 100, 1, 0), strict=True):
        axes.set(title=title, xlabel=unit, ylim=(len(runs) - 0.4, -0.6), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.grid(axis="x")
        if ideal:
            axes.axvline(ideal, color="#000000", **OPTIMUM)
        high = max(ideal or 0.1, axes.dataLim.x1)
        worded = not ideal and bool(axes.texts)
        axes.set_xlim(0, high * (1.75 if worded else 1.06))
    grid[0].set_yticks(range(len(runs)), labels)
    caption = (
        "Bars are the whole run, as in the table. Dots are its phases, and whiskers the confidence "
        "interval over repeats. Usage is rate times hops: at equal throughput, less is better."
    )
    return canvas.finish(figure, "comparison", caption)


def _delivered(run: Run) -> list[list[float | None]]:
    lines = [flow.rate_bps for flow in run.series.flows.values()] + [run.series.transfers_bps]
    return [line for line in lines if line]


def _totals(entry: Entry, unit: Unit) -> list[list[float]]:
    """Each repeat's throughput, at the first's times. Their steps differ if their paths did."""
    times, totals = entry.run.series.time_s, []
    for run in entry.repeats:
        if lines := _delivered(run):
            total = np.nansum([numbers(line) for line in lines], axis=0) / unit.size
            totals.append(np.interp(times, run.series.time_s, total).tolist())
    return totals


def _throughput(runs: Sequence[Entry], unit: Unit, look: Looks) -> Plot | None:
    runs = [entry for entry in runs if _delivered(entry.run)]
    if not runs:
        return None
    groups = _groups(runs)
    few = len(runs) <= 2 and all(len(_name(entry)) <= 18 for entry in runs)
    figure, grid = canvas.panels(len(groups), 1, 1 if few else 2, 1.7, 6.0 if few else WIDTH)
    for axes, group in zip(grid, groups, strict=True):
        keys: list[tuple[str, dict[str, Any]]] = []
        optima: dict[tuple[tuple[float, float], ...], tuple[str, Entry]] = {}
        for index, entry in enumerate(group):
            line = canvas.layered(index, len(group)) | look[entry.stem]
            canvas.draw_mean(axes, entry.run.series.time_s, _totals(entry, unit), line)
            keys.append((_name(entry), line))
            if not entry.run.transfers:  # the optimum knows nothing of those
                best = (
                    (p.end_s, float(f"{p.optimum.throughput_bps:.3g}")) for p in entry.run.phases
                )
                optima.setdefault(tuple(best), (line["color"] if optima else "#000000", entry))
        for colour, entry in optima.values():
            levels = [phase.optimum.throughput_bps / unit.size for phase in entry.run.phases]
            canvas.per_phase(axes, entry.run.phases, levels, color=colour)
            label = "optimum" if entry is group[0] else f"optimum for {entry.label}"
            keys.append((label, {"color": colour, **OPTIMUM}))
        longest = max((entry.run.phases for entry in group), key=lambda phases: phases[-1].end_s)
        canvas.over_time(axes, longest, "Total throughput", unit.name)
        canvas.legend(axes, keys, len(keys) if few else math.ceil(len(keys) / 2))
    _same_limits(grid, "y")
    return canvas.finish(figure, "throughput", "What all flows deliver together.")


def _peaks(runs: Sequence[Entry], look: Looks) -> Plot | None:
    """Where no flow is greedy: the offered peak, and beside it how much was delivered."""
    runs = [e for e in runs if any(p.optimum.max_utilisation for p in e.run.phases)]
    if not runs:
        return None
    groups = _groups(runs)
    figure, grid = canvas.panels(2 * len(groups), 2, 3, 2.0)
    for axes, beside, group in zip(grid[::2], grid[1::2], groups, strict=True):
        keys: list[tuple[str, dict[str, Any]]] = []
        drawn: list[list[float | None]] = []
        for entry in group:
            phases = entry.run.phases
            edges = [edge for phase in phases for edge in (phase.start_s, phase.end_s)]
            twice = [[phase for phase in run.phases for _ in range(2)] for run in entry.repeats]
            peaks = [[p.offered_peak for p in each] for each in twice]
            shares = [[p.delivered_share and 100 * p.delivered_share for p in x] for x in twice]
            for panel, values in (axes, peaks), (beside, shares):
                canvas.draw_mean(panel, edges, values, look[entry.stem], linewidth=1.1)
            keys.append((_name(entry), look[entry.stem]))
            if (best := [phase.optimum.max_utilisation for phase in phases]) not in drawn:
                colour = look[entry.stem]["color"] if drawn else "#000000"
                canvas.per_phase(axes, phases, best, color=colour)
                label = f"optimum for {entry.label}" if drawn else "optimum"
                keys.append((label, {"color": colour, **OPTIMUM}))
                drawn.append(best)
        longest = max((entry.run.phases for entry in group), key=lambda phases: phases[-1].end_s)
        canvas.over_time(axes, longest, "Offered peak", "Load over capacity")
        canvas.over_time(beside, longest, "Demand delivered", "%")
        canvas.legend(axes, keys, max(math.ceil(len(keys) / 3), 2))
    _same_limits(grid[::2], "y")
    caption = f"The busiest link in each phase, and the least that any routing allows. {OFFERED}"
    return canvas.finish(figure, "peak", caption)


def _same_limits(grid: Sequence[Axes], axis: str) -> None:
    lows, highs = zip(*(a.get_xlim() if axis == "x" else a.get_ylim() for a in grid), strict=True)
    for axes in grid:
        axes.set(**{f"{axis}lim": (min(lows), max(highs))})


def link_loads(run: Run) -> list[tuple[float, float]]:
    """Percent of capacity, each weighted by how long it held."""
    return [
        (100 * link.utilisation, phase.length)
        for phase in run.phases
        for link in phase.links
        if link.up and link.utilisation is not None
    ]


def round_trips(run: Run) -> list[tuple[float, float]]:
    """Milliseconds, each weighted by the traffic that met it."""
    return [
        (1e3 * path.rtt_s, path.rate_bps * phase.length)
        for phase in run.phases
        for flow in phase.flows.values()
        for path in flow.paths
        if path.rtt_s is not None and path.rate_bps > 0
    ]


def _distributions(runs: Sequence[Entry], look: Looks) -> Plot | None:
    if not any(link_loads(entry.run) or round_trips(entry.run) for entry in runs):
        return None
    groups = _groups(runs)
    figure, grid = canvas.panels(2 * len(groups), 2, math.ceil(len(groups[0]) / 2), 1.5)
    kinds = (
        (link_loads, "Link load", "Load (% of capacity)", "% of links", 100.0),
        (round_trips, "Round-trip time", "Round trip (ms)", "% of traffic", 0.001),
    )
    for column, (measure, title, across, up, least) in enumerate(kinds):
        most = max(
            [least, *(value for e in runs for run in e.repeats for value, _ in measure(run))]
        )
        for axes, group in zip(grid[column::2], groups, strict=True):
            keys = []
            for index, entry in enumerate(group):
                line = canvas.layered(index, len(group)) | look[entry.stem]
                if samples := [sample for run in entry.repeats for sample in measure(run)]:
                    values, weights = np.array(sorted(samples)).T
                    parts = 100 * np.cumsum(weights) / weights.sum()
                    axes.step([values[0], *values], [0, *parts], where="post", **line)
                    keys.append((_name(entry), line))
            axes.set(title=title, xlabel=across, ylabel=up)
            axes.set(xlim=(-0.02 * most, 1.03 * most), ylim=(0, 103))
            canvas.legend(axes, keys, 2)
            if not keys:
                canvas.say_empty(axes, "Not recorded")
    caption = (
        "Cumulative distributions of the phases' means: load over each direction of the links "
        "that are up, and round trips over the traffic delivered."
    )
    if any(entry.run.series.routes for entry in runs):
        caption += " Node-based laws have no paths, so their round trips are not recorded."
    return canvas.finish(figure, "distributions", caption)
