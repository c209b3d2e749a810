import asyncio

from mpathd.daemon.channel import Channel


def test_a_backlog_is_read_in_one_turn_of_the_loop():
    async def main():
        heard = []
        async with Channel() as channel:
            for n in range(10):
                channel.engine_end.send(bytes([n]) + b"x")
            reader = asyncio.create_task(channel.receive(lambda *item: heard.append(item)))
            while not heard:
                await asyncio.sleep(0)
            reader.cancel()
        return heard

    assert asyncio.run(main()) == [(n, b"x") for n in range(10)]
