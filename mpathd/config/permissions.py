"""Warnings about files that give the mesh or the daemon away to every local user."""

import shlex
import stat
from collections.abc import Iterable
from pathlib import Path


def exposures(key_file: Path, trusted: Iterable[Path]) -> list[str]:
    """`trusted` are the files that decide what code runs. A group's access is taken as meant."""
    found = []
    if _allows(key_file, stat.S_IROTH):
        found.append(
            f"every local user can read the key file, and so join the mesh; {_fix(key_file)}"
        )
    elif _allows(key_file, stat.S_IWOTH):
        found.append(f"every local user can replace the mesh key; {_fix(key_file)}")
    for path in trusted:
        if _allows(path, stat.S_IWOTH):
            found.append(
                f"every local user can change {path.name}, and so run code as the daemon; "
                + _fix(path, "o-w")
            )
    return found


def _allows(path: Path, bit: int) -> bool:
    try:
        return bool(path.stat().st_mode & bit)
    except OSError:
        return False  # Whoever reads the file reports that.


def _fix(path: Path, mode: str = "o-rw") -> str:
    return f"run `chmod {mode} {shlex.quote(str(path.absolute()))}`"
