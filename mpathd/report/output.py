"""Writes a result and its report into a directory."""

import json
import os
import secrets
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpathd.config.errors import RunError, UserError, shown
from mpathd.report import files
from mpathd.report.stored import RESULT_FILE, Stored, parse


def to_json(result: dict[str, Any]) -> str:
    return json.dumps(result, allow_nan=False, separators=(",", ":")) + "\n"


def check_output(directory: Path, force: bool) -> None:
    """Refuse before a run what would fail after it. Nothing is created."""
    target = directory / RESULT_FILE
    try:
        for path in target, directory / files.SCENARIO, *files.drawn(directory):
            files.refuse(path, force)
        existing = next(p for p in (directory, *directory.parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise UserError(f"cannot write {target}: {error.strerror}") from None


def write_result(directory: Path, result: dict[str, Any], force: bool) -> Path:
    """Write the result and then its report, and return the result's path."""
    target = _write_json(directory, result, force)
    try:
        if force:
            # If drawing fails, the earlier report must not pass for this result's.
            for path in files.drawn(directory):
                path.unlink()
        write_report(directory, [Stored(directory.name, parse(result, str(target)))], force)
    except (UserError, OSError) as error:
        raise RunError(f"the result is in {target}, but it has no report: {error}") from None
    return target


def write_report(directory: Path, results: Sequence[Stored], force: bool) -> Path:
    """Draw one report of all the results, and return its page."""
    try:
        from mpathd.report.render import render  # Matplotlib takes a while to load

        rendered = render(results)
    except Exception as error:
        raise RunError(f"drawing failed: {shown(error)}") from error
    return files.write(directory, rendered, force)


def _write_json(directory: Path, result: dict[str, Any], force: bool) -> Path:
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
