"""Regenerates the published, simulated and live figures in docs/reference/controllers.md."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from mpathd import run_lab, simulate
from mpathd.config.errors import RunError, UserError, shown, suggest
from mpathd.config.fields import Model
from mpathd.config.files import read_text, read_toml, validate
from mpathd.config.scenario import Scenario, load_scenario
from mpathd.config.units import UnitError, format_rate, parse_rate
from mpathd.controllers import registry
from mpathd.experiment.result import Json

HERE = Path(__file__).resolve().parent
BEGIN, END = "<!-- papers: begin -->", "<!-- papers: end -->"
COLUMNS = ["Scenario", "Law", "Phase", "Published", "Simulated", "With headers", "Live", "Gap"]
MAX_LISTED = 8  # with more flows than this, a cell shows their total
MAX_PAGE = 1 << 20


class Row(Model):
    """One law on one scenario. It gives a line of the table for each phase."""

    scenario: str
    controller: str
    parameters: dict[str, Any] = {}
    published: list[str] = []
    extra: Literal["secondary", "utility", "swing"] | None = None
    live: bool = False
    runs: int = Field(default=1, ge=1)
    scale: float = Field(default=1.0, gt=0, allow_inf_nan=False)

    @property
    def key(self) -> tuple[str, str]:
        settings = "".join(f", {key} = {value}" for key, value in self.parameters.items())
        return _escaped(self.scenario), _escaped(self.controller + settings)

    @property
    def names(self) -> list[str]:
        return [self.scenario, self.controller, f"{self.scenario}:{self.controller}"]


class Rows(Model):
    row: list[Row]


def _escaped(text: str) -> str:
    return "".join(f"&#{ord(c)};" if c in "|<>&*`[]\\\r\n" else c for c in text)


def prepare(row: Row) -> Scenario:
    scenario = load_scenario(row.scenario)
    table = scenario.controllers.get(row.controller, {}) | row.parameters
    tables = scenario.controllers | {row.controller: table}
    registry.check(row.controller, tables, f"scenario {row.scenario}")
    return scenario.model_copy(update={"controllers": tables})


def scaled(scenario: Scenario, factor: float) -> Scenario:
    """The scenario with every rate in it multiplied, those among the parameters too."""

    def walk(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: walk(item) for key, item in value.items()}
        if isinstance(value, list):
            return [walk(item) for item in value]
        if isinstance(value, str) and value not in names:
            with suppress(UnitError):
                return format_rate(parse_rate(value) * factor)
        return value

    names = {*scenario.nodes, *(flow.name for flow in scenario.flows)}
    document = scenario.model_dump(mode="json", by_alias=True, exclude_none=True)
    return validate(Scenario, walk(document), f"scenario {scenario.name} times {factor:g}")


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 99.95 else f"{value:.1f}" if value >= 5 else f"{value:.2f}"


def _spread(values: Iterable[float], form: Callable[[float], str] = _number) -> str:
    """The least and the most, unless they read the same."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys([form(ordered[0]), form(ordered[-1])]))


def figures(row: Row, runs: list[Json], scale: float = 1.0) -> str:
    """Rates and usage in Mbit/s, at the scenario's own size, in one phase of each run."""
    unit = scale * 1e6
    flows = [list(phase["flows"].values()) for phase in runs]
    rates = [[flow["rate_bps"] / unit for flow in each] for each in flows]
    listed = " / ".join(map(_spread, zip(*rates, strict=True)))
    text = listed if len(rates[0]) <= MAX_LISTED else f"total {_spread(map(sum, rates))}"
    text += f"; {_spread(phase['usage_bps'] / unit for phase in runs)}"
    if row.extra == "secondary":
        off = (sum(x["rate_bps"] for flow in each for x in flow["paths"][1:]) for each in flows)
        text += f"; secondary {_spread(rate / unit for rate in off)}"
    if row.extra == "utility":
        utilities = (sum(math.log(0.5 + rate) for rate in each) for each in rates)
        text += f"; utility {_spread(utilities, '{:.2f}'.format)}"
    if row.extra == "swing":
        swings = (max(x["queue_delay_swing_s"] or 0.0 for x in phase["links"]) for phase in runs)
        text += f"; swing {_spread(swings, lambda swing: f'{1e3 * swing:.1f}')} ms"
    return text


