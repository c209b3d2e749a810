"""One run over time: its flows' rates, their splits, and the links' queues and prices."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpathd.report import canvas
from mpathd.report.canvas import COLOURS, Plot, numbers
from mpathd.report.stored import FlowSeries, PathSeries, Phase, RouteSeries, Run
from mpathd.report.summary import Entry, Unit
from mpathd.report.text import short

_MOST_PANELS = 6
_MOST_LINKS = 6


def timelines(entry: Entry, unit: Unit) -> list[Plot]:
    if not entry.run.series.time_s:
        return []
    splits = _next_hops(entry) if entry.run.series.routes else _paths(entry, unit)
    plots = _rates(entry, unit), _underlay(entry, unit), splits, _queues(entry)
    return [plot for plot in plots if plot]


def _optima(run: Run, name: str) -> list[float | None]:
    return [p.flows[name].optimum_bps if name in p.flows else None for p in run.phases]


def _rates(entry: Entry, unit: Unit) -> Plot | None:
    run, series = entry.run, entry.run.series
    if not series.flows:
        return None
    if len(series.flows) > len(COLOURS):
        return _spread(entry)
    figure, (axes,) = canvas.panels(1, 1, math.ceil((len(series.flows) + 1) / 5))
    keys: list[tuple[str, dict[str, Any]]] = []
    for index, (name, flow) in enumerate(series.flows.items()):
        look = canvas.layered(index, len(series.flows))
        canvas.draw(axes, series.time_s, numbers(flow.rate_bps, 1 / unit.size), **look)
        best = [rate and rate / unit.size for rate in _optima(run, name)]
        canvas.per_phase(axes, run.phases, best, color=look["color"])
        keys.append((name, look))
    canvas.over_time(axes, run.phases, f"{short(entry.label, 60)}: rate of each flow", unit.name)
    canvas.legend(axes, [*keys, canvas.OPTIMUM_KEY], 5)
    caption = "What each flow delivers, and its optimum dashed. Vertical lines part the phases."
    return canvas.finish(figure, f"{entry.stem}-rates", caption)


def _spread(entry: Entry) -> Plot | None:
    """Too many flows for a line each: how their shares of the optimum are spread."""
    run, series = entry.run, entry.run.series
    time = np.array(series.time_s)
    phase = np.searchsorted([p.end_s for p in run.phases[:-1]], time - 1e-9)
    rows = [
        numbers(flow.rate_bps, 100) / numbers([rate or None for rate in _optima(run, name)])[phase]
        for name, flow in series.flows.items()
        if flow.rate_bps
    ]
    shares = np.array(rows).reshape(len(rows), len(time))
    known = np.isfinite(shares).any(axis=0)
    if not known.any():
        return None
    levels = np.full((5, len(time)), np.nan)
    levels[:, known] = np.nanpercentile(shares[:, known], (0, 10, 50, 90, 100), axis=0)
    figure, (axes,) = canvas.panels(1, 1, 1, height=2.0)
    axes.fill_between(time, levels[0], levels[4], color="#deebf7", linewidth=0)
    axes.fill_between(time, levels[1], levels[3], color="#9ecae1", linewidth=0)
    axes.plot(time, levels[2], color=COLOURS[0])
    canvas.per_phase(axes, run.phases, [100] * len(run.phases), color="#000000")
    title = f"{short(entry.label, 60)}: rates of {len(series.flows)} flows"
    canvas.over_time(axes, run.phases, title, "% of its optimum")
    keys: list[tuple[str, dict[str, Any]]] = [
        ("median flow", {"color": COLOURS[0]}),
        ("middle 80% of flows", {"color": "#9ecae1", "linewidth": 6}),
        ("all flows", {"color": "#deebf7", "linewidth": 6}),
    ]
    canvas.legend(axes, [*keys, canvas.OPTIMUM_KEY], 4)
    caption = "Each active flow's rate as a part of its own optimum."
    return canvas.finish(figure, f"{entry.stem}-rates", caption)


def _underlay(entry: Entry, unit: Unit) -> Plot | None:
    run, time = entry.run, entry.run.series.time_s
    links = [link for link in run.series.links if link.capacity_bps]
    if not links:
        return None
    caption = "What each emulated link could send while up, and what it sent, headers included."
    if len(links) > _MOST_PANELS:
        caption += f" These are the busiest {_MOST_PANELS} of {len(links)} directions."
    links = sorted(links, key=lambda link: -_total(link.load_bps))[:_MOST_PANELS]
    figure, grid = canvas.panels(len(links), 2, 1, 1.4)
    keys: list[tuple[str, dict[str, Any]]] = [
        ("capacity", {"color": "#c6dbef", "linewidth": 6}),
        ("load", {"color": COLOURS[1]}),
    ]
    for axes, link in zip(grid, links, strict=True):
        capacity = numbers(link.capacity_bps, 1 / unit.size)
        axes.fill_between([0, *time], [capacity[0], *capacity], step="pre", color="#c6dbef", lw=0)
        load = numbers(link.load_bps, 1 / unit.size)
        canvas.draw(axes, time, load, color=COLOURS[1], linewidth=1.0, drawstyle="steps-pre")
        title = f"Link {link.link}, {short(link.source, 16)}→{short(link.to, 16)}"
        canvas.over_time(axes, run.phases, title, unit.name)
        canvas.legend(axes, keys, 2)
    return canvas.finish(figure, f"{entry.stem}-underlay", caption)


def _total(values: Sequence[float | None]) -> float:
    return sum(abs(value) for value in values if value)


def _detoured(flow: FlowSeries) -> tuple[float, float]:
    """How much the flow sent beside its busiest path, and to break ties, in all."""
    return sum(sorted(_total(path.rate_bps) for path in flow.paths)[:-1]), _total(flow.rate_bps)


def _path_optimum(phase: Phase, flow: str, path: PathSeries) -> float | None:
    if flow not in phase.flows:
        return None
    same = (p for p in phase.flows[flow].paths if (p.nodes, p.links) == (path.nodes, path.links))
    return next((p.optimum_bps for p in same), 0.0)


def _candidates(run: Run, name: str) -> list[PathSeries]:
    """The flow's paths, with those that only the optimum uses."""
    found = {(tuple(p.nodes), tuple(p.links)): p for p in run.series.flows[name].paths}
    for phase in run.phases:
        for path in phase.flows[name].paths if name in phase.flows else ():
            if path.optimum_bps:
                unused = PathSeries(nodes=path.nodes, links=path.links, rate_bps=[])
                found.setdefault((tuple(path.nodes), tuple(path.links)), unused)
    paths = list(found.values())
    if len(paths) > len(COLOURS):
        paths.sort(key=lambda path: -_total(path.rate_bps))
    return paths[: len(COLOURS)]


