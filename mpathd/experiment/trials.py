"""Which runs an experiment has: controllers, times swept values, times seeds."""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.files import locate_controller, parse_value
from mpathd.config.scenario import SEEDS, Scenario
from mpathd.config.traces import TraceFile
from mpathd.controllers import registry
from mpathd.controllers.interface import Controller
from mpathd.controllers.lawfile import LawFile
from mpathd.experiment.contenders import is_contender
from mpathd.experiment.review import Refusal, Reviewed, review, review_contender
from mpathd.experiment.timeline import cuts
from mpathd.experiment.unmodelled import check_modelled
from mpathd.experiment.variants import KEYS, variant

MAX_RUNS = 256  # before repeats
MAX_REPEATED = 4096
MAX_ROWS = 500_000

# The values of each "LAW.PARAM", or key of the scenario.
Sweep = Mapping[str, Sequence[Any]]
Axes = dict[str, Sequence[Any]]


class Trial(NamedTuple):
    controller: str  # a name or a file
    label: str  # repeats share it
    scenario: Scenario  # with this run's keys, seed and parameters, and none of absent laws
    files: registry.Files  # of the laws that run
    classes: list[type[Controller]]  # those that a script passed
    optional: bool  # only "all" asked for it
    settings: dict[str, Any]  # the swept values, under their keys as `--set` takes them
    variant: Scenario | None = None  # the scenario with its swept keys, if it has any
    repeated: bool = False

    @property
    def file(self) -> LawFile | None:
        return self.files.get(registry.short_name(self.controller))

    @property
    def title(self) -> str:
        """No other run of the experiment has it."""
        return f"{self.label}, seed {self.scenario.seed}" if self.repeated else self.label

    def identity(self) -> dict[str, Any]:
        """What a run's result says of its origin."""
        name = registry.short_name(self.controller)
        files = {
            law: {"name": file.path.name, "sha256": file.sha256, "text": file.text}
            for law, file in self.files.items()
        }
        return {
            "controller": name,
            "label": self.label,
            "seed": self.scenario.seed,
            "settings": json.loads(json.dumps(self.settings, default=str)),
            "controller_file": files.pop(name, None),
            "flow_controller_files": list(files.values()),
        }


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
    """Every run, with its files read and its parameters checked. `source` names the scenario."""
    source = source or f"scenario {scenario.name}"
    keys, axes = _axes(sweep or {}, scenario, controllers)
    chosen = _choose(scenario, controllers, list(axes))
    if (points := math.prod(map(len, keys.values()))) > MAX_RUNS:
        raise UserError(f"the sweep has {points:,} runs or more; the limit is {MAX_RUNS}")
    read: dict[str, TraceFile] = {}
    variants = [(x, variant(scenario, x, read) if x else None) for x in _points(keys)]
    for number, (point, each) in enumerate(variants):
        if any(each == earlier for _, earlier in variants[:number]):
            raise UserError(f"sweep: {shown(' '.join(_words(point)))} repeats an earlier run")
    others = [law for _, each in variants for law in (each or scenario).flow_laws]
    files = registry.read_files([*chosen, *others])
    if registry.short_name(scenario.controller) not in files:
        files |= registry.read_files([scenario.controller])
    for controller, optional in chosen.items():
        if is_contender(controller):
            _check_contender(controller, axes, files)
        elif not optional:
            registry.lookup(controller)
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
    count = points * sum(math.prod(map(len, axes.get(name, {}).values())) for name in names)
    if count > MAX_RUNS:
        raise UserError(f"the sweep has {count:,} runs; the limit is {MAX_RUNS}")
    return [
        trial._replace(optional=chosen[controller])
        for point, each in variants
        for name, controller in names.items()
        for trial in _trials(scenario, each, point, controller, axes.get(name, {}), files)
    ]


def _trials(
    base: Scenario,
    changed: Scenario | None,
    keys: dict[str, Any],
    controller: str,
    axes: Axes,
    files: registry.Files,
) -> Iterator[Trial]:
    """One controller on one variant of the scenario, with each choice of its swept parameters."""
    scenario, name, seen = changed or base, registry.short_name(controller), []
    laws = [controller, *scenario.flow_laws]
    running = list(map(registry.short_name, laws))
    used = {law: files[law] for law in running if law in files}
    for point in _points(axes):
        label = " ".join([name, *_words(point | keys)])
        tables = {law: scenario.controllers.get(law, {}) for law in running}
        tables[name] = tables[name] | point
        if point:
            if (params := registry.parameters(controller, tables, "sweep")) in seen:
                raise UserError(f"sweep: {shown(label)} repeats an earlier run")
            seen.append(params)
        own = scenario.model_copy(update={"controller": controller, "controllers": tables})
        settings = {f"{name}.{key}": value for key, value in point.items()} | keys
        yield Trial(controller, label, own, used, registry.adopted(laws), False, settings, changed)


