"""What `import mpathd` offers to scripts and notebooks. See docs/guides/python.md."""

import json
import os
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpathd.config.errors import RunError, UserError, shown
from mpathd.config.fields import repeated
from mpathd.config.files import locate_controller, read_text, read_toml, validate
from mpathd.config.scenario import Scenario, find_scenario, parse_scenario, read_inputs
from mpathd.controllers import registry
from mpathd.controllers.interface import Controller
from mpathd.experiment import rows as tables
from mpathd.experiment.batch import Batch, Store
from mpathd.experiment.trials import MAX_RUNS

if TYPE_CHECKING:
    from mpathd.sim.stepping import Stepped

__all__ = ["RunError", "Scenario", "UserError"]

Json = dict[str, Any]
Place = str | os.PathLike[str]
Law = Place | type[Controller]
Controllers = Law | Iterable[Law]


def controller_names() -> list[str]:
    """The built-in and installed laws."""
    return registry.names()


def load_scenario(path_or_name: Place, **changes: Any) -> Scenario:
    """Read a scenario file or a shipped scenario. `changes` replace its top-level keys."""
    path = find_scenario(os.fspath(path_or_name))
    return parse_scenario(read_toml(path) | _located(changes), path)


def build_scenario(**keys: Any) -> Scenario:
    """A scenario from the keys of a scenario file: tables are dicts, and arrays are lists."""
    return read_inputs(validate(Scenario, _located(keys), "scenario"), Path(), "scenario")


def simulate(
    scenario: Scenario | Place,
    controllers: Controllers = (),
    *,
    sweep: Mapping[str, Any] | None = None,
    overhead: bool = False,
    repeat: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoints: Place | None = None,
) -> Json:
    """Run in the fluid model, as `mpathd sim` does, and return the result."""
    from mpathd.sim.simulate import simulate_batch

    batch = Batch(_scenario(scenario), _names(controllers), _sweep(sweep), repeat)
    store = _store(checkpoints)
    return simulate_batch(batch, store=store, overhead=overhead, jobs=jobs, scheduler=scheduler)


def start_simulation(scenario: Scenario | Place, *, overhead: bool = False) -> "Stepped":
    """A simulation at time 0, which the caller steps and gives its flows' rates."""
    from mpathd.sim.stepping import Stepped

    return Stepped(_scenario(scenario), overhead)


def run_lab(
    scenario: Scenario | Place,
    controllers: Controllers = (),
    *,
    sweep: Mapping[str, Any] | None = None,
    repeat: int = 1,
    checkpoints: Place | None = None,
) -> Json:
    """Run real daemons, as `mpathd lab run` does. The caller stays on the host's network."""
    from mpathd.lab.run import run_batch

    batch = Batch(_scenario(scenario), _names(controllers), _sweep(sweep), repeat, live=True)
    return run_batch(batch, store=_store(checkpoints))


def save(result: Json, directory: Place, *, force: bool = False) -> Path:
    """Write the result and its report, as `--out` does. Returns the directory."""
    from mpathd.report import output

    output.check_output(Path(directory), force)
    output.write_result(Path(directory), result, force)
    return Path(directory)


def load_result(path: Place) -> Json:
    """Read a result from its directory or its file."""
    from mpathd.report import stored

    place = Path(path)
    stored.load(place)  # says what is wrong with a file that is no result
    file = place / stored.RESULT_FILE if place.is_dir() else place
    result: Json = json.loads(read_text(file, file.stat().st_size))
    return result


def rows(result: Json, table: str = "phases") -> list[Json]:
    """Flat rows for a DataFrame: "phases", "flows", "paths", "links", "series" or "transfers"."""
    return tables.rows(result, table)


def _store(directory: Place | None) -> Store | None:
    from mpathd.report.checkpoints import Checkpoints

    return None if directory is None else Checkpoints(Path(directory))


def _located(keys: Json) -> Json:
    """A controller's path starts where the caller is now, and a class stands for its name."""
    keys = dict(keys)
    if isinstance(controller := keys.get("controller"), str | os.PathLike | type):
        keys["controller"] = locate_controller(_name(controller))
    for table in "flow", "workload":
        if isinstance(entries := keys.get(table), list):
            keys[table] = [_located(x) if isinstance(x, dict) else x for x in entries]
    return keys


def _scenario(scenario: Scenario | Place) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)


def _names(controllers: Controllers) -> list[str]:
    given = _listed(controllers)
    classes = {law for law in given if isinstance(law, type)}
    if (name := repeated(law.__name__ for law in classes)) is not None:
        raise UserError(f"two classes are called {shown(name)}; rename one")
    return list(map(_name, given))


def _name(law: object) -> str:
    if isinstance(law, type):
        return registry.adopt(law)
    if not isinstance(law, str | os.PathLike):
        raise UserError("give a controller by its name, as its class, or as the path of a .py file")
    return str(os.fspath(law))


def _sweep(sweep: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    return {key: _listed(values) for key, values in (sweep or {}).items()}


def _listed(given: Any) -> list[Any]:
    """One value or many, as a list of Python's own values rather than NumPy's."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    # Enough to be refused, even if the values never end.
    return [x.tolist() if hasattr(x, "tolist") else x for x in islice(given, MAX_RUNS + 1)]
