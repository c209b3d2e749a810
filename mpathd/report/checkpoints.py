"""Finished runs on disk, each a result of its own, until the experiment's result is written."""

import json
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError
from mpathd.report.files import replace_file
from mpathd.report.output import to_json
from mpathd.report.stored import RESULT_FILE, parse

FOLDER = "finished"


class Checkpoints:
    def __init__(self, directory: Path, warn: Callable[[str], None] = warnings.warn) -> None:
        self.directory, self.folder = directory, directory / FOLDER
        self.unsaved: dict[str, dict[str, Any]] = {}  # the runs that the disk has not taken yet
        self._warn = warn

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
        """A full disk stops nothing: the runs go on, and there may be room by the next."""
        self.unsaved[key] = result
        try:
            problem = self.save()
        except KeyboardInterrupt:
            self.save()
            raise
        if problem and len(self.unsaved) == 1:
            self._warn(f"cannot keep finished runs in {self.folder}: {problem}")

    def save(self) -> str | None:
        """Write the runs that are `unsaved`. Returns what prevented that."""
        for key, result in list(self.unsaved.items()):
            try:
                replace_file(self.folder / f"{key}.json", to_json(result).encode())
            except OSError as error:
                return error.strerror
            del self.unsaved[key]
        return None

    def kept(self) -> dict[str, dict[str, Any]]:
        """Every finished run, on disk or not."""
        saved = {path.stem: result for path in self.files() if (result := self.get(path.stem))}
        return saved | self.unsaved

    def made_result(self) -> bool:
        """Whether the directory has a result of only these runs, whose report was cut short."""
        with suppress(OSError, ValueError, RecursionError, UserError):
            result = json.loads((self.directory / RESULT_FILE).read_bytes())
            parse(result, RESULT_FILE)
            kept = [each["runs"][0] | {"variant": None} for each in self.kept().values()]
            return bool(kept) and all(run | {"variant": None} in kept for run in result["runs"])
        return False

    def clear(self) -> None:
        self.unsaved.clear()
        for path in self.files():
            path.unlink()
        with suppress(OSError):
            os.rmdir(self.folder)
