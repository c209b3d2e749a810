"""Which runs an experiment has: controllers, times the values of their swept parameters."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, shown
from mpathd.config.files import locate_controller, parse_value
from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.controllers.lawfile import LawFile
from mpathd.experiment.contenders import is_contender
from mpathd.experiment.review import Refusal, Reviewed, review, review_contender

MAX_RUNS = 256

# The values of each "LAW.PARAM".
Sweep = Mapping[str, Sequence[Any]]


class Trial(NamedTuple):
    controller: str  # a name or a file
    label: str
    scenario: Scenario  # with this run's parameters, and no other law's
    file: LawFile | None
    optional: bool  # only "all" asked for it

    def identity(self) -> dict[str, Any]:
        """What a run's result says of its origin."""
        name = registry.short_name(self.controller)
        file = self.file and {
            "name": self.file.path.name,
            "sha256": self.file.sha256,
            "text": self.file.text,
        }
        return {"controller": name, "label": self.label, "controller_file": file}


def parse_sweep(words: Sequence[str]) -> Sweep:
    """Read words such as "trump.w=0.1,0.3"."""
    sweep: dict[str, list[Any]] = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        if not key or not text:
            raise UserError(f"{shown(word)} is not LAW.PARAM=VALUES, as in trump.w=0.1,0.3,1")
        if key in sweep:
            raise UserError(f"{shown(key)} is given twice; list its values with commas")
        # As one list first, because a value may be a list itself.
        values = parse_value(f"[{text}]")
        if not isinstance(values, list):
            values = [parse_value(part.strip()) for part in text.split(",")]
        sweep[key] = values
    return sweep


def expand(
    scenario: Scenario, controllers: Sequence[str], sweep: Sweep | None, source: str | None = None
) -> list[Trial]:
    """Every run, with its file read and its parameters checked. `source` names the scenario."""
    axes = _axes(sweep or {})
    chosen = _choose(scenario, controllers, list(axes))
    files = registry.read_files(chosen)
    if registry.short_name(scenario.controller) not in files:
        files |= registry.read_files([scenario.controller])
    for controller, optional in chosen.items():
        if is_contender(controller):
            _check_contender(controller, axes, files)
        elif not optional:
            registry.lookup(controller)
    source = source or f"scenario {scenario.name}"
    if is_contender(scenario.controller):
        raise UserError(
            f"{source}: controller: {scenario.controller} is no control law; "
            "name it in `mpathd lab run --controller`"
        )
    registry.check(registry.short_name(scenario.controller), scenario.controllers, source, files)

    names = {registry.short_name(controller): controller for controller in chosen}
    for name in axes:
        if name not in names:
            raise UserError(
                f"{shown(name)} is swept, but is not among the controllers that run "
                f"({', '.join(names)})"
            )
    count = sum(math.prod(map(len, axes.get(name, {}).values())) for name in names)
    if count > MAX_RUNS:
        raise UserError(f"the sweep has {count:,} runs; the limit is {MAX_RUNS}")

    trials = []
    for name, controller in names.items():
        axis, seen = axes.get(name, {}), []
        for values in product(*axis.values()):
            point = dict(zip(axis, values, strict=True))
            label = " ".join([name, *(f"{key}={_spelt(value)}" for key, value in point.items())])
            tables = {name: scenario.controllers.get(name, {}) | point}
            if point:
                if (params := registry.parameters(controller, tables, "sweep")) in seen:
                    raise UserError(f"sweep: {shown(label)} repeats an earlier run")
                seen.append(params)
            variant = scenario.model_copy(update={"controller": controller, "controllers": tables})
            trials.append(Trial(controller, label, variant, files.get(name), chosen[controller]))
    return trials


def admit(
    trials: Sequence[Trial], contenders: bool = False
) -> tuple[list[tuple[Trial, Reviewed]], list[dict[str, str]]]:
    """The runs that can go ahead, and those that "all" leaves out. Any other refusal raises.

    The kernel's `contenders` are refused too, unless the caller can run them.
    """
    admitted, skipped = [], []
    for trial in trials:
        judge = review_contender if contenders and is_contender(trial.controller) else review
        try:
            admitted.append((trial, judge(trial.scenario, trial.controller)))
        except UserError as error:
            if not trial.optional:
                raise
            reason = error.reason if isinstance(error, Refusal) else str(error)
            skipped.append({"controller": trial.label, "reason": reason})
    return admitted, skipped


def _check_contender(name: str, swept: Collection[str], files: registry.Files) -> None:
    if name in swept:
        raise UserError(f"sweep: {name} has no parameters")
    if name in files:
        raise UserError(f"{files[name].path} and the kernel's {name} share a name; rename the file")


def _axes(sweep: Sweep) -> dict[str, dict[str, Sequence[Any]]]:
    axes: dict[str, dict[str, Sequence[Any]]] = {}
    for key, values in sweep.items():
        name, _, parameter = key.removeprefix("controllers.").partition(".")
        if not name or not parameter:
            raise UserError(f"sweep: {shown(key)} is not LAW.PARAM, as in trump.w")
        if not values:
            raise UserError(f"sweep: {shown(key)} has no values")
        if parameter in axes.setdefault(name, {}):
            raise UserError(f"sweep: {shown(key)} is given twice")
        axes[name][parameter] = values
    return axes


def _choose(scenario: Scenario, asked: Sequence[str], swept: list[str]) -> dict[str, bool]:
    """Each controller, and whether it may be left out."""
    own = {registry.short_name(scenario.controller): scenario.controller}
    words = [
        locate_controller(own.get(word, word)) for word in asked or swept or [scenario.controller]
    ]
    given = {registry.short_name(word) for word in words}
    chosen: dict[str, bool] = {}
    for word in words:
        if word == registry.ALL:
            others = [name for name in sorted({*registry.names(), *own}) if name not in given]
            chosen |= {locate_controller(own.get(name, name)): True for name in others}
        else:
            chosen[word] = False
    return chosen


def _spelt(value: object) -> str:
    return (
        value if isinstance(value, str) else json.dumps(value, default=str, separators=(",", ":"))
    )
