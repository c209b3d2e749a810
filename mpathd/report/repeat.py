"""What it takes to run a stored result again."""

import re
import shlex
from collections.abc import Sequence

from mpathd.report.stored import Result, Run, Stored


def scenario_files(results: Sequence[Stored]) -> list[str]:
    """The name of each result's scenario file; results of one scenario share it."""
    if all(stored.result.scenario == results[0].result.scenario for stored in results):
        return ["scenario.toml"] * len(results)
    return [f"scenario-{number}.toml" for number in range(1, len(results) + 1)]


def _swept(run: Run) -> list[str]:
    """A sweep's label is the controller and then each `parameter=value`."""
    words = re.split(r" (?=[\w.-]+=)", run.name.removeprefix(run.controller))
    return [f"{run.controller}.{word}" for word in words if "=" in word]


def commands(result: Result, scenario_file: str) -> list[str]:
    """One command for the runs of the scenario as it stands, and one for each point of a sweep."""
    batches: dict[tuple[str, ...], list[str]] = {}
    for run in result.runs:
        words = ["lab", "run"] if run.source == "live" else ["sim"]
        words.append(scenario_file)
        if run.source != "live" and run.efficiency < 1:
            words.append("--overhead")
        for setting in _swept(run):
            words += ["--set", setting]
        law = f"./{run.controller_file.name}" if run.controller_file else run.controller
        batches.setdefault(tuple(words), []).append(law)
    return [
        shlex.join(["mpathd", *words, "--controller", ",".join(dict.fromkeys(controllers))])
        for words, controllers in batches.items()
    ]