def admit(
    trials: Sequence[Trial], contenders: bool = False, simulated: bool = False
) -> tuple[list[tuple[Trial, Reviewed]], list[dict[str, str]]]:
    """The runs that can go ahead, and those that "all" leaves out. Any other refusal raises.

    The kernel's `contenders` are refused too, unless the caller can run them. So is what the
    fluid model cannot predict, if the runs are `simulated`.
    """
    admitted = []
    skipped: list[dict[str, str]] = []
    for trial in trials:
        check_size(trial.scenario)
        judge = review_contender if contenders and is_contender(trial.controller) else review
        try:
            reviewed = judge(trial.scenario, trial.controller)
            if simulated:
                check_modelled(trial.scenario, trial.controller)
            admitted.append((trial, reviewed))
        except UserError as error:
            if not trial.optional or len(skipped) + 1 == len(trials):
                raise
            reason = error.reason if isinstance(error, Refusal) else str(error)
            skipped.append({"controller": trial.label, "reason": reason})
    return admitted, skipped


def check_size(scenario: Scenario) -> None:
    """A result has a row for each flow and direction of a link in each phase."""
    count, lines = len(cuts(scenario)) - 1, len(scenario.steady_flows) + 2 * len(scenario.links)
    if count * lines > MAX_ROWS:
        raise UserError(
            f"scenario {scenario.name}: {count:,} phases of {lines:,} flows and link directions "
            f"are over the limit of {MAX_ROWS:,} for their product; flows with a `size` make no "
            "phases"
        )


def check_repeat(runs: int, repeat: int) -> None:
    if type(repeat) is not int or repeat < 1:
        raise UserError(f"repeat: must be a whole number from 1 up, not {shown(repeat)}")
    if runs * repeat > MAX_REPEATED:
        raise UserError(f"{runs * repeat:,} runs with repeats; the limit is {MAX_REPEATED:,}")


def repeats(trial: Trial, repeat: int) -> list[Trial]:
    """With the scenario's seed and those after it, so that all laws meet the same traffic."""
    seeds = [(trial.scenario.seed + n) % SEEDS for n in range(repeat)]
    scenarios = [trial.scenario.model_copy(update={"seed": seed}) for seed in seeds]
    return [trial._replace(scenario=each, repeated=repeat > 1) for each in scenarios]


def _points(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _words(point: Mapping[str, Any]) -> list[str]:
    return [f"{key}={spelt(value)}" for key, value in point.items()]


def _check_contender(name: str, swept: Collection[str], files: registry.Files) -> None:
    if name in swept:
        raise UserError(f"sweep: {name} has no parameters")
    if name in files:
        raise UserError(f"{files[name].path} and the kernel's {name} share a name; rename the file")


def _axes(sweep: Sweep, scenario: Scenario, asked: Sequence[str]) -> tuple[Axes, dict[str, Axes]]:
    """The swept keys of the scenario, and the swept parameters of each law."""
    running = {registry.short_name(law) for law in asked or [scenario.controller]}
    flow_laws = set(map(registry.short_name, scenario.flow_laws)) - running
    keys: Axes = {}
    axes: dict[str, Axes] = {}
    for key, values in sweep.items():
        name, _, parameter = key.removeprefix("controllers.").partition(".")
        if not values:
            raise UserError(f"sweep: {shown(key)} has no values")
        if key.partition(".")[0] in KEYS and name not in {*running, *registry.names()}:
            keys[key] = values
        elif not name or not parameter:
            raise UserError(
                f"sweep: {shown(key)} is not LAW.PARAM, as in trump.w, or a key of the scenario"
                + suggest(key, KEYS)
            )
        elif name in flow_laws:
            keys[f"controllers.{name}.{parameter}"] = values
        elif parameter in axes.setdefault(name, {}):
            raise UserError(f"sweep: {shown(key)} is given twice")
        else:
            axes[name][parameter] = values
    return keys, axes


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


def spelt(value: object) -> str:
    return (
        value if isinstance(value, str) else json.dumps(value, default=str, separators=(",", ":"))
    )
