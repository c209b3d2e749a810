import asyncio
import os
import socket
from contextlib import closing, suppress

import pytest

from mpathd.daemon.host.notify import Notifier, engine_answer
from mpathd.engine.wrapper import Engine


class Manager:
    def __init__(self, listener, address):
        self._listener, self.environment = listener, {"NOTIFY_SOCKET": address}

    def heard(self):
        messages = []
        with suppress(BlockingIOError):
            while True:
                messages.append(self._listener.recv(4096, socket.MSG_DONTWAIT).decode())
        return messages

    async def hears(self, message):
        async with asyncio.timeout(10):
            while message not in self.heard():
                await asyncio.sleep(0.002)


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("notify") / "socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(path if request.param == "path" else "\0" + path)
        yield Manager(listener, path if request.param == "path" else "@" + path)


def test_a_life_with_a_refused_reload(manager):
    notifier = Notifier(manager.environment)
    notifier.ready()
    with pytest.raises(ValueError), notifier.reloading():
        raise ValueError
    notifier.stopping()
    ready, reloading, *rest = manager.heard()
    assert [ready, *rest] == ["READY=1", "READY=1", "STOPPING=1"]
    assert reloading.removeprefix("RELOADING=1\nMONOTONIC_USEC=").isdigit()


def test_a_status_is_one_assignment_and_is_sent_once(manager):
    notifier = Notifier(manager.environment)
    notifier.status("a\nMAINPID=1")
    notifier.status("a\nMAINPID=1")
    assert manager.heard() == [r"STATUS=a\nMAINPID=1"]


def test_a_missing_manager_draws_one_warning(tmp_path, caplog):
    Notifier({}).ready()
    assert not caplog.records
    notifier = Notifier({"NOTIFY_SOCKET": str(tmp_path / "gone")})
    notifier.ready()
    notifier.stopping()
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("variables", "timeout"),
    [
        ({"WATCHDOG_USEC": "2500000"}, 2.5),
        ({"WATCHDOG_USEC": "2500000", "WATCHDOG_PID": str(os.getpid())}, 2.5),
        ({"WATCHDOG_USEC": "2500000", "WATCHDOG_PID": str(os.getpid() + 1)}, None),
        ({"WATCHDOG_USEC": "soon"}, None),
        ({"WATCHDOG_USEC": "0"}, None),
        ({}, None),
    ],
)
def test_the_watchdog_timeout(variables, timeout):
    assert Notifier({"NOTIFY_SOCKET": "@unused", **variables}).watchdog == timeout


def test_the_watchdog_goes_unfed_while_the_packet_thread_does_not_run(manager):
    """No link and no message is needed to tell."""
    notifier = Notifier({**manager.environment, "WATCHDOG_USEC": "80000"})

    async def scene(engine, tun, control):
        task = asyncio.create_task(
            notifier.keep_alive(lambda: engine_answer(engine), lambda: "well")
        )
        await manager.hears("STATUS=the packet thread does not answer")
        await asyncio.sleep(0.1)
        assert manager.heard() == []
        engine.start(tun.fileno(), control.fileno(), tso=False, uso=False)
        for _ in range(3):
            await manager.hears("WATCHDOG=1")
        task.cancel()

    tun, control = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with tun, control, closing(Engine("a")) as engine:
        asyncio.run(scene(engine, tun, control))
