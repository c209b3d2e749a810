"""Control laws: the built-in ones, those that installed packages add, and users' files.

A `controller` here is a name or a file's path, and comes from this machine's user. A name that
another node announces goes to `installed`, which opens no path.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import MAX_NAME
from mpathd.config.files import locate_controller, names_file, validate
from mpathd.controllers import lawfile
from mpathd.controllers.interface import Controller, Parameters
from mpathd.controllers.lawfile import LawFile
from mpathd.wire.constants import PRICE_SLOTS

ALL = "all"
# `--controller` and `mpathd set` give these words other meanings.
_KEYWORDS = (ALL, "class", "controller", "controllers", "link")
GROUP = "mpathd.controllers"
_BUILT_IN = {
    "aimd": "mpathd.controllers.laws.aimd:Aimd",
    "aimd-owned": "mpathd.controllers.laws.aimd:AimdOwned",
    "aimd-ppf": "mpathd.controllers.laws.aimd_ppf:AimdPpf",
    "ecmp": "mpathd.controllers.laws.ecmp:Ecmp",
    "mirto": "mpathd.controllers.laws.mirto:Mirto",
    "node-anticipatory": "mpathd.controllers.laws.node_dual:NodeAnticipatory",
    "node-gradient": "mpathd.controllers.laws.node_dual:NodeGradient",
    "node-primal": "mpathd.controllers.laws.node_primal:NodePrimal",
    "ospf": "mpathd.controllers.laws.ospf:Ospf",
    "pool": "mpathd.controllers.laws.pool.law:Pool",
    "shortest": "mpathd.controllers.laws.shortest:Shortest",
    "sliding": "mpathd.controllers.laws.sliding:Sliding",
    "texcp": "mpathd.controllers.laws.texcp:Texcp",
    "texcp-sp": "mpathd.controllers.laws.texcp:TexcpSp",
    "trump": "mpathd.controllers.laws.trump:Trump",
}

Tables = Mapping[str, Mapping[str, Any]]
Files = Mapping[str, LawFile]  # by short name

# Each file as last read, so that an edit does not change a law in the middle of an experiment.
_read: dict[str, LawFile] = {}
_adopted: dict[str, type[Controller]] = {}  # the classes that a script has passed, by name


@cache
def _providers() -> dict[str, list[EntryPoint]]:
    found = {name: [EntryPoint(name, value, GROUP)] for name, value in _BUILT_IN.items()}
    for point in entry_points(group=GROUP):
        found.setdefault(point.name, []).append(point)
    return found


def names() -> list[str]:
    """Every law's name, in order. None is imported."""
    return sorted(_providers())


def short_name(controller: str) -> str:
    """What tables, results and other nodes call a law: for a file, its name without `.py`."""
    return Path(controller).stem if names_file(controller) else controller


def read_files(controllers: Iterable[str]) -> dict[str, LawFile]:
    """Read afresh those that are files."""
    files: dict[str, LawFile] = {}
    for controller in dict.fromkeys(map(locate_controller, filter(names_file, controllers))):
        path, name = Path(controller), short_name(controller)
        if path.suffix != ".py":
            raise UserError(f"controller {shown(controller)}: a file's name must end in .py")
        if not re.fullmatch(rf"[\w-]{{1,{MAX_NAME}}}", name):
            raise UserError(
                f"controller {shown(path.name)}: the file names the law, so before .py it needs "
                f"1 to {MAX_NAME} letters, digits, '_' or '-'"
            )
        if name in _providers() or name in _KEYWORDS:
            owner = "built in" if name in (*_BUILT_IN, *_KEYWORDS) else "installed"
            raise UserError(f"{path}: the name {shown(name)} is already {owner}; rename the file")
        if name in files:
            raise UserError(
                f"{files[name].path} and {path} would both be called {shown(name)}; rename one"
            )
        files[name] = _read[controller] = lawfile.read(path)
    return files


def known_files(controllers: Iterable[str]) -> dict[str, LawFile]:
    """Those that are files, as `read_files` last found them."""
    paths = [locate_controller(name) for name in controllers if names_file(name)]
    read_files([path for path in paths if path not in _read])
    return {short_name(path): _read[path] for path in paths}


