"""The commands that talk to a running daemon."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mpathd.cli.locate import connect
from mpathd.cli.plain import print_json, say
from mpathd.config.errors import UserError, shown

app = typer.Typer()

Socket = Annotated[
    Path | None,
    typer.Option("--socket", metavar="PATH", help="The control socket; also MPATHD_SOCKET."),
]
Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="NODE.toml", help="Use this node file's socket."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def _ask(
    command: str, socket: Path | None, config: Path | None, as_json: bool, **arguments: Any
) -> None:
    with connect(socket, config) as client:
        result = client.call(command, **arguments)
    if as_json:
        print_json(result)
    elif command in ("set", "reload"):
        say("\n".join(f"changed: {item}" for item in result["changed"]) or "nothing changed")
    else:
        from mpathd.cli.views import VIEWS

        VIEWS[command](result)


def _add_query(name: str, summary: str) -> None:
    @app.command(name, help=summary)
    def query(socket: Socket = None, config: Config = None, as_json: AsJson = False) -> None:
        _ask(name, socket, config, as_json)


_add_query("status", "Show the daemon's state, drops and warnings.")
_add_query("links", "Show each link's state, load and queue.")
_add_query("paths", "Show the paths of the flows that enter here.")
_add_query("flows", "Show the demand and rate of the flows that enter here.")
_add_query("routes", "Show the prefixes learned from other nodes.")
_add_query("reload", "Read the node file again; a bad file changes nothing.")


def _parse_settings(words: list[str]) -> dict[str, str]:
    if len(words) == 2 and not any("=" in word for word in words):
        return {words[0]: words[1]}
    settings: dict[str, str] = {}
    for word in words:
        # A link's name may hold "=", and no value does.
        key, _, value = (part.strip() for part in word.rpartition("="))
        if not key or not value:
            raise UserError(f"{shown(word)} is not KEY=VALUE, as in controller=ecmp")
        if key in settings:
            raise UserError(f"{shown(key)} is given twice")
        settings[key] = value
    return settings


@app.command("set")
def set_(
    settings: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=VALUE...", help="controller, CONTROLLER.PARAMETER or link.NAME.capacity."
        ),
    ],
    socket: Socket = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Change settings under traffic: all of them, or none."""
    edits = _parse_settings(settings)
    if "controller" in edits:
        from mpathd.config.files import locate_controller

        # The daemon has a working directory of its own.
        edits["controller"] = locate_controller(edits["controller"])
    _ask("set", socket, config, as_json, settings=edits)
