import asyncio
import json
import socket
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from mpathd.config.errors import RunError, UserError
from mpathd.daemon.api.control import MAX_CONNECTIONS, MAX_REQUEST_BYTES, ControlServer
from mpathd.daemon.client import Client


async def echo(request):
    return request


async def fail(request):
    raise {"user": UserError, "run": RunError, "bug": KeyError}[request["kind"]]("no good")


@pytest.fixture
def path():
    # pytest's own folders can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "control.sock")


def serve(path, visitor=lambda: None):
    async def main():
        async with ControlServer(path, {"echo": echo, "fail": fail}):
            return await asyncio.to_thread(visitor)

    return asyncio.run(main())


def test_results_and_refusals_share_a_connection(path):
    def visitor():
        with Client(path) as client:
            for kind, code in ("user", 2), ("run", 1), ("bug", 1):
                with pytest.raises(UserError, match="no good") as caught:
                    client.call("fail", kind=kind)
                assert caught.value.exit_code == code
            with pytest.raises(UserError, match="did you mean 'echo'"):
                client.call("ecko")
            return client.call("echo", values=[float("nan"), {"a": float("inf")}, 1.5])

    assert serve(path, visitor)["values"] == [None, {"a": None}, 1.5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b"\xff{", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        (b"[]", "an object"),
        (b'{"command": []}', "an object"),
        (b"x" * 3 * MAX_REQUEST_BYTES, "longer than"),
    ],
    ids=["bytes", "deep", "array", "command", "long"],
)
def test_a_bad_request_is_refused(path, line, message):
    def visitor():
        with socket.socket(socket.AF_UNIX) as raw:
            raw.connect(str(path))
            raw.sendall(line + b"\n")
            return json.loads(raw.recv(4096))

    reply = serve(path, visitor)
    assert (reply["ok"], reply["exit_code"]) == (False, 2)
    assert message in reply["error"]


def test_one_connection_too_many_is_told_so(path):
    def visitor():
        with ExitStack() as stack:
            for _ in range(MAX_CONNECTIONS):
                stack.enter_context(Client(path)).call("echo")
            with Client(path) as client, pytest.raises(RunError, match="control connections"):
                client.call("echo")

    serve(path, visitor)


def test_the_socket_is_private_and_only_what_was_made_is_removed(path):
    deep = path.parent / "run" / "a" / "control.sock"
    assert stat.S_IMODE(serve(deep, deep.stat).st_mode) == 0o600
    assert list(path.parent.iterdir()) == []


def test_a_stale_socket_is_replaced_and_a_live_one_is_not(path):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))

    def visitor():
        with pytest.raises(RunError, match="already running"):
            serve(path)
        with Client(path) as client:
            return client.call("echo")

    assert serve(path, visitor) == {"command": "echo"}


def test_a_file_in_the_way_is_kept(path):
    path.write_text("precious")
    with pytest.raises(RunError, match="not a socket"):
        serve(path)
    with pytest.raises(RunError, match="cannot make the control socket"):
        serve(path / "below")
    assert path.read_text() == "precious"


def test_an_idle_client_does_not_delay_the_exit(path):
    def visitor():
        client = Client(path)
        client.call("echo")
        return client

    with serve(path, visitor) as client, pytest.raises(RunError):
        client.call("echo")
