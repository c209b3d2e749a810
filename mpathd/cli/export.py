"""The `mpathd export` command."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mpathd.cli.experiment import ScenarioName
from mpathd.cli.plain import complain, say
from mpathd.config.errors import UserError, shown


class Format(StrEnum):
    compose = "compose"
    containerlab = "containerlab"
    ansible = "ansible"


def export(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")],
    kind: Annotated[Format, typer.Option("--format", help="What will run the nodes.")],
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE=ADDRESS", help="For ansible: a node's host; may be repeated."),
    ] = None,
    hosts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For ansible: a NODE=ADDRESS on each line.")
    ] = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="LAW", help="A controller or a .py file; by default the scenario's."),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace an earlier export, but keep its key.")
    ] = False,
) -> None:
    """Write a scenario's node files and key, for containers or for your own hosts."""
    from mpathd.config.scenario import load_scenario
    from mpathd.export import formats
    from mpathd.export.deployment import Deployment
    from mpathd.export.hosts import read_hosts
    from mpathd.export.write import write_export

    deployment = Deployment(load_scenario(scenario), controller, scenario)
    if kind is Format.ansible:
        files = formats.ansible(deployment, read_hosts(deployment.layout, host or [], hosts))
    elif host or hosts:
        raise UserError("--host and --hosts go with --format ansible; containers need neither")
    elif kind is Format.compose:
        files = formats.compose(deployment)
    else:
        files = formats.containerlab(deployment)
    new_key = write_export(out, files, force)

    for warning in deployment.warnings:
        complain(f"warning: {warning}")
    key = "a new key" if new_key else "the key that was there"
    say(f"Wrote {out / next(iter(files))} and {len(deployment.ids)} node files, with {key}.")
    for node, name in deployment.ids.items():
        also = "" if node == name else f"  node {shown(node)}"
        say(f"  {name}  {deployment.layout.address(node)}{also}")