def _numbered(labels: list[str]) -> list[str]:
    """Parallel links give paths and next hops of one name."""
    counts = Counter(labels)
    return [f"{text} #{n}" if counts[text] > 1 else text for n, text in enumerate(labels, 1)]


def _paths(entry: Entry, unit: Unit) -> Plot | None:
    run, flows = entry.run, entry.run.series.flows
    names = [name for name, flow in flows.items() if flow.paths]
    if not names:
        return None
    caption = "The rate on each path, and dashed the optimum's. Other splits may tie with it."
    if len(names) > _MOST_PANELS:
        caption += f" These are the {_MOST_PANELS} of {len(names)} flows that split most."
        names = sorted(names, key=lambda name: _detoured(flows[name]), reverse=True)[:_MOST_PANELS]
    chosen = {name: _candidates(run, name) for name in names}
    columns = 2 if len(names) == 4 else min(3, len(names))
    figure, grid = canvas.panels(len(names), columns, max(map(len, chosen.values())), 1.4)
    for axes, (name, paths) in zip(grid, chosen.items(), strict=True):
        for colour, path in zip(COLOURS, paths, strict=False):
            canvas.draw(axes, run.series.time_s, numbers(path.rate_bps, 1 / unit.size), c=colour)
            best = (_path_optimum(phase, name, path) for phase in run.phases)
            canvas.per_phase(axes, run.phases, [b and b / unit.size for b in best], color=colour)
        canvas.over_time(axes, run.phases, f"Paths of {short(name, 22)}", unit.name)
        _keys(axes, _numbered(["–".join(path.nodes) for path in paths]), 1)
    return canvas.finish(figure, f"{entry.stem}-splits", caption)


