"""Writes a result into a directory."""

import json
import os
import secrets
import tempfile
from pathlib import Path
from typing import Any

from mpathd.config.errors import RunError, UserError

RESULT_FILE = "result.json"


def to_json(result: dict[str, Any]) -> str:
    return json.dumps(result, allow_nan=False, separators=(",", ":")) + "\n"


def check_output(directory: Path, force: bool) -> None:
    """Refuse before a run what would fail after it. Nothing is created."""
    target = directory / RESULT_FILE
    try:
        if target.is_dir():
            raise UserError(f"{target} is a directory")
        if os.path.lexists(target) and not force:
            raise UserError(f"{target} exists; choose another --out, or replace it with --force")
        existing = next(p for p in (directory, *directory.parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise UserError(f"cannot write {target}: {error.strerror}") from None


def write_result(directory: Path, result: dict[str, Any], force: bool) -> Path:
    """Write the whole file or none of it."""
    target = directory / RESULT_FILE
    draft = directory / f"result-{secrets.token_hex(4)}.json"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        file = draft.open("x", encoding="utf-8")
        try:
            with file:
                file.write(to_json(result))
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            draft.unlink()
            raise
        if os.path.lexists(target) and not force:
            raise RunError(f"{target} appeared during the run, so this result is in {draft}")
        draft.replace(target)
    except OSError as error:
        raise RunError(f"cannot write {target}: {error.strerror}") from None
    return target
