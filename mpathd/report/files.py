"""A report's files on disk: which names are a report's, and writing them without loss."""

import os
import re
import secrets
import tomllib
from collections.abc import Mapping
from pathlib import Path

from mpathd.config.errors import RunError, UserError
from mpathd.config.scenario import Scenario, load_scenario

PAGE = "report.html"
SCENARIO = "scenario.toml"
_DRAWN = {
    "": r"report\.html|(summary|transfers)\.csv",
    "plots": r"(comparison|throughput|distributions|peak|transfers|sweep"
    r"|\d{2,}-[a-z0-9-]+-(topology|rates|splits|queues|underlay))\.(svg|pdf)",
    "series": r"\d{2,}-[a-z0-9-]+\.csv",
}


def drawn(directory: Path) -> list[Path]:
    """What an earlier report left here, besides its scenarios."""
    found = []
    for name, pattern in _DRAWN.items():
        if (folder := directory / name).is_dir():
            found += sorted(path for path in folder.iterdir() if re.fullmatch(pattern, path.name))
        elif os.path.lexists(folder):
            raise UserError(f"cannot write in {folder}: Not a directory")
    return found


def refuse(path: Path, force: bool) -> None:
    """Refuse to replace a directory, or anything unless forced."""
    if path.is_dir():
        raise UserError(f"{path} is a directory")
    if os.path.lexists(path) and not force:
        raise UserError(f"{path} exists; choose another --out, or replace it with --force")


def write(directory: Path, files: Mapping[str, str | bytes], force: bool) -> Path:
    """Write a report and return its page. Nothing changes if a file is refused.

    A file that already says the same is left alone. With `force`, the plots and series of an
    earlier report go, so that none is taken for part of this one.
    """
    try:
        earlier = drawn(directory)
        wanted = {
            directory / name: x.encode() if isinstance(x, str) else x for name, x in files.items()
        }
        changed = {path: text for path, text in wanted.items() if not _holds(path, text)}
        stale = [path for path in earlier if path not in wanted]
        for path in (*reversed(changed), *stale):
            refuse(path, force)
        for path in stale:
            path.unlink()
        for path, text in changed.items():
            replace_file(path, text)
    except OSError as error:
        raise RunError(f"cannot write the report in {directory}: {error.strerror}") from None
    return directory / PAGE


def _holds(path: Path, text: bytes) -> bool:
    if not path.is_file():
        return False
    if path.read_bytes() == text:
        return True
    if path.suffix != ".toml":
        return False
    # It may be the very file that was run, comments and all.
    try:
        return load_scenario(path) == Scenario.model_validate(tomllib.loads(text.decode()))
    except UserError:
        return False


def replace_file(path: Path, text: bytes) -> None:
    """Write the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(4)}.draft")
    try:
        with draft.open("xb") as file:
            file.write(text)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