def gap(live: Json, model: Json) -> float:
    """The largest difference of any flow's rate, as a part of the simulated one."""
    pairs = [(live["flows"][name]["rate_bps"], f["rate_bps"]) for name, f in model["flows"].items()]
    return max((abs(a - b) / b if b else math.inf for a, b in pairs if a != b), default=0.0)


def _phases(result: Json) -> list[Json]:
    (run,) = result["runs"]
    if run["failures"]:
        raise RunError(f"{run['controller']} failed: {run['failures'][0]}")
    for warning in run["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    phases: list[Json] = run["phases"]
    return phases


def measure(row: Row, scenario: Scenario, live: bool) -> list[str]:
    """The row's lines of the table."""
    law = [row.controller]
    simulated = _phases(simulate(scenario, law))
    if len(row.published) > len(simulated):
        raise UserError(f"{row.names[-1]}: `published` has more entries than there are phases")
    compared = [["", "not run" if row.live else "", ""]] * len(simulated)
    if row.live and live:
        sized = scaled(scenario, row.scale)
        models = _phases(simulate(sized, law, overhead=True))
        compared = []
        runs = [_phases(run_lab(sized, law)) for _ in range(row.runs)]
        for model, *real in zip(models, *runs, strict=True):
            cell = figures(row, real, row.scale)
            cell += f" ({row.runs} runs)" if row.runs > 1 else ""
            cell += f" (capacities times {row.scale:g})" if row.scale != 1 else ""
            saturated = any(phase["cpu"] and phase["cpu"]["saturated"] for phase in real)
            cell += " (ran out of CPU)" if saturated else ""
            gaps = _spread((gap(phase, model) for phase in real), "{:.1%}".format)
            compared.append([figures(row, [model], row.scale), cell, gaps])
    published = [*map(_escaped, row.published), *[""] * len(simulated)]
    return [
        _line([*row.key, str(n + 1), published[n], figures(row, [phase]), *compared[n]])
        for n, phase in enumerate(simulated)
    ]


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def split(page: Path) -> tuple[str, list[str], str]:
    """The text before the table, its lines, and the text after it."""
    before, _, rest = read_text(page, MAX_PAGE).partition(BEGIN)
    table, found, after = rest.partition(END)
    if not found:
        raise UserError(f"{page}: needs the lines {BEGIN} and {END}")
    return before, table.splitlines(), after


def store(page: Path, rows: list[Row], fresh: Row, lines: list[str]) -> None:
    """Replace one row's lines. Lines of rows that no longer exist go."""
    before, old, after = split(page)
    table = [_line(COLUMNS), "|---" * len(COLUMNS) + "|"]
    for row in rows:
        start = _line(list(row.key))
        table += lines if row is fresh else [line for line in old if line.startswith(start)]
    draft = page.with_name(page.name + ".new")
    draft.write_text("\n".join([before + BEGIN, "", *table, "", END + after]), encoding="utf-8")
    draft.replace(page)


def regenerate(source: Path, page: Path, only: list[str], live: bool) -> None:
    rows = validate(Rows, read_toml(source), str(source)).row
    if len({row.key for row in rows}) < len(rows):
        raise UserError(f"{source}: two rows have the same scenario, controller and parameters")
    known = sorted({name for row in rows for name in row.names})
    for name in only:
        if name not in known:
            raise UserError(f"--only: no row is named {shown(name)}{suggest(name, known)}")
    split(page)
    # Every row is checked before the first one takes its time.
    chosen = [(row, prepare(row)) for row in rows if not only or set(only) & set(row.names)]
    for row, scenario in chosen:
        lines = measure(row, scenario, live)
        store(page, rows, row, lines)
        print(*lines, sep="\n", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="rerun the rows of a SCENARIO, a LAW or SCENARIO:LAW, and keep the rest; may repeat",
    )
    parser.add_argument("--no-live", action="store_true", help="simulate only")
    parser.add_argument("--rows", type=Path, default=HERE / "papers.toml", help="the rows to run")
    parser.add_argument(
        "--page",
        type=Path,
        default=HERE.parents[1] / "docs/reference/controllers.md",
        help="what to update",
    )
    options = parser.parse_args()
    try:
        regenerate(options.rows, options.page, options.only, not options.no_live)
    except (UserError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
