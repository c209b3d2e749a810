"""Every file of a report, in memory."""

from collections.abc import Sequence

from mpathd.config.files import dump_toml
from mpathd.report import canvas
from mpathd.report.comparisons import comparisons
from mpathd.report.files import PAGE
from mpathd.report.looks import looks
from mpathd.report.page import page
from mpathd.report.repeat import scenario_files
from mpathd.report.sheets import series_csv, summary_csv, transfers_csv
from mpathd.report.stored import Stored
from mpathd.report.studies import studies
from mpathd.report.summary import entries, unit_of
from mpathd.report.timelines import timelines
from mpathd.report.topology import Places, layout, topology


def render(results: Sequence[Stored]) -> dict[str, str | bytes]:
    """Each file's content under its relative name. The page comes last."""
    runs = entries(results)
    unit = unit_of(runs)
    places: dict[int, Places] = {}
    details: dict[str, list[canvas.Plot]] = {entry.stem: [] for entry in runs}
    with canvas.style():
        look = looks(runs)
        overview = studies(runs, unit, look) + comparisons(runs, unit, look)
        for entry in runs:
            if entry.scenario and any(phase.links for phase in entry.run.phases):
                if id(entry.scenario) not in places:
                    places[id(entry.scenario)] = layout(entry.scenario)
                details[entry.stem].append(topology(entry, places[id(entry.scenario)]))
            details[entry.stem] += timelines(entry, unit)
    files: dict[str, str | bytes] = {"summary.csv": summary_csv(runs)}
    files |= {name: dump_toml(scenario) for name, scenario in scenario_files(results).items()}
    if any(run.transfers for entry in runs for run in entry.repeats):
        files["transfers.csv"] = transfers_csv(runs)
    for entry in runs:
        for run in entry.repeats:
            if run.series.time_s:
                seed = "" if run is entry.run else f"-seed-{run.seed}"
                files[f"series/{entry.stem}{seed}.csv"] = series_csv(run.series)
    for plots in overview, *details.values():
        files |= {f"plots/{plot.name}.svg": plot.svg for plot in plots}
        files |= {f"plots/{plot.name}.pdf": plot.pdf for plot in plots}
    return files | {PAGE: page(results, runs, unit, overview, details)}
