"""The network in each phase, with every direction of a link coloured by its load."""

import math
from collections import defaultdict

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mpathd.config.scenario import Scenario
from mpathd.report.canvas import WIDTH, Plot, finish, legend
from mpathd.report.stored import LinkMean, Phase
from mpathd.report.summary import Entry
from mpathd.report.text import short

Places = dict[str, NDArray[np.float64]]

_MOST_PHASES = 6
_MOST_NAMED = 60
_MOST_FOR_STRESS = 100  # the better layout takes quadratic time for each of its many steps
_LEVELS = (
    (0.01, "idle", "#cfcfcf", 1.0),
    (0.25, "under 25%", "#9ecae1", 1.8),
    (0.50, "25 to 50%", "#3182bd", 2.4),
    (0.75, "50 to 75%", "#f2c12e", 3.0),
    (0.95, "75 to 95%", "#ec7014", 3.6),
    (math.inf, "95% or more", "#a50f15", 4.2),
)
_DOWN = {"color": "#000000", "linewidth": 1.0, "linestyle": ":"}


def layout(scenario: Scenario) -> Places:
    """The scenario's positions if all nodes have one, scaled into the unit square."""
    nodes = scenario.nodes
    places = scenario.positions
    if len(places) < len(nodes) or len(set(places.values())) == 1:
        graph = nx.Graph(link.ends for link in scenario.links)
        if len(nodes) <= _MOST_FOR_STRESS and nx.is_connected(graph):
            places = nx.kamada_kawai_layout(graph)
        else:
            places = nx.spring_layout(graph, seed=1, iterations=30)
    points = np.clip(np.array([places[node] for node in nodes], dtype=float), -1e100, 1e100)
    span = np.ptp(points, axis=0)
    span[span < 1e-3 * span.max()] = span.max() or 1.0
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return dict(zip(nodes, (points - middle) / span + 0.5, strict=True))


def topology(entry: Entry, places: Places) -> Plot:
    phases = list(enumerate(entry.run.phases, 1))
    caption = (
        "Link load as a part of capacity. The half of a link next to a node shows what that node "
        "sends. Dark nodes start or end a flow."
    )
    small = len(places) <= 16 and all(len(name) <= 4 for name in places)
    most = _MOST_PHASES if len(places) <= _MOST_NAMED else 2
    if len(phases) > most:
        caption += f" These are the {most} longest, and then busiest, of {len(phases)} phases."
        phases.sort(key=lambda p: (-round(p[1].length, 6), -(p[1].max_utilisation or 0)))
        phases = sorted(phases[:most], key=lambda p: p[0])
    columns = min(len(phases), 3 if small else 2 if len(places) <= 30 else 1)
    width = WIDTH / columns
    height = min(0.62 * width, 2.6 if small else 5.0) + 0.45
    rows = math.ceil(len(phases) / columns)
    # One set of axes, in inches, holds all phases.
    figure = Figure((WIDTH, rows * height + 0.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(-0.3, rows * height))
    axes.set_axis_off()
    flows = entry.scenario.flows if entry.scenario else []
    margin = 0.25 if small else 0.5
    size = np.array([min(width - 2 * margin, 2 * height), height - 0.75])
    for index, (number, phase) in enumerate(phases):
        row, column = divmod(index, columns)
        left, bottom = column * width, (rows - 1 - row) * height
        title = f"Phase {number}" + (f": {', '.join(phase.changes)}" if phase.changes else "")
        axes.text(left + 0.1, bottom + height - 0.2, short(title, int(width * 13)), size=9)
        corner = np.array([left + (width - size[0]) / 2, bottom + 0.22])
        placed = {node: corner + place * size for node, place in places.items()}
        _links(axes, phase, placed)
        ends = {end for f in flows if f.name in phase.flows for end in (f.source, f.to)}
        _nodes(axes, placed, ends, small)
    keys = [(name, {"color": colour, "linewidth": w}) for _, name, colour, w in _LEVELS]
    legend(axes, [*keys, ("down", _DOWN)], len(keys) + 1)
    if made := axes.get_legend():
        made.set_bbox_to_anchor((0.01, 0.28 / figure.get_figheight()))
    return finish(figure, f"{entry.stem}-topology", caption)


def _links(axes: Axes, phase: Phase, placed: Places) -> None:
    parallel: dict[tuple[str, str], list[LinkMean]] = defaultdict(list)
    for link in phase.links:
        if link.source in placed and link.to in placed:
            parallel[link.source, link.to].append(link)
    halves = defaultdict(list)
    for (source, target), links in parallel.items():
        along = placed[max(source, target)] - placed[min(source, target)]
        across = np.array([-along[1], along[0]]) / (math.hypot(*along) or 1.0)
        for index, link in enumerate(sorted(links, key=lambda link: link.link)):
            bend = across * 0.14 * (index - (len(links) - 1) / 2)
            level = next(n for n, top in enumerate(_LEVELS) if (link.utilisation or 0) < top[0])
            middle = (placed[source] + placed[target]) / 2 + bend
            halves[level if link.up else -1].append([placed[source], middle])
    thin = 1.0 if len(placed) <= _MOST_NAMED else 0.5
    for level, segments in sorted(halves.items()):
        _, _, colour, width = _LEVELS[level]
        if level < 0:
            lines = LineCollection(segments, colors="#000000", linewidths=1.0, linestyles=":")
        else:
            lines = LineCollection(segments, colors=colour, linewidths=width * thin)
        axes.add_collection(lines, autolim=False)


def _nodes(axes: Axes, placed: Places, ends: set[str], small: bool) -> None:
    inside = small and all(len(name) <= 2 for name in placed)
    x, y = np.array(list(placed.values())).T
    fills = ["#333333" if node in ends else "#ffffff" for node in placed]
    area = 135 if inside else 36 if len(placed) <= _MOST_NAMED else 8
    axes.scatter(x, y, s=area, c=fills, edgecolors="#333333", linewidths=0.8, zorder=3)
    if len(placed) > _MOST_NAMED:
        return
    plate = {"facecolor": "#ffffff", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
    for node, (left, up) in placed.items():
        if inside:
            colour = "#ffffff" if node in ends else "#000000"
            axes.text(left, up - 0.005, node, ha="center", va="center", size=7, color=colour)
        else:
            axes.text(left, up + 0.08, short(node, 16), ha="center", size=7, bbox=plate)
