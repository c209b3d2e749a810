"""A scenario with some of its keys changed, as a sweep names them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import composed
from mpathd.config.files import validate
from mpathd.config.scenario import Scenario, read_inputs
from mpathd.config.traces import TraceFile

Json = dict[str, Any]

_PLAIN = "duration", "seed", "max_paths", "search_paths", "encrypt"
_LISTS = "link", "flow", "workload", "event"
KEYS = *_PLAIN, "defaults", *_LISTS
# Setting the first of a pair takes the second away.
_EXCLUSIVE = {
    ("flow", "rate"): ["rates"],
    ("workload", "rate"): ["arrivals"],
    ("workload", "arrivals"): ["rate"],
    ("workload", "size"): ["cdf"],
    ("workload", "cdf"): ["size", "distribution", "shape"],
}


def variant(
    scenario: Scenario, settings: Mapping[str, Any], read: dict[str, TraceFile] | None = None
) -> Scenario:
    """The changes are checked as if they stood in the file. A file that they name starts here.

    The scenario's traces are not read again, nor those in `read`, which gains the new ones.
    """
    read = {} if read is None else read
    _with_traces(scenario, lambda trace: read.setdefault(trace.name, trace))
    data = scenario.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if "max_paths" in settings and data.get("search_paths") == data.get("max_paths"):
        data.pop("search_paths", None)
    for key, value in settings.items():
        _change(data, key, value)

    def known(trace: TraceFile) -> TraceFile:
        return read.get(str(Path(trace.name).absolute())) or trace

    changed = read_inputs(_with_traces(validate(Scenario, data, "sweep"), known), Path(), "sweep")
    return _with_traces(changed, lambda trace: read.setdefault(trace.name, trace))


def _with_traces(scenario: Scenario, find: Callable[[TraceFile], TraceFile]) -> Scenario:
    links = [
        x.model_copy(update={"underlay": x.underlay.with_traces(find)}) if x.underlay else x
        for x in scenario.links
    ]
    return scenario.model_copy(update={"links": links})


def _change(data: Json, key: str, value: Any) -> None:
    table, _, rest = key.partition(".")
    if table in _LISTS:
        # Names may hold dots, and only what is found by its number has tables within it.
        which, _, path = (
            rest.rpartition(".") if table in ("flow", "workload") else rest.partition(".")
        )
        if not which or not path:
            example = "link.2.delay" if table in ("link", "event") else f"{table}.NAME.rate"
            raise UserError(f"sweep: {shown(key)} needs an entry and its key, as in {example}")
        for entry in _entries(data.get(table, []), table, which):
            for other in _EXCLUSIVE.get((table, path), ()):
                entry.pop(other, None)
            _put(entry, path, value)
        return
    if table == "defaults" and all(rest in link or "underlay" in link for link in data["link"]):
        raise UserError(f"sweep: no link takes {shown(rest)} from [defaults]; sweep link.*.{rest}")
    _put(data, key, value)


def _entries(entries: list[Json], table: str, which: str) -> list[Json]:
    names = [entry.get("name", str(number)) for number, entry in enumerate(entries, 1)]
    if composed(which) in names:
        return [entries[names.index(composed(which))]]
    if which == "*" and entries:
        return entries
    raise UserError(f"sweep: the scenario has no {table} {shown(which)}{suggest(which, names)}")


def _put(table: Json, path: str, value: Any) -> None:
    *outer, last = path.split(".")
    for name in outer:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise UserError(f"sweep: {shown(path)}: {shown(name)} is not a table")
    table[last] = value
