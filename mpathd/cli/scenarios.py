"""The `mpathd scenarios` command, and shell completion of scenarios and controllers."""

import glob
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from mpathd.cli.plain import print_json
from mpathd.config.errors import UserError, shown, suggest


def scenarios(
    name: Annotated[
        str | None,
        typer.Argument(
            help="Print this scenario's file, to start your own from.",
            autocompletion=lambda incomplete: _shipped_names(incomplete),
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List the shipped scenarios, or print one."""
    from mpathd.config.files import read_toml
    from mpathd.config.scenario import shipped_scenarios

    shipped = shipped_scenarios()
    if name is None:
        rows = [_summary(each, path) for each, path in shipped.items()]
        (print_json if as_json else _show)(rows)
    elif (path := shipped.get(name.removesuffix(".toml"))) is None:
        raise UserError(f"no shipped scenario is named {shown(name)}{suggest(name, shipped)}")
    elif as_json:
        print_json(read_toml(path))
    else:
        sys.stdout.write(path.read_text("utf-8"))


def _summary(name: str, path: Path) -> dict[str, Any]:
    from mpathd.config.scenario import load_scenario

    scenario = load_scenario(path)
    return {
        "name": name,
        "nodes": len(scenario.nodes),
        "links": len(scenario.links),
        "flows": len(scenario.flows),
        "duration_s": scenario.duration,
        "controller": scenario.controller,
        "description": scenario.description,
        "path": str(path),
    }


def _show(rows: list[dict[str, Any]]) -> None:
    from mpathd.cli.output import console, table

    listing = table(
        ["Name", ">Nodes", ">Flows", ">Time", "Description"],
        (
            (row["name"], row["nodes"], row["flows"], f"{row['duration_s']:g}s", row["description"])
            for row in rows
        ),
    )
    listing.columns[0].no_wrap = True
    console.print(listing)


def _shipped_names(start: str) -> list[str]:
    from mpathd.config.scenario import shipped_scenarios

    return [name for name in shipped_scenarios() if name.startswith(start)]


def _files(start: str, suffix: str) -> list[str]:
    return sorted(filter(os.path.isfile, glob.glob(f"{glob.escape(start)}*{suffix}")))


def complete_scenario(incomplete: str) -> list[str]:
    """Shipped names and TOML files. Given nothing, the shell completes paths by itself."""
    return _shipped_names(incomplete) + _files(incomplete, ".toml")


def complete_controller(incomplete: str) -> list[str]:
    """Complete the last of a list of laws, which has commas between them."""
    from mpathd.controllers import registry

    *chosen, last = incomplete.split(",")
    names = [name for name in registry.names() if name.startswith(last)]
    if "/" in last:
        names += _files(last, ".py")
    return [",".join([*chosen, name]) for name in names if name not in chosen]