def _keys(axes: Axes, labels: list[str], columns: int) -> None:
    keys = [(label, {"color": colour}) for label, colour in zip(labels, COLOURS, strict=False)]
    canvas.legend(axes, keys, columns)


def _next_hops(entry: Entry) -> Plot | None:
    run = entry.run
    ingresses = {(f.source, f.to) for f in entry.scenario.flows} if entry.scenario else set()

    def interest(route: RouteSeries) -> tuple[bool, float]:
        shares = sorted(_total(hop.share) for hop in route.next_hops)
        return (route.node, route.destination) not in ingresses, -sum(shares[:-1])

    routes = [route for route in run.series.routes if len(route.next_hops) > 1]
    if not routes:
        return None
    caption = "How a node divides a destination's traffic among its next hops."
    if len(routes) > _MOST_PANELS:
        caption += (
            f" These are {_MOST_PANELS} of {len(routes)} splits:"
            " the ingresses' first, then the most divided."
        )
    routes = sorted(routes, key=interest)[:_MOST_PANELS]
    lines = min(len(COLOURS), max(len(route.next_hops) for route in routes))
    figure, grid = canvas.panels(len(routes), min(3, len(routes)), math.ceil(lines / 2), 1.2)
    for axes, route in zip(grid, routes, strict=True):
        hops = sorted(route.next_hops, key=lambda hop: -_total(hop.share))[:lines]
        for colour, hop in zip(COLOURS, hops, strict=False):
            canvas.draw(axes, run.series.time_s, numbers(hop.share, 100), color=colour)
        title = f"At {short(route.node, 12)}, towards {short(route.destination, 12)}"
        canvas.over_time(axes, run.phases, title, "Share (%)")
        axes.set_ylim(-3, 105)
        _keys(axes, _numbered([f"via {hop.peer}" for hop in hops]), 2)
    return canvas.finish(figure, f"{entry.stem}-splits", caption)


def _queues(entry: Entry) -> Plot | None:
    run, links = entry.run, entry.run.series.links
    if not links:
        return None
    ranked = sorted(links, key=lambda link: (-_total(link.queue_delay_s), -_total(link.price)))
    # Some of each kind, so that both panels show their highest and share their colours.
    priced = sorted(links, key=lambda link: -_total(link.price))[: _MOST_LINKS // 2]
    mixed = [*ranked[: _MOST_LINKS // 2], *(link for link in priced if any(link.price)), *ranked]
    unique = {id(link): link for link in mixed if any(link.queue_delay_s) or any(link.price)}
    chosen = list(unique.values())[:_MOST_LINKS]
    labels = _numbered([f"{link.source}→{link.to}" for link in chosen])
    columns = 3 if all(len(label) <= 12 for label in labels) else 2
    figure, grid = canvas.panels(2, 2, math.ceil(len(chosen) / columns), 1.4)
    delays = [numbers(link.queue_delay_s, 1e3) for link in chosen]
    most = max((abs(price) for link in chosen for price in link.price if price), default=1.0)
    power = 0 if 0.01 <= most < 1e4 else min(100, max(-100, math.floor(math.log10(most))))
    prices = [numbers(link.price, 10.0**-power) for link in chosen]
    price_unit = f"Law's unit × 1e{power}" if power else "Law's unit"
    for axes, lines, title, label, nothing in (
        (grid[0], delays, "Queue delay", "ms", "No queue formed"),
        (grid[1], prices, "Link price", price_unit, "No link published a price"),
    ):
        for colour, line in zip(COLOURS, lines, strict=False):
            canvas.draw(axes, run.series.time_s, line, color=colour, linewidth=1.0)
        canvas.over_time(axes, run.phases, title, label)
        if any(np.nan_to_num(line).any() for line in lines):
            _keys(axes, labels, columns)
        else:
            axes.set_ylim(1, 2)
            canvas.say_empty(axes, nothing)
    caption = "Queue delays and prices."
    if len(unique) > len(chosen):
        caption += f" These are the highest {len(chosen)} of {len(unique)} links that had either."
    return canvas.finish(figure, f"{entry.stem}-queues", caption)
