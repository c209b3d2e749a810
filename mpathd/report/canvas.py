"""What all plots share: the style, a grid of panels, and the way to SVG and PDF."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mpathd.report.intervals import interval
from mpathd.report.stored import Phase
from mpathd.report.text import short

WIDTH = 9.0  # inches
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#5d3a9b", "#666666")
OPTIMUM: dict[str, Any] = {"linestyle": (0, (4, 2.5)), "linewidth": 0.9, "zorder": 3}
OPTIMUM_KEY = ("optimum", {"color": "#000000", **OPTIMUM})
_LEGEND_ROW = 0.17
_MOST_BOUNDARIES = 30
_STYLE = {
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",  # text stays text, which the viewer can set in any script
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # spares Matplotlib the search for a free place
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 9),
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "legend.borderaxespad": 0,
}


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    svg: str
    pdf: bytes


@contextmanager
def style() -> Iterator[None]:
    """The report's look, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Our font only measures the text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def finish(figure: Figure, name: str, caption: str) -> Plot:
    """The same figure always gives the same bytes, with ids that no other plot has."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": name}):
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=nothing)
    svg = text.getvalue()
    pdf = io.BytesIO()
    figure.savefig(
        pdf, format="pdf", metadata=dict.fromkeys(("Creator", "Producer", "CreationDate"))
    )
    return Plot(name, caption, svg[svg.index("<svg") :], pdf.getvalue())


def panels(
    count: int, columns: int, legend_rows: int, height: float = 1.6, width: float = WIDTH
) -> tuple[Figure, list[Axes]]:
    """A grid with room for a legend under each panel.

    Margins are fixed, since a layout engine would draw everything twice.
    """
    below = 0.5 + _LEGEND_ROW * legend_rows
    cell_width, cell_height = width / columns, 0.32 + height + below
    rows = math.ceil(count / columns)
    figure = Figure((width, rows * cell_height))
    made = []
    for index in range(count):
        row, column = divmod(index, columns)
        left, bottom = column * cell_width + 0.68, (rows - 1 - row) * cell_height + below
        total = rows * cell_height
        axes = figure.add_axes(
            (left / width, bottom / total, (cell_width - 0.82) / width, height / total)
        )
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(MaxNLocator(8 if columns == 1 else 5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.grid(axis="y")
        # Placed here, labels need not be fitted around the ticks.
        axes.xaxis.set_label_coords(0.5, -0.27 / height)
        axes.yaxis.set_label_coords(-0.48 / (cell_width - 0.82), 0.5)
        made.append(axes)
    return figure, made


def legend(axes: Axes, lines: Sequence[tuple[str, dict[str, Any]]], columns: int) -> None:
    """Each line's label and look, under the panel. Labels are cut to fit their column."""
    if not lines:
        return
    width, height = axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi
    room = max(8, int(((width + 0.5) / columns - 0.53) / 0.066))
    handles = [Line2D([], [], **look) for _, look in lines]
    labels = [short(label, room) for label, _ in lines]
    anchor = (-0.4 / width, -0.42 / height)
    axes.legend(handles, labels, ncols=columns, loc="upper left", bbox_to_anchor=anchor)


def numbers(values: Sequence[float | None], scale: float = 1.0) -> NDArray[np.float64]:
    """Unknown values become gaps."""
    return np.clip(np.array(values, dtype=np.float64), -1e100, 1e100) * scale


def layered(index: int, count: int) -> dict[str, Any]:
    """The look of one of several lines. Earlier ones are wider, to show where lines coincide."""
    return {"color": COLOURS[index], "linewidth": 1.0 + min(0.7, 1.8 / count) * (count - 1 - index)}


def draw(axes: Axes, time: Sequence[float], values: NDArray[np.float64], **look: Any) -> None:
    if len(values):
        axes.plot(time, values, **look)


def draw_mean(
    axes: Axes,
    across: Sequence[float],
    repeats: Sequence[Sequence[float | None]],
    look: dict[str, Any],
    **more: Any,
) -> None:
    """The mean of several runs' values, in a band for its confidence interval."""
    means, halves = bounds(list(zip(*repeats, strict=True)))
    axes.plot(across, means, **look | more)
    if len(repeats) > 1:
        low = np.maximum(means - halves, 0)  # no rate or load is negative
        axes.fill_between(across, low, means + halves, color=look["color"], alpha=0.2, lw=0)


def bounds(
    points: Sequence[Sequence[float | None]], scale: float = 1.0
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean of each point's repeats, and half the width of its interval."""
    found = list(map(interval, points))
    return numbers([x.mean if x else None for x in found], scale), numbers(
        [x.half if x else None for x in found], scale
    )


def per_phase(
    axes: Axes, phases: Sequence[Phase], values: Sequence[float | None], **look: Any
) -> None:
    """A dashed level for each phase."""
    edges = [edge for phase in phases for edge in (phase.start_s, phase.end_s)]
    axes.plot(edges, np.repeat(numbers(values), 2), **OPTIMUM, **look)


def over_time(axes: Axes, phases: Sequence[Phase], title: str, label: str) -> None:
    """Finish a panel whose lines are drawn: labels, limits and the phases' boundaries."""
    if len(phases) <= _MOST_BOUNDARIES:
        for phase in phases[1:]:
            axes.axvline(phase.start_s, color="#bbbbbb", linewidth=0.7, zorder=1)
    low, high = axes.dataLim.intervaly
    top = high * 1.06 if 0 < high < math.inf else 1.0
    axes.set(xlim=(0, phases[-1].end_s), ylim=(min(low, 0) - 0.02 * top, top))
    axes.set(title=title, xlabel="Time (s)", ylabel=label)


def say_empty(axes: Axes, message: str) -> None:
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", color="#666666")
    axes.set_yticks([])
