"""What `import mpathd` offers to scripts and notebooks. See docs/guides/python.md."""

import json
import os
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from mpathd.config.errors import RunError, UserError
from mpathd.config.files import locate_controller, read_text, read_toml, validate
from mpathd.config.scenario import Scenario, find_scenario, parse_scenario, read_traces
from mpathd.controllers import registry
from mpathd.experiment import rows as tables
from mpathd.experiment.trials import MAX_RUNS

__all__ = ["RunError", "Scenario", "UserError"]

Json = dict[str, Any]
Place = str | os.PathLike[str]
Controllers = Place | Iterable[Place]


def controller_names() -> list[str]:
    """The built-in and installed laws."""
    return registry.names()


def load_scenario(path_or_name: Place, **changes: Any) -> Scenario:
    """Read a scenario file or a shipped scenario. `changes` replace its top-level keys."""
    path = find_scenario(os.fspath(path_or_name))
    return parse_scenario(read_toml(path) | _located(changes), path)


def build_scenario(**keys: Any) -> Scenario:
    """A scenario from the keys of a scenario file: tables are dicts, and arrays are lists."""
    return read_traces(validate(Scenario, _located(keys), "scenario"), Path(), "scenario")


def simulate(
    scenario: Scenario | Place,
    controllers: Controllers = (),
    *,
    sweep: Mapping[str, Any] | None = None,
    overhead: bool = False,
) -> Json:
    """Run in the fluid model, as `mpathd sim` does, and return the result."""
    from mpathd.sim.simulate import simulate as run

    return run(_scenario(scenario), _names(controllers), sweep=_sweep(sweep), overhead=overhead)


def run_lab(
    scenario: Scenario | Place,
    controllers: Controllers = (),
    *,
    sweep: Mapping[str, Any] | None = None,
) -> Json:
    """Run real daemons, as `mpathd lab run` does. The caller stays on the host's network."""
    from mpathd.lab.run import run_lab as run

    return run(_scenario(scenario), _names(controllers), sweep=_sweep(sweep))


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
    """Flat rows for a DataFrame: "phases", "flows", "paths", "links" or "series"."""
    return tables.rows(result, table)


def _located(keys: Json) -> Json:
    """A controller's path starts where the caller is now."""
    if isinstance(controller := keys.get("controller"), str | os.PathLike):
        return keys | {"controller": locate_controller(os.fspath(controller))}
    return keys


def _scenario(scenario: Scenario | Place) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)


def _names(controllers: Controllers) -> list[str]:
    given = _listed(controllers)
    if not all(isinstance(item, str | os.PathLike) for item in given):
        raise UserError("give a controller by its name, or as the path of a .py file")
    return [os.fspath(item) for item in given]


def _sweep(sweep: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    return {key: _listed(values) for key, values in (sweep or {}).items()}


def _listed(given: Any) -> list[Any]:
    """One value or many, as a list of Python's own values rather than NumPy's."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    # Enough to be refused, even if the values never end.
    return [x.tolist() if hasattr(x, "tolist") else x for x in islice(given, MAX_RUNS + 1)]
