"""The soak's light traffic: `serve ADDRESS` echoes, and `send ADDRESS SECONDS` prints counts."""

import asyncio
import json
import os
import socket
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

PORT = 5300
PAUSE = 0.05
TIMEOUT = 5.0


async def serve(address: str) -> None:
    async def echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()
        except OSError:
            pass  # the sender counts it
        finally:
            writer.close()

    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setblocking(False)
        udp.bind((address, PORT))
        async with await asyncio.start_server(echo, address, PORT):
            print("ready", flush=True)
            while True:
                with suppress(OSError):  # no route back for the moment; the sender counts it
                    await loop.sock_sendto(udp, *await loop.sock_recvfrom(udp, 2048))


async def exchange(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, size: int) -> None:
    data = os.urandom(size)
    writer.write(data)
    if await reader.readexactly(size) != data:
        sys.exit("a TCP stream's data changed on its way")


async def send(address: str, seconds: float) -> None:
    loop, end = asyncio.get_running_loop(), time.monotonic() + seconds
    tried, answered = Counter[str](), Counter[str]()
    lasting = await asyncio.open_connection(address, PORT)

    async def block() -> None:
        await exchange(*lasting, 32_000)

    async def connection() -> None:
        reader, writer = await asyncio.open_connection(address, PORT)
        try:
            await exchange(reader, writer, 2000)
        finally:
            writer.close()

    async def datagram() -> None:
        # A new port each time is a new connection to the daemons.
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            await loop.sock_sendto(udp, bytes(1000), (address, PORT))
            await loop.sock_recv(udp, 2048)

    async def repeat(kind: str, action: Callable[[], Awaitable[None]], limit: float) -> None:
        while time.monotonic() < end:
            tried[kind] += 1
            try:
                await asyncio.wait_for(action(), limit)
                answered[kind] += 1
            except (OSError, EOFError) as error:
                if action is block:
                    sys.exit(f"the lasting TCP connection broke: {error!r}")
            await asyncio.sleep(PAUSE)

    await asyncio.gather(
        repeat("blocks on one TCP connection", block, 4 * TIMEOUT),
        repeat("short TCP connections", connection, TIMEOUT),
        repeat("UDP datagrams", datagram, 0.5),
    )
    print(json.dumps({kind: [answered[kind], count] for kind, count in tried.items()}))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", address]:
            asyncio.run(serve(address))
        case ["send", address, seconds]:
            asyncio.run(send(address, float(seconds)))
        case _:
            sys.exit(__doc__)
