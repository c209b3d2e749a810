"""A result as flat rows, one observation each, which suit a DataFrame."""

from collections.abc import Callable, Iterator
from typing import Any

from mpathd.config.errors import UserError, shown, suggest

Json = dict[str, Any]


def rows(result: Json, table: str) -> list[Json]:
    """Every row starts with its run's identity, and has a `param_` column per parameter."""
    if table not in _TABLES:
        raise UserError(f"unknown table {shown(table)}{suggest(table, _TABLES)}")
    runs = result["runs"]
    names = dict.fromkeys(name for run in runs for name in run["parameters"])
    swept = dict.fromkeys(key for run in runs for key in run.get("settings", ()))
    found = []
    for run in runs:
        identity = {
            "scenario": result["scenario"]["name"],
            "source": run["source"],
            "controller": run["controller"],
            "label": run.get("label", run["controller"]),
            "seed": run.get("seed", result.get("seed")),
            **{f"set_{key}": run.get("settings", {}).get(key) for key in swept},
        }
        parameters = {f"param_{name}": run["parameters"].get(name) for name in names}
        found += [identity | row | parameters for row in _TABLES[table](run)]
    return found


def _scalars(item: Json) -> Json:
    return {key: value for key, value in item.items() if not isinstance(value, dict | list)}


def _phases(run: Json) -> Iterator[Json]:
    keys = "start_s", "end_s", "throughput_bps", "usage_bps", "fairness", "settle_s"
    for number, phase in enumerate(run["phases"], 1):
        fixed = phase.get("fixed_paths_optimum")
        yield {
            "phase": number,
            **{key: phase[key] for key in keys},
            "optimum_bps": phase["optimum"]["throughput_bps"],
            "optimum_usage_bps": phase["optimum"]["usage_bps"],
            "fixed_paths_optimum_bps": fixed and fixed["throughput_bps"],
            "failed": bool(run["failures"]),
            "max_utilisation": phase.get("max_utilisation"),
            "optimum_max_utilisation": phase["optimum"].get("max_utilisation"),
            "max_offered_utilisation": phase.get("max_offered_utilisation"),
            "delivered_share": phase.get("delivered_share"),
        }


def _flows(run: Json) -> Iterator[Json]:
    for number, phase in enumerate(run["phases"], 1):
        for name, flow in phase["flows"].items():
            yield {"phase": number, "flow": name, **_scalars(flow)}


def _paths(run: Json) -> Iterator[Json]:
    for number, phase in enumerate(run["phases"], 1):
        for name, flow in phase["flows"].items():
            for path in flow["paths"]:
                route = {"nodes": tuple(path["nodes"]), "links": tuple(path["links"])}
                yield {"phase": number, "flow": name, **route, **_scalars(path)}


def _links(run: Json) -> Iterator[Json]:
    for number, phase in enumerate(run["phases"], 1):
        for link in phase["links"]:
            yield {"phase": number, **_scalars(link)}


def _series(run: Json) -> Iterator[Json]:
    for name, flow in run["series"]["flows"].items():
        for time, rate in zip(run["series"]["time_s"], flow["rate_bps"], strict=True):
            yield {"time_s": time, "flow": name, "rate_bps": rate}


def _transfers(run: Json) -> Iterator[Json]:
    for name, transfer in run.get("transfers", {}).items():
        yield {"transfer": name, **transfer}


_TABLES: dict[str, Callable[[Json], Iterator[Json]]] = {
    "phases": _phases,
    "flows": _flows,
    "paths": _paths,
    "links": _links,
    "series": _series,
    "transfers": _transfers,
}
