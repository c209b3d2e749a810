"""The control socket: one JSON object per line, each way."""

import asyncio
import errno
import fcntl
import json
import math
import os
import socket
import stat
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from mpathd.config.errors import RunError, UserError, shown, suggest
from mpathd.daemon.faults import Faults

Json = dict[str, Any]

MAX_REQUEST_BYTES = 1 << 20
MAX_CONNECTIONS = 64
_LINGER = 1.0


class ControlServer:
    """Serves `handlers`, by command name, to the daemon's own user."""

    def __init__(
        self,
        path: Path,
        handlers: Mapping[str, Callable[[Json], Awaitable[Json]]],
        faults: Faults | None = None,
    ) -> None:
        self._faults = faults or Faults()
        self.path = path
        self._handlers = handlers
        self._made: list[Path] = []
        self._file: os.stat_result | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def __aenter__(self) -> Self:
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self._listen(listener)
            self._server = await asyncio.start_unix_server(
                self._accept, sock=listener, limit=MAX_REQUEST_BYTES
            )
        except BaseException as error:
            self._remove()
            listener.close()
            if isinstance(error, OSError):
                raise RunError(
                    f"cannot make the control socket {self.path}: {error.strerror or error}; "
                    "set `socket` to a path that this user can write"
                ) from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._remove()
        self._server.close()
        for task, writer in self._clients.items():
            writer.transport.abort()
            task.cancel()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _listen(self, listener: socket.socket) -> None:
        for folder in reversed(self.path.parents):
            if not folder.exists():
                with suppress(FileExistsError):
                    folder.mkdir(0o755)
                    self._made.append(folder)
        # Linux gives the file the socket's own mode, so it is never open to others.
        os.fchmod(listener.fileno(), 0o600)
        with _taking_turns(self.path.parent):
            self._remove_stale()
            listener.bind(str(self.path))
            self._file = self.path.lstat()
            listener.listen()

    def _remove_stale(self) -> None:
        try:
            mode = self.path.lstat().st_mode
        except FileNotFoundError:
            return
        if not stat.S_ISSOCK(mode):
            raise RunError(f"{self.path} exists and is not a socket; set another `socket`")
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as probe:
            probe.setblocking(False)
            code = probe.connect_ex(str(self.path))
        if code in (0, errno.EAGAIN, errno.EPROTOTYPE):
            raise RunError(
                f"a daemon is already running at {self.path}; stop it, or set another `socket`"
            )
        if code not in (errno.ECONNREFUSED, errno.ENOENT):
            raise OSError(code, os.strerror(code))
        self.path.unlink(missing_ok=True)

    def _remove(self) -> None:
        with suppress(OSError):
            if self._file is not None and os.path.samestat(self._file, self.path.lstat()):
                self.path.unlink()
        while self._made:
            with suppress(OSError):  # Another daemon may have moved in.
                self._made.pop().rmdir()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= 2 * MAX_CONNECTIONS:
            writer.transport.abort()
            return
        task = asyncio.create_task(
            self._converse(reader, writer, welcome=len(self._clients) < MAX_CONNECTIONS)
        )
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, welcome: bool
    ) -> None:
        try:
            if not welcome:
                raise RunError(f"the daemon already has {MAX_CONNECTIONS} control connections")
            while line := await _read_request(reader):
                writer.write(await self._answer(line))
                await writer.drain()
                # A client that pipelines requests must not hold up the controllers.
                await asyncio.sleep(0)
        except UserError as error:
            writer.write(_refusal(error))
            # Closing on a client that is still sending would lose it the message.
            with suppress(OSError):
                async with asyncio.timeout(_LINGER):
                    while await reader.read(1 << 16):
                        pass
        except OSError:
            pass  # The client left.
        finally:
            writer.close()

    async def _answer(self, line: bytes) -> bytes:
        try:
            request = _parse(line)
            command = request["command"]
            if command not in self._handlers:
                raise UserError(
                    f"unknown command {shown(command)}{suggest(command, self._handlers)}"
                )
            return _encode({"ok": True, "result": await self._handlers[command](request)})
        except UserError as error:
            return _refusal(error)
        except Exception as error:
            self._faults.record("request", "control socket")
            return _refusal(RunError(f"internal error: {error!r}; see the daemon's log"))


@contextmanager
def _taking_turns(folder: Path) -> Iterator[None]:
    """Keep two daemons that start together from each finding the other's socket stale."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        # Any program may lock a shared folder, and some file systems have no locks: go on then.
        for _ in range(50):
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.01)
        yield
    finally:
        os.close(descriptor)


async def _read_request(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readline()
    except ValueError:
        raise UserError(f"the request is longer than {MAX_REQUEST_BYTES} bytes") from None


def _parse(line: bytes) -> Json:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        raise UserError("the request is not valid JSON") from None
    if not isinstance(request, dict) or not isinstance(request.get("command"), str):
        raise UserError('a request is an object with a command, such as {"command": "status"}')
    return request


def _refusal(error: UserError) -> bytes:
    return _encode({"ok": False, "error": str(error), "exit_code": error.exit_code})


def _encode(reply: Json) -> bytes:
    try:
        text = json.dumps(reply, allow_nan=False)
    except ValueError:
        text = json.dumps(_finite(reply), allow_nan=False)
    return text.encode() + b"\n"


def _finite(value: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    match value:
        case float() if not math.isfinite(value):
            return None
        case dict():
            return {key: _finite(item) for key, item in value.items()}
        case list() | tuple():
            return [_finite(item) for item in value]
    return value
