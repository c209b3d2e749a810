"""`mpathd unblock`: the part of a stop that a daemon which was killed could not do."""

from pathlib import Path
from typing import Annotated

import typer

from mpathd.cli.plain import say
from mpathd.config.errors import RunError


def unblock(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", metavar="NODE.toml", help="This node alone, which forgets lost nodes."
        ),
    ] = None,
) -> None:
    """Give the host its own routing back, after a daemon has ended without a stop."""
    import asyncio

    asyncio.run(_unblock(config))


async def _unblock(file: Path | None) -> None:
    from mpathd.config.node import load_node
    from mpathd.daemon.host import leftovers
    from mpathd.daemon.state import State

    found = await leftovers.find()
    config = load_node(file) if file else None
    state = State(config) if config else None
    ports = {config.port, state.memory.port or config.port} if config and state else set(found)
    running = set(filter(leftovers.runs, ports))
    for port in sorted(found.keys() & ports - running):
        try:
            await leftovers.lift(port)
        except OSError as error:
            raise RunError(
                f"cannot change the routing: {error.strerror}; run this as root"
            ) from None
        say(f"Removed what the daemon on UDP port {port} left behind.")
    if running:
        raise RunError(f"a daemon runs on UDP port {min(running)}; stopping it lifts its blocks")
    if state:
        state.memory.forget_routes()
        await state.save()
    if not found.keys() & ports:
        say("Nothing is blocked.")
