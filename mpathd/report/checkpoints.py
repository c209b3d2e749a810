"""Finished runs on disk, each a result of its own, until the experiment's result is written."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpathd.config.errors import RunError, UserError
from mpathd.report.files import replace_file
from mpathd.report.output import to_json
from mpathd.report.stored import parse

FOLDER = "finished"


class Checkpoints:
    def __init__(self, directory: Path) -> None:
        self.directory, self.folder = directory, directory / FOLDER

    def files(self) -> list[Path]:
        found = self.folder.iterdir() if self.folder.is_dir() else ()
        return [path for path in found if re.fullmatch(r"[0-9a-f]{24}\.json", path.name)]

    def get(self, key: str) -> dict[str, Any] | None:
        """A file that a crash has damaged only means that its run is made again."""
        with suppress(OSError, ValueError, RecursionError, UserError):
            result: dict[str, Any] = json.loads((self.folder / f"{key}.json").read_bytes())
            parse(result, key)
            return result
        return None

    def put(self, key: str, result: dict[str, Any]) -> None:
        try:
            replace_file(self.folder / f"{key}.json", to_json(result).encode())
        except OSError as error:
            raise RunError(f"cannot keep a run in {self.folder}: {error.strerror}") from None

    def clear(self) -> None:
        for path in self.files():
            path.unlink()
        with suppress(OSError):
            os.rmdir(self.folder)
