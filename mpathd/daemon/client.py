"""A blocking client for the control socket: one JSON object per line, each way."""

import json
import socket
from pathlib import Path
from typing import Any, Self

from mpathd.config.errors import RunError, UserError

MAX_REPLY_BYTES = 64 << 20


class Client:
    """One connection to a daemon, good for many calls."""

    def __init__(self, path: Path | str, timeout: float = 10.0) -> None:
        self.path = path
        self._timeout = timeout
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._socket.settimeout(timeout)
        self._replies = self._socket.makefile("rb")
        try:
            self._socket.connect(str(path))
        except OSError as error:
            self.close()
            raise RunError(f"cannot reach a daemon at {path}: {self._explain(error)}") from None

    def call(self, command: str, **arguments: Any) -> dict[str, Any]:
        """Send one command and return its result, or raise the daemon's refusal."""
        try:
            self._socket.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            line = self._replies.readline(MAX_REPLY_BYTES)
        except OSError as error:
            # A late reply would otherwise be taken for the answer to the next call.
            self.close()
            raise RunError(f"lost the daemon at {self.path}: {self._explain(error)}") from None
        try:
            reply = json.loads(line)
        except (ValueError, RecursionError):
            reply = None
        match reply:
            case {"ok": True, "result": dict(result)}:
                return result
            case {"ok": False, "error": str(message)}:
                raise (UserError if reply.get("exit_code") == 2 else RunError)(message)
        self.close()
        if not line:
            raise RunError(f"the daemon at {self.path} closed the connection")
        raise RunError(f"the reply from {self.path} is not that of an mpathd daemon")

    def close(self) -> None:
        """End the connection."""
        self._replies.close()
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _explain(self, error: OSError) -> str:
        match error:
            case FileNotFoundError():
                return "there is no such socket; is the daemon running?"
            case ConnectionRefusedError():
                return "nothing listens there; the daemon has stopped, or this is not its socket"
            case PermissionError():
                return "permission denied; run as the daemon's user, for example with sudo"
            case TimeoutError():
                return f"no answer in {self._timeout:g} s"
        return error.strerror or str(error)