def adopt(law: type[Controller]) -> str:
    """Make a class known under its own name, in place of any earlier one of that name."""
    if not issubclass(law, Controller):
        raise UserError(f"{law.__name__} is not a subclass of Controller")
    if problem := lawfile.defect(law):
        raise UserError(problem)
    if (name := law.__name__) in _providers() or name in _KEYWORDS:
        raise UserError(f"the name {shown(name)} is already taken; rename the class")
    _adopted[name] = law
    return name


def adopted(controllers: Iterable[str]) -> list[type[Controller]]:
    """Those that are classes."""
    return [_adopted[name] for name in controllers if name in _adopted]


def restore(files: Iterable[LawFile], classes: Iterable[type[Controller]]) -> None:
    """Take up the laws that another process read or adopted. Their files need not be here."""
    _read.update({str(file.path): file for file in files})
    _adopted.update({law.__name__: law for law in classes})


def lookup(controller: str) -> type[Controller]:
    """The law of this name, or in this file as `read_files` last found it."""
    if controller in _adopted:
        return _adopted[controller]
    if not names_file(controller):
        return installed(controller)
    if (path := locate_controller(controller)) not in _read:
        read_files([path])
    return _read[path].law


def installed(name: str) -> type[Controller]:
    """Import the built-in or installed law of this name."""
    points = _providers().get(name)
    if not points:
        raise UserError(
            f"unknown controller {shown(name)}; choose from {', '.join(names())}, "
            "or give a .py file"
        )
    if len(points) > 1:
        places = " and ".join(point.value for point in points)
        raise UserError(f"controller {shown(name)} is defined more than once: by {places}")
    what = f"controller {shown(name)} ({points[0].value})"
    if len(name) > MAX_NAME:
        raise UserError(f"{what}: a name has at most {MAX_NAME} characters")
    try:
        law = points[0].load()
    except Exception as error:
        raise UserError(f"{what} cannot be loaded: {shown(error)}") from None
    if not (isinstance(law, type) and issubclass(law, Controller)):
        raise UserError(f"{what} is not a subclass of Controller")
    if problem := lawfile.defect(law):
        raise UserError(f"{what}: {problem}")
    return law


def parameters(
    controller: str, tables: Tables, source: str, files: Files | None = None
) -> Parameters:
    """The law's parameters: its table in `tables`, over the defaults."""
    name = short_name(controller)
    law = files[controller].law if files and controller in files else lookup(controller)
    place = f"{source}: controllers.{name}"
    params = validate(law.Params, tables.get(name, {}), place)
    if law.mode == "nodes":
        _check_gains(params, place)
    return params


def check_together(laws: Sequence[str], source: str, files: Files | None = None) -> None:
    """Refuse laws that cannot share one network."""
    if len(laws) < 2:
        return
    if len(laws) > PRICE_SLOTS:
        listed = ", ".join(map(short_name, laws))
        raise UserError(f"{source}: names {len(laws)} laws ({listed}); links price {PRICE_SLOTS}")
    for name in laws:
        try:
            law = files[name].law if files and name in files else lookup(name)
        except UserError as error:
            raise UserError(f"{source}: {error}") from None
        if law.mode != "paths":
            raise UserError(
                f"{source}: {short_name(name)} routes all traffic hop by hop, "
                "so it cannot run beside another law"
            )


def _check_gains(params: Parameters, place: str) -> None:
    """The routers read these themselves, whatever range the law has given them."""
    for key in "beta", "nu", "period":
        value = getattr(params, key)
        if not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise UserError(f"{place}: {key}: routers need a number from 0 up, not {shown(value)}")
        if key == "period" and not value:
            raise UserError(f"{place}: period: routers need more than 0")


def check(controller: str, tables: Tables, source: str, files: Files | None = None) -> None:
    """Refuse an unknown controller, and a table that is unknown or invalid.

    The laws in `files` are known by their short names.
    """
    files = files or {}
    try:
        if controller not in files:
            lookup(controller)
    except UserError as error:
        raise UserError(f"{source}: {error}") from None
    parameters(controller, tables, source, files)
    known = [*names(), *_adopted, *files, own := short_name(controller)]
    for name in tables:
        if name not in known:
            hint = suggest(name, known)
            raise UserError(f"{source}: controllers: unknown controller {shown(name)}{hint}")
        if name != own:
            parameters(name, tables, source, files)
