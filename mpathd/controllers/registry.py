"""Control laws by name: the built-in ones, and those that installed packages add."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.files import validate
from mpathd.controllers.interface import Controller, Parameters

GROUP = "mpathd.controllers"
_BUILT_IN = {
    "aimd": "mpathd.controllers.aimd:Aimd",
    "aimd-owned": "mpathd.controllers.aimd:AimdOwned",
    "aimd-ppf": "mpathd.controllers.aimd_ppf:AimdPpf",
    "ecmp": "mpathd.controllers.ecmp:Ecmp",
    "mirto": "mpathd.controllers.mirto:Mirto",
    "node-anticipatory": "mpathd.controllers.node_dual:NodeAnticipatory",
    "node-gradient": "mpathd.controllers.node_dual:NodeGradient",
    "node-primal": "mpathd.controllers.node_primal:NodePrimal",
    "pool": "mpathd.controllers.pool:Pool",
    "shortest": "mpathd.controllers.shortest:Shortest",
    "sliding": "mpathd.controllers.sliding:Sliding",
    "texcp": "mpathd.controllers.texcp:Texcp",
    "texcp-sp": "mpathd.controllers.texcp:TexcpSp",
    "trump": "mpathd.controllers.trump:Trump",
}

Tables = Mapping[str, Mapping[str, Any]]


@cache
def _providers() -> dict[str, list[EntryPoint]]:
    found = {name: [EntryPoint(name, value, GROUP)] for name, value in _BUILT_IN.items()}
    for point in entry_points(group=GROUP):
        found.setdefault(point.name, []).append(point)
    return found


def names() -> list[str]:
    """Every law's name, in order. None is imported."""
    return sorted(_providers())


def lookup(name: str) -> type[Controller]:
    """Import the law of this name."""
    points = _providers().get(name)
    if not points:
        raise UserError(f"unknown controller {shown(name)}; choose from {', '.join(names())}")
    if len(points) > 1:
        places = " and ".join(point.value for point in points)
        raise UserError(f"controller {shown(name)} is defined more than once: by {places}")
    what = f"controller {shown(name)} ({points[0].value})"
    try:
        law = points[0].load()
    except Exception as error:
        raise UserError(f"{what} cannot be loaded: {shown(error)}") from None
    if not (isinstance(law, type) and issubclass(law, Controller)):
        raise UserError(f"{what} is not a subclass of Controller")
    return law


def parameters(name: str, tables: Tables, source: str) -> Parameters:
    """The law's parameters: its table in `tables`, over the defaults."""
    return validate(lookup(name).Params, tables.get(name, {}), f"{source}: controllers.{name}")


def check(controller: str, tables: Tables, source: str) -> None:
    """Refuse an unknown controller, and a table that is unknown or invalid."""
    try:
        lookup(controller)
    except UserError as error:
        raise UserError(f"{source}: {error}") from None
    for name in tables:
        if name not in _providers():
            hint = suggest(name, names())
            raise UserError(f"{source}: controllers: unknown controller {shown(name)}{hint}")
        parameters(name, tables, source)
