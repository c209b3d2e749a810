"""What it takes to run a stored result again."""

import re
import shlex
from collections.abc import Mapping, Sequence

from mpathd.config.scenario import Scenario
from mpathd.experiment.trials import spelt
from mpathd.report.stored import Run, Stored
from mpathd.report.summary import entries


def scenario_files(results: Sequence[Stored]) -> dict[str, Scenario]:
    """Each distinct scenario, and each variant that a sweep made of one, by its file's name."""
    found: list[Scenario] = []
    for result in (stored.result for stored in results):
        for scenario in result.scenario, *result.variants:
            if scenario and scenario not in found:
                found.append(scenario)
    if len(found) == 1:
        return {"scenario.toml": found[0]}
    if len(results) == 1:
        return {f"scenario{f'-{n}' * (n > 0)}.toml": each for n, each in enumerate(found)}
    return {f"scenario-{number}.toml": each for number, each in enumerate(found, 1)}


def _swept(run: Run) -> list[str]:
    """The law's own parameters. Other swept keys are in the variant's file."""
    if run.settings:
        own = [key for key in run.settings if key.startswith(f"{run.controller}.")]
        return [f"{key}={spelt(run.settings[key])}" for key in own]
    # The first results have them only in the label: the law, and then each `parameter=value`.
    words = re.split(r" (?=[\w.-]+=)", run.name.removeprefix(run.controller))
    return [f"{run.controller}.{word}" for word in words if "=" in word]


def commands(stored: Stored, files: Mapping[str, Scenario]) -> list[str]:
    """One command for the runs of the scenario as it stands, and one for each point of a sweep."""
    batches: dict[tuple[str, ...], list[str]] = {}
    for entry in entries([stored]):
        run = entry.run
        words = ["lab", "run"] if run.source == "live" else ["sim"]
        words.append(next(name for name, each in files.items() if each == entry.scenario))
        if run.source != "live" and run.efficiency < 1:
            words.append("--overhead")
        for setting in _swept(run):
            words += ["--set", setting]
        if entry.scenario and run.seed not in (None, entry.scenario.seed):
            words += ["--set", f"seed={run.seed}"]
        if len(entry.repeats) > 1:
            words += ["--repeat", str(len(entry.repeats))]
        law = f"./{run.controller_file.name}" if run.controller_file else run.controller
        batches.setdefault(tuple(words), []).append(law)
    return [
        shlex.join(["mpathd", *words, "--controller", ",".join(dict.fromkeys(controllers))])
        for words, controllers in batches.items()
    ]
