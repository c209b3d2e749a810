"""All the runs of an experiment: which are still to do, and the result that they make."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from mpathd import __version__
from mpathd.config.scenario import Scenario
from mpathd.controllers import registry
from mpathd.experiment.contenders import is_contender
from mpathd.experiment.review import Reviewed
from mpathd.experiment.trials import Sweep, Trial, admit, check_repeat, expand, repeats

Json = dict[str, Any]
# Gets a run's title, the step that it is in, and the seconds of the scenario done.
Progress = Callable[[str, str, float], None]

FORMAT = 1
RUNNING, OPTIMISING, DONE, KEPT = "running", "finding the optimum", "done", "done earlier"


class Job(NamedTuple):
    """All that one run needs, in whichever process."""

    trial: Trial
    reviewed: Reviewed


class Store(Protocol):
    """Where finished runs are safe until the whole result is."""

    def get(self, key: str) -> Json | None: ...

    def put(self, key: str, result: Json) -> None: ...


class Batch:
    def __init__(
        self,
        scenario: Scenario,
        controllers: Sequence[str] = (),
        sweep: Sweep | None = None,
        repeat: int = 1,
        *,
        live: bool = False,
    ) -> None:
        """Refuses now whatever can be known to fail."""
        self.scenario = scenario
        trials = expand(scenario, controllers, sweep)
        check_repeat(len(trials), repeat)
        admitted, self.skipped = admit(trials, contenders=live, simulated=not live)
        self.jobs = [
            Job(x, reviewed) for trial, reviewed in admitted for x in repeats(trial, repeat)
        ]

    def complete(
        self,
        execute: Callable[[list[Job]], Iterable[tuple[Job, Json]]],
        progress: Progress,
        store: Store | None = None,
        method: str = "",
    ) -> Json:
        """The result. `execute` yields runs in any order, and `method` says how it makes them."""
        runs: dict[str, Json] = {}
        keys = {job.trial.title: _key(job.trial, method) for job in self.jobs if store}
        for trial, _ in self.jobs:
            if store and (kept := store.get(keys[trial.title])):
                runs[trial.title] = kept["runs"][0]
                progress(trial.title, KEPT, trial.scenario.duration)
        for (trial, _), run in execute([job for job in self.jobs if job.trial.title not in runs]):
            runs[trial.title] = run
            if store:
                store.put(keys[trial.title], build_result(trial.variant or self.scenario, [run]))
            progress(trial.title, DONE, trial.scenario.duration)

        variants = {id(t.variant): t.variant for t, _ in self.jobs if t.variant}
        numbers = {key: {"variant": number} for number, key in enumerate(variants)}
        ordered = [runs[t.title] | numbers.get(id(t.variant), {}) for t, _ in self.jobs]
        result = build_result(self.scenario, ordered, self.skipped)
        return result | {"variants": list(map(_dump, variants.values()))}


def build_result(scenario: Scenario, runs: list[Json], skipped: Sequence[Json] = ()) -> Json:
    return {
        "format": FORMAT,
        "version": __version__,
        "seed": scenario.seed,
        "scenario": _dump(scenario),
        "runs": runs,
        "skipped": list(skipped),
    }


def _dump(scenario: Scenario) -> Json:
    return scenario.model_dump(mode="json", by_alias=True, exclude_none=True)


def _key(trial: Trial, method: str) -> str:
    """Changes with all that a run depends on, so that an edit is never answered from the store."""
    scenario = trial.scenario
    parts: list[object] = [__version__, method, trial.identity(), _dump(scenario)]
    parts += [way.trace and way.trace.digest for link in scenario.links for way in link.ways()]
    for law in trial.controller, *scenario.flow_laws:
        parts.append(_code(registry.lookup(law)) if not is_contender(law) else law)
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:24]


def _code(law: type) -> str:
    """A class from a notebook or a prompt has no file, but its methods may have their text."""
    texts = []
    for part in law, *vars(law).values():
        with suppress(OSError, TypeError):
            texts.append(inspect.getsource(part))
    return "".join(texts)
