"""Puts an export's files into a directory: all of them, or none."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from mpathd.config.errors import RunError, UserError
from mpathd.config.keys import generate_key, load_keys
from mpathd.experiment.nodefiles import KEY_FILE


class SameAs(NamedTuple):
    """A second name for the key, or for an earlier file of the export."""

    path: str


Files = Mapping[str, str | SameAs]


def write_export(directory: Path, files: Files, force: bool) -> bool:
    """Write the files and a key, and return whether the key is new.

    An earlier key stays, since a new one would cut off every node that is already running.
    """
    try:
        for name in (*files, KEY_FILE):
            _check(directory / name, force)
        new_key = not os.path.lexists(directory / KEY_FILE)
        if new_key:
            files = {KEY_FILE: generate_key() + "\n", **files}
        else:
            load_keys(directory / KEY_FILE)
        _write(directory, files)
    except OSError as error:
        raise RunError(f"cannot write into {directory}: {error.strerror}") from None
    return new_key


def _check(target: Path, force: bool) -> None:
    if target.is_dir():
        raise UserError(f"{target} is a directory; move it, or choose another --out")
    if os.path.lexists(target) and not force:
        raise UserError(f"{target} exists; give --force to replace the export")
    parent = next(path for path in target.absolute().parents if os.path.lexists(path))
    if not parent.is_dir():
        raise UserError(f"{parent} is not a directory")


def _write(directory: Path, files: Files) -> None:
    with ExitStack() as undo:
        _make_folder(directory, undo)
        stage = Path(tempfile.mkdtemp(prefix=".export-", dir=directory))
        undo.callback(shutil.rmtree, stage)
        drafts = {name: stage / str(number) for number, name in enumerate(files)}
        for name, content in files.items():
            if isinstance(content, SameAs):
                _link(drafts.get(content.path, directory / content.path), drafts[name])
            else:
                drafts[name].touch(mode=0o600 if name == KEY_FILE else 0o666)
                drafts[name].write_text(content, encoding="utf-8")
        for number, name in enumerate(files):
            target = directory / name
            _make_folder(target.parent, undo)
            if os.path.lexists(target):
                undo.callback(target.rename(stage / f"{number}.old").rename, target)
            undo.callback(drafts[name].rename(target).unlink)
        undo.pop_all()
    shutil.rmtree(stage)


def _link(source: Path, draft: Path) -> None:
    """A hard link, so that an edit in place shows under both names; failing that, a copy."""
    try:
        draft.hardlink_to(source.resolve())
    except OSError:
        shutil.copy(source, draft)


def _make_folder(folder: Path, undo: ExitStack) -> None:
    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir()
            undo.callback(path.rmdir)
