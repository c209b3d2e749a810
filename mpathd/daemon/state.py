"""What a daemon remembers across a restart, in a file that is made when first needed."""

import asyncio
import os
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from mpathd.config.network import IPAddress, IPNetwork
from mpathd.config.node import NodeConfig, folder_name


class Announcement(NamedTuple):
    addresses: tuple[IPNetwork, ...]  # the node's own, as host prefixes
    prefixes: tuple[IPNetwork, ...]

    @property
    def networks(self) -> list[IPNetwork]:
        return list(dict.fromkeys([*self.addresses, *self.prefixes]))


class Memory(BaseModel):
    port: int | None = None  # by which the kernel knows the routes to `nodes`
    nodes: dict[str, Announcement] = {}  # the last of each, until a stop
    neighbours: dict[IPAddress, str] = {}  # the underlay addresses within their prefixes
    hosts: dict[str, list[IPAddress]] = {}  # where the names in `remote` last led

    def forget_routes(self) -> None:
        self.port, self.nodes, self.neighbours = None, {}, {}


class State:
    def __init__(self, config: NodeConfig) -> None:
        self.path = config.state_dir / f"{folder_name(config.name)}.json"
        self.warning: str | None = None
        self.memory = Memory()
        try:
            self.memory = Memory.model_validate_json(self.path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValidationError) as error:
            why = error.strerror if isinstance(error, OSError) else "it is damaged"
            self.warning = f"state_dir: cannot read {self.path}: {why}; it is made anew"
        self._saved = self.memory.model_dump_json()
        self._writer: asyncio.Task[None] | None = None

    def save_soon(self) -> None:
        """If anything has changed. A slow disk holds nothing up, and a failure is `warning`."""
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def save(self) -> None:
        self.save_soon()
        assert self._writer
        await self._writer

    async def _write(self) -> None:
        while (text := self.memory.model_dump_json()) != self._saved:
            try:
                await asyncio.to_thread(_replace, self.path, text)
            except OSError as error:
                self.warning = (
                    f"state_dir: cannot write {self.path}: {error.strerror}, so prefixes and "
                    "addresses are not remembered across a reboot; choose a writable `state_dir`"
                )
                return
            self._saved, self.warning = text, None


def _replace(path: Path, text: str) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)  # it may be another user's
    with draft.open("x") as file:
        # `unblock` runs as root, and the daemon's own user must still read the file.
        os.fchmod(file.fileno(), 0o644)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
