"""Every file of a report, in memory."""

from collections.abc import Sequence

from mpathd.config.files import dump_toml
from mpathd.report import canvas
from mpathd.report.comparisons import comparisons
from mpathd.report.files import PAGE
from mpathd.report.page import page
from mpathd.report.repeat import scenario_files
from mpathd.report.sheets import series_csv, summary_csv
from mpathd.report.stored import Stored
from mpathd.report.summary import entries, unit_of
from mpathd.report.timelines import timelines
from mpathd.report.topology import Places, layout, topology


def render(results: Sequence[Stored]) -> dict[str, str]:
    """Each file's text under its relative name. The page comes last."""
    runs = entries(results)
    unit = unit_of(runs)
    places: dict[int, Places] = {}
    details: dict[str, list[canvas.Plot]] = {entry.stem: [] for entry in runs}
    with canvas.style():
        overview = comparisons(runs, unit)
        for entry in runs:
            if entry.scenario and any(phase.links for phase in entry.run.phases):
                if id(entry.scenario) not in places:
                    places[id(entry.scenario)] = layout(entry.scenario)
                details[entry.stem].append(topology(entry, places[id(entry.scenario)]))
            details[entry.stem] += timelines(entry, unit)
    files = {"summary.csv": summary_csv(runs)}
    for stored, name in zip(results, scenario_files(results), strict=True):
        if stored.result.scenario:
            files[name] = dump_toml(stored.result.scenario)
    for entry in runs:
        if entry.run.series.time_s:
            files[f"series/{entry.stem}.csv"] = series_csv(entry.run.series)
    for plots in overview, *details.values():
        files |= {f"plots/{plot.name}.svg": plot.svg for plot in plots}
    return files | {PAGE: page(results, runs, unit, overview, details)}
