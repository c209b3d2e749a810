"""The daemon's life: acquire what it needs, serve until a signal, and give everything back."""

import asyncio
import faulthandler
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError
from mpathd.daemon import logs
from mpathd.daemon.api import views
from mpathd.daemon.api.control import ControlServer
from mpathd.daemon.api.metrics import MetricsServer
from mpathd.daemon.channel import Channel
from mpathd.daemon.faults import Faults
from mpathd.daemon.host import memory
from mpathd.daemon.host.exit import ExitRoutes
from mpathd.daemon.host.kernel import Kernel
from mpathd.daemon.host.notify import Notifier, engine_answer
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.host.tun import open_tun, require_privileges
from mpathd.daemon.node import Node
from mpathd.daemon.settings import Settings, load_settings
from mpathd.engine.wrapper import Engine

log = logging.getLogger(__name__)

Json = dict[str, Any]


def run(path: Path, controller: str | None = None) -> int:
    """Run until SIGINT or SIGTERM; or until SIGUSR2, after which traffic stays blocked.

    A bad file or a failure raises UserError. Under the journal it is logged instead, so that it
    has an error's priority, and its exit status is returned.
    """
    memory.forbid_dumps()
    logs.configure()
    notifier = Notifier()
    if notifier.watchdog:
        faulthandler.enable()  # the watchdog's SIGABRT then shows where Python was
    try:
        settings = load_settings(path, controller)
        require_privileges()
        asyncio.run(_serve(settings, notifier))
    except UserError as error:
        notifier.status(str(error))
        if not logs.is_journal(sys.stderr):
            raise
        log.error("%s", error)
        return error.exit_code
    finally:
        logs.drain()
    return 0


async def _serve(settings: Settings, notifier: Notifier) -> None:
    loop = asyncio.get_running_loop()
    stop, restart, hangup = asyncio.Event(), asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGUSR2, restart.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGHUP, hangup.set)
    faults = Faults()
    loop.set_exception_handler(partial(_on_stray_exception, faults))

    async with AsyncExitStack() as stack:
        node = await _start(settings, stack, notifier, faults)
        memory.settle()
        jobs = node.jobs() | {"reload": partial(_reload_on, hangup, node, notifier)}
        if notifier.enabled:
            answer = partial(engine_answer, node.engine)
            jobs["watchdog"] = partial(notifier.keep_alive, answer, partial(_describe, node))
        tasks = [asyncio.create_task(faults.supervise(*job)) for job in jobs.items()]
        tasks += map(asyncio.create_task, [node.until_lost(), _until(stop), _until(restart)])
        notifier.status(_describe(node))
        notifier.ready()
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        for task in done:
            task.result()
        notifier.stopping()
        notifier.status("stopped")
        if restart.is_set():
            log.info("stopping for a restart; traffic for the overlay is blocked meanwhile")
            await node.state.save()
        else:
            log.info("stopping")
            await node.fib.stop()


async def _until(event: asyncio.Event) -> None:
    await event.wait()


def _on_stray_exception(faults: Faults, loop: asyncio.AbstractEventLoop, context: Json) -> None:
    """What a callback raised. An OSError is about the host, as when descriptors run out."""
    error = context.get("exception")
    if error is None or isinstance(error, OSError):
        loop.default_exception_handler(context)
    else:
        faults.record("job", context["message"], error)


async def _start(
    settings: Settings, stack: AsyncExitStack, notifier: Notifier, faults: Faults
) -> Node:
    """What another daemon may hold is claimed first, so that a second start changes nothing."""
    config = settings.config
    ready: asyncio.Future[Node] = asyncio.get_running_loop().create_future()
    port = stack.enter_context(closing(UdpPort(config.port)))
    handlers = _handlers(ready, notifier)
    await stack.enter_async_context(ControlServer(config.socket, handlers, faults))
    stack.callback(ready.cancel)

    tun = stack.enter_context(closing(open_tun(config.interface, config.offloads)))
    channel = await stack.enter_async_context(Channel())
    engine = stack.enter_context(closing(Engine(config.name)))
    kernel = Kernel(tun.name, faults, config.port)
    exits = ExitRoutes(tun.name, config.port)
    node = Node(settings, engine, channel, Resources(port, tun, kernel, exits), faults)

    explicit = "metrics" in config.model_fields_set
    metrics = MetricsServer(config.metrics, explicit, partial(views.snapshot, node), faults)
    await stack.enter_async_context(metrics)
    if metrics.warning:
        node.start_warnings.append(metrics.warning)
    await stack.enter_async_context(kernel)
    await stack.enter_async_context(exits)
    stack.callback(node.fib.relay.close)
    stack.callback(node.links.close)
    await node.start()
    ready.set_result(node)
    log.info("node %r runs %s on %s", config.name, config.controller, tun.name)
    return node


def _describe(node: Node) -> str:
    config = node.settings.config
    others = len(node.mesh.nodes().keys() - {config.name})
    return f"{config.controller} on {node.tun.name}; other nodes known: {others}"


def _handlers(
    ready: Awaitable[Node], notifier: Notifier
) -> dict[str, Callable[[Json], Awaitable[Json]]]:
    async def query(view: Callable[[Node], Json], request: Json) -> Json:
        return view(await asyncio.shield(ready))

    async def set_(request: Json) -> Json:
        node = await asyncio.shield(ready)
        return {"changed": await node.edit(request.get("settings"))}

    async def reload(request: Json) -> Json:
        node = await asyncio.shield(ready)
        return {"changed": await _reload(node, notifier)}

    queries = {name: partial(query, view) for name, view in views.QUERIES.items()}
    return {**queries, "set": set_, "reload": reload}


async def _reload(node: Node, notifier: Notifier) -> list[str]:
    with notifier.reloading():
        try:
            return await node.reload()
        except UserError as error:
            log.error("reload refused, and the old settings stay: %s", error)
            raise


async def _reload_on(hangup: asyncio.Event, node: Node, notifier: Notifier) -> None:
    while True:
        await hangup.wait()
        hangup.clear()
        with suppress(UserError):
            await _reload(node, notifier)
