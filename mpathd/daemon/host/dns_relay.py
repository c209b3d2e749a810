"""An exit's DNS service: passes its clients' queries, unread, to the host's own name servers."""

import asyncio
import socket
from collections.abc import Coroutine, Sequence
from contextlib import closing, suppress
from typing import Any

from mpathd.config.network import IPAddress
from mpathd.daemon.host.netlink import FAMILIES
from mpathd.daemon.host.resolver import nameservers
from mpathd.daemon.host.sockets import bind_to_device
from mpathd.wire.constants import DNS_PORT

MOST_WAITING = 256  # queries and connections, each of which holds a socket or two

_PATIENCE = 2.0  # with each name server
_LONGEST_CONNECTION = 30.0
_LONGEST_MESSAGE = 65535
_DEFAULT = socket.AF_INET, "127.0.0.1", 53  # as in resolv.conf(5)


class DnsRelay:
    def __init__(self, interface: str) -> None:
        self.drops = 0
        self.failure: str | None = None
        self._interface = interface
        self._addresses: Sequence[IPAddress] = []
        self._listeners: list[socket.socket] = []
        self._tasks: set[asyncio.Task[None]] = set()

    def listen(self, addresses: Sequence[IPAddress]) -> None:
        """At just these addresses of the TUN."""
        if addresses == self._addresses and not self.failure:
            return
        self.close()
        self._addresses = addresses
        try:
            for address in addresses:
                self._open(address, socket.SOCK_DGRAM)
                self._open(address, socket.SOCK_STREAM)
        except OSError as error:
            self.failure = f"cannot serve DNS on port {DNS_PORT}: {error.strerror}"

    def close(self) -> None:
        self._addresses, self.failure = [], None
        while self._listeners:
            with self._listeners.pop() as listener:
                asyncio.get_running_loop().remove_reader(listener)
        for task in self._tasks:
            task.cancel()

    def _open(self, address: IPAddress, kind: socket.SocketKind) -> None:
        listener = socket.socket(FAMILIES[address.version], kind)
        self._listeners.append(listener)
        listener.setblocking(False)
        # Else the host's neighbours could ask too, if they route the overlay's addresses to it.
        with suppress(PermissionError):
            bind_to_device(listener, self._interface)
        stream = kind == socket.SOCK_STREAM
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, stream)
        listener.bind((str(address), DNS_PORT))
        if stream:
            listener.listen()
        take = self._take_connection if stream else self._take_query
        asyncio.get_running_loop().add_reader(listener, take, listener)

    def _take_query(self, listener: socket.socket) -> None:
        with suppress(OSError):
            query, client = listener.recvfrom(_LONGEST_MESSAGE)
            self._start(self._relay_query(listener, query, client))

    def _take_connection(self, listener: socket.socket) -> None:
        with suppress(OSError):
            client = listener.accept()[0]
            if task := self._start(self._relay_connection(client)):
                task.add_done_callback(lambda _: client.close())
            else:
                client.close()

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None] | None:
        if len(self._tasks) >= MOST_WAITING:
            self.drops += 1
            work.close()
            return None
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _relay_query(self, listener: socket.socket, query: bytes, client: Any) -> None:
        loop = asyncio.get_running_loop()
        for family, *server in nameservers() or [_DEFAULT]:
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as udp:
                udp.setblocking(False)
                udp.connect(tuple(server))
                udp.send(query)
                async with asyncio.timeout(_PATIENCE):
                    listener.sendto(await loop.sock_recv(udp, _LONGEST_MESSAGE), client)
                return
        self.drops += 1

    async def _relay_connection(self, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        client.setblocking(False)
        for family, *server in nameservers() or [_DEFAULT]:
            with suppress(OSError), closing(socket.socket(family)) as upstream:
                upstream.setblocking(False)
                await asyncio.wait_for(loop.sock_connect(upstream, tuple(server)), _PATIENCE)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LONGEST_CONNECTION):
                        await asyncio.gather(_copy(client, upstream), _copy(upstream, client))
                return
        self.drops += 1


async def _copy(source: socket.socket, target: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await loop.sock_recv(source, _LONGEST_MESSAGE):
            await loop.sock_sendall(target, data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)
