"""The `mpathd schema` command."""

from typing import Annotated, Any, Literal

import typer

from mpathd.cli.plain import print_json


def schema(
    kind: Annotated[Literal["node", "scenario"], typer.Argument(help="The kind of file.")],
) -> None:
    """Print the JSON Schema of node files or scenarios, for an editor."""
    print_json(build(kind))


def build(kind: str) -> dict[str, Any]:
    """Installed controllers are left out, so that the schema is the same everywhere."""
    from importlib.metadata import entry_points

    from mpathd.config.node import NodeConfig
    from mpathd.config.scenario import Scenario
    from mpathd.config.schema import file_schema
    from mpathd.controllers import registry

    installed = entry_points(group=registry.GROUP).names
    laws = {
        name: registry.lookup(name).Params for name in registry.names() if name not in installed
    }
    if kind == "node":
        return file_schema(NodeConfig, "mpathd node file", laws)
    return file_schema(Scenario, "mpathd scenario", laws)
