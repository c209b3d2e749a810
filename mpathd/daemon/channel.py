"""Python's end of the socket pair on which the engine passes control messages both ways."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import asyncio_dgram

_MAX_WAITING = 4096
_BATCH = 64
_LONGEST = 2048


class Channel:
    async def __aenter__(self) -> Self:
        own, self.engine_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        # asyncio takes a socket whose peer has no name for an unconnected one. The name that the
        # kernel picks opens no way in: a connected socket accepts its peer alone.
        self.engine_end.bind("")
        self.engine_end.setblocking(False)
        self._stream = await asyncio_dgram.from_socket(own)
        self._own = own
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue(_MAX_WAITING)
        self.drops = 0
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stream.close()
        self.engine_end.close()

    def send(self, tag: int, message: bytes) -> None:
        try:
            self._outbox.put_nowait(bytes([tag]) + message)
        except asyncio.QueueFull:
            self.drops += 1

    async def transmit(self) -> None:
        while True:
            await self._stream.send(await self._outbox.get())

    async def receive(self, handle: Callable[[int, bytes], None]) -> None:
        # The stream's queue has no bound. It gains one datagram per turn of the loop, and this
        # empties it in the next, so a flood backs up in the kernel's bounded buffer.
        while True:
            batch = [(await self._stream.recv())[0]]
            # On a busy host turns are few, and one message a turn would fall ever further behind.
            with suppress(BlockingIOError):
                while len(batch) < _BATCH:
                    batch.append(self._own.recv(_LONGEST))
            for data in filter(None, batch):
                handle(data[0], data[1:])
