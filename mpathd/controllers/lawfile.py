"""A control law in a Python file of the user's."""

import hashlib
import inspect
import linecache
import sys
import traceback
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from mpathd.config.errors import UserError, shown
from mpathd.config.files import read_text
from mpathd.controllers.interface import Controller, LinkLaw, Parameters

MAX_BYTES = 1 << 20


class LawFile(NamedTuple):
    path: Path
    text: str
    sha256: str
    law: type[Controller]

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as its text, since the other process could not import the class."""
        return _load, (self.path, self.text)


def read(path: Path) -> LawFile:
    """The file as it is now. Its code runs again only if it has changed."""
    return _load(path, read_text(path, MAX_BYTES))


def defect(law: type[Controller]) -> str | None:
    """What would keep the class from ever running."""
    if inspect.isabstract(law):
        return f"{law.__name__} must define {', '.join(sorted(law.__abstractmethods__))}()"
    if not (inspect.isclass(law.Params) and issubclass(law.Params, Parameters)):
        return f"{law.__name__}.Params must be a subclass of Parameters"
    if law.Link is not None and not (inspect.isclass(law.Link) and issubclass(law.Link, LinkLaw)):
        return f"{law.__name__}.Link must be a subclass of LinkLaw"
    if law.Link is not None and inspect.isabstract(law.Link):
        return f"{law.Link.__name__} must define update()"
    if law.mode not in ("paths", "nodes", "igp"):
        return f'{law.__name__}.mode must be "paths", "nodes" or "igp", not {shown(law.mode)}'
    if law.mode == "nodes" and not {"beta", "nu", "period"} <= law.Params.model_fields.keys():
        return f'{law.__name__}.Params needs beta, nu and period in mode "nodes"'
    return None


@lru_cache(maxsize=64)
def _load(path: Path, text: str) -> LawFile:
    digest = hashlib.sha256(text.encode()).hexdigest()
    # Not under the file's name, which could hide a real module.
    module = ModuleType(f"mpathd_law_{digest[:16]}")
    module.__file__ = name = str(path)
    sys.modules[module.__name__] = module  # dataclasses and Pydantic look for it there
    # A traceback then quotes the code that ran, even if the file has been edited since.
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    try:
        exec(compile(text, name, "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise UserError(f"{path}: {_explain(error, name)}") from None
    return LawFile(path, text, digest, _only_law(module))


def _explain(error: BaseException, file: str) -> str:
    if isinstance(error, SyntaxError) and error.filename == file:
        code = f": {shown(error.text.strip())}" if error.text else ""
        return f"line {error.lineno}: syntax error: {error.msg}{code}"
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    place = f"line {lines[-1]}: " if lines else ""
    return f"{place}{type(error).__name__}: {error}"


def _only_law(module: ModuleType) -> type[Controller]:
    defined = dict.fromkeys(
        value
        for key, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, Controller)
        and value.__module__ == module.__name__
        and not key.startswith("_")
    )
    laws = [law for law in defined if not inspect.isabstract(law)] or list(defined)[-1:]
    if not laws:
        raise UserError(
            f"{module.__file__}: defines no subclass of mpathd.controllers.interface.Controller"
        )
    if len(laws) > 1:
        raise UserError(
            f"{module.__file__}: defines several controllers "
            f"({', '.join(law.__name__ for law in laws)}); "
            "keep one, or start the others' names with an underscore"
        )
    if problem := defect(laws[0]):
        raise UserError(f"{module.__file__}: {problem}")
    return laws[0]
