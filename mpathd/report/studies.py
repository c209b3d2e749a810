"""Plots of one figure against another: times against sizes, and results against a swept key."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from mpathd.config.errors import UserError
from mpathd.config.units import parse_rate, parse_size, parse_time
from mpathd.experiment.trials import spelt
from mpathd.report import canvas, transfers
from mpathd.report.canvas import OPTIMUM, Plot
from mpathd.report.looks import Look
from mpathd.report.stored import Run
from mpathd.report.summary import Entry, Unit, summarise
from mpathd.report.text import short

_MOST_LINES = 12
_INTERVALS = " Whiskers are 95% confidence intervals over the repeats."


class _Panel(NamedTuple):
    title: str
    unit: str
    value: Callable[[Run], float | None]
    best: Callable[[Run], float | None] = lambda run: None
    scale: float = 1.0


def studies(runs: Sequence[Entry], unit: Unit, look: Mapping[str, Look]) -> list[Plot]:
    return [plot for plot in (_sweep(runs, unit, look), _by_size(runs, look)) if plot]


def _with_points(look: Look) -> Look:
    return {"marker": "o"} | look | {"markersize": 3.5, "markevery": None}


def _draw(
    axes: Axes,
    across: Sequence[float],
    points: Sequence[Sequence[float | None]],
    scale: float,
    look: Look,
) -> None:
    means, halves = canvas.bounds(points, scale)
    axes.plot(across, means, **look)
    axes.errorbar(across, means, halves, fmt="none", color=look["color"], capsize=2, linewidth=0.8)


def _caption(text: str, runs: Sequence[Entry]) -> str:
    return text + _INTERVALS * any(len(entry.repeats) > 1 for entry in runs)


def _by_size(runs: Sequence[Entry], look: Mapping[str, Look]) -> Plot | None:
    runs = [entry for entry in runs if any(transfers.overall(x).finished for x in entry.repeats)]
    if not runs:
        return None
    caption = f"Means over the finished transfers of each range of sizes. {transfers.METHOD}"
    if len(runs) > _MOST_LINES:
        caption += f" These are the first {_MOST_LINES} of {len(runs)} runs."
    runs = runs[:_MOST_LINES]
    figure, (times, slowdowns) = canvas.panels(2, 2, len(runs), 2.2)
    keys = [(entry.label, _with_points(look[entry.stem])) for entry in runs]
    shortest = math.inf
    for entry, (_, line) in zip(runs, keys, strict=True):
        ranges = list(transfers.by_size(entry).values())
        shortest = min([shortest, *(x.completion or math.inf for each in ranges for x in each)])
        sizes = canvas.bounds([[x.size for x in each] for each in ranges])[0].tolist()
        _draw(times, sizes, [[x.completion for x in each] for each in ranges], 1e3, line)
        _draw(slowdowns, sizes, [[x.slowdown for x in each] for each in ranges], 1.0, line)
    times.set(title="Completion time", ylabel="ms", yscale="log")
    if 0 < shortest < math.inf:
        times.set_ylim(bottom=1e3 * shortest / 2)  # a wide interval would reach down for ever
    times.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    times.yaxis.set_minor_formatter(NullFormatter())
    slowdowns.set(title="Slowdown", ylabel="Times the least possible", ylim=(0, None))
    for axes in times, slowdowns:
        axes.set(xscale="log", xlabel="Size")
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.5, high * 1.5)
        ticks = LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)).tick_values(low, high)
        # One at the very edge would lose part of its label.
        axes.set_xticks([tick for tick in ticks if low / 1.5 <= tick <= high])
        axes.xaxis.set_major_formatter(EngFormatter("B"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        canvas.legend(axes, keys, 1)
    return canvas.finish(figure, "transfers", _caption(caption, runs))


def _places(values: Sequence[Any]) -> list[float]:
    """Numbers and quantities lie where their sizes say, and other values evenly."""
    for parse in float, parse_rate, parse_time, parse_size:
        with suppress(UserError, ValueError, TypeError, OverflowError):
            if all(map(math.isfinite, found := [float(parse(value)) for value in values])):
                return found
    return list(map(float, range(len(values))))


def _panels(runs: Sequence[Entry], unit: Unit) -> list[_Panel]:
    def of(key: str) -> Callable[[Run], float | None]:
        return lambda run: getattr(summarise(run.phases), key)

    if any(entry.run.transfers for entry in runs):
        return [
            _Panel(
                "Mean completion time", "ms", lambda x: transfers.overall(x).completion, scale=1e3
            ),
            _Panel(
                "Mean slowdown", "Times the least possible", lambda x: transfers.overall(x).slowdown
            ),
        ]
    rates = _Panel("Throughput", unit.name, of("throughput"), of("best_throughput"), 1 / unit.size)
    if not any(of("peak")(entry.run) for entry in runs):
        return [rates, _Panel("Carried peak", "Load over capacity", of("carried_peak"))]
    return [
        rates,
        _Panel("Offered peak", "Load over capacity", of("peak"), of("best_peak")),
        _Panel("Demand delivered", "%", of("delivered"), scale=100),
    ]


def _sweep(runs: Sequence[Entry], unit: Unit, look: Mapping[str, Look]) -> Plot | None:
    """Against the key that has the most values, with a line for each law and choice of the rest."""
    values: dict[str, dict[str, Any]] = {}
    for entry in runs:
        for key, value in entry.run.settings.items():
            values.setdefault(key, {})[spelt(value)] = value
    key = max(values, key=lambda key: len(values[key]), default="")
    if len(values.get(key, ())) < 2:
        return None
    places = dict(zip(values[key], _places(list(values[key].values())), strict=True))
    lines: dict[str, list[tuple[float, Entry]]] = {}
    for entry in runs:
        if key in (settings := entry.run.settings):
            word = spelt(settings[key])
            # A law's own parameter stands in its label without the law's name.
            name = entry.label.replace(
                f" {key.removeprefix(entry.run.controller + '.')}={word}", ""
            )
            lines.setdefault(name, []).append((places[word], entry))
    caption = "Each run's figures against the swept value."
    if len(lines) > _MOST_LINES:
        caption += f" These are the first {_MOST_LINES} of {len(lines)} lines."
    lines = dict(list(lines.items())[:_MOST_LINES])
    panels = _panels(runs, unit)
    figure, grid = canvas.panels(len(panels), len(panels), len(lines) + 1, 2.2)
    for axes, panel in zip(grid, panels, strict=True):
        keys: list[tuple[str, Look]] = []
        optima: list[list[float | None]] = []
        for name, line in lines.items():
            across, entries = zip(*sorted(line, key=lambda point: point[0]), strict=True)
            style = _with_points(look[entries[0].stem])
            _draw(
                axes,
                across,
                [list(map(panel.value, x.repeats)) for x in entries],
                panel.scale,
                style,
            )
            keys.append((name, style))
            if any(best := [panel.best(x.run) for x in entries]) and best not in optima:
                axes.plot(across, canvas.numbers(best, panel.scale), color="#000000", **OPTIMUM)
                optima.append(best)
        axes.set(title=panel.title, xlabel=short(key, 50), ylabel=panel.unit, ylim=(0, None))
        step = math.ceil(len(places) / 6)
        axes.set_xticks(list(places.values())[::step], [short(word, 12) for word in places][::step])
        canvas.legend(axes, keys + [canvas.OPTIMUM_KEY] * bool(optima), 1)
    return canvas.finish(figure, "sweep", _caption(caption, runs))
