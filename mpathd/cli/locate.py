"""Choosing the daemon that a command talks to."""

import os
from pathlib import Path

from mpathd.config.errors import RunError, UserError
from mpathd.daemon.client import Client

RUN_DIRECTORY = Path("/run/mpathd")


def connect(socket: Path | None, config: Path | None) -> Client:
    """Use --socket, else the node file's socket, else MPATHD_SOCKET, else the only live one."""
    try:
        return _connect(socket, config)
    except RunError as error:
        import asyncio

        from mpathd.daemon.host import leftovers

        raise RunError("\n".join([str(error), *asyncio.run(leftovers.explain())])) from None


def _connect(socket: Path | None, config: Path | None) -> Client:
    if socket is not None:
        return Client(socket)
    if config is not None:
        from mpathd.config.node import load_node

        return Client(load_node(config).socket)
    return Client(os.environ.get("MPATHD_SOCKET") or _only_socket())


def _only_socket() -> Path:
    advice = "choose one with --socket PATH, -c NODE.toml or MPATHD_SOCKET"
    try:
        folders = sorted(path for path in RUN_DIRECTORY.iterdir() if path.is_dir())
    except (FileNotFoundError, NotADirectoryError):
        folders = []
    except OSError as error:
        raise RunError(f"cannot search {RUN_DIRECTORY}: {error.strerror}; {advice}") from None
    live, failures = [], []
    for path in (folder / "control.sock" for folder in folders):
        try:
            Client(path, timeout=1).close()
        except RunError as error:
            failures.append(f"\n  {error}")
        else:
            live.append(path)
    if len(live) > 1:
        found = "".join(f"\n  {path}" for path in live)
        raise UserError(f"several daemons are running; {advice}:{found}")
    if not live:
        raise RunError(
            f"no daemon answers at {RUN_DIRECTORY}/*/control.sock; start one, or {advice}"
            + "".join(failures)
        )
    return live[0]
