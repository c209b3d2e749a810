"""Which checks apply: to a bare host, to a node that is stopped, or to one that runs."""

from collections.abc import Iterator
from contextlib import closing, suppress
from ipaddress import ip_network
from pathlib import Path

from mpathd.config.errors import RunError, UserError, shown
from mpathd.config.node import NodeConfig, load_node
from mpathd.daemon.client import Client
from mpathd.daemon.host import firewall
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.settings import Settings, load_settings
from mpathd.doctor.findings import Finding, advised
from mpathd.doctor.handshake import check_peers
from mpathd.doctor.host import check_host, check_lab
from mpathd.doctor.overlay import blocks, encryption, exit_client, exit_firewall
from mpathd.doctor.running import check_daemon


def examine(file: Path | None, socket: Path | None) -> list[Finding]:
    if file is None and socket is None:
        return [*blocks(), *_bare_host()]
    found: list[Finding] = []
    config, keys = None, None
    if file is not None:
        try:
            config = load_node(file)
            settings = load_settings(file)
        except UserError as error:
            fix = "correct it, until `mpathd check` accepts the file"
            found.append(Finding("file", "fault", str(error), fix))
        else:
            keys = settings.keys
            found += _files(settings)
    absence = None
    if path := socket or (config and config.socket):
        try:
            # The daemon warns of the same permissions.
            known = {item.message for item in found}
            return found + [item for item in _ask(path, config) if item.message not in known]
        except RunError as error:
            absence = str(error)
    if socket is not None and absence:
        found.append(Finding("daemon", "fault", absence, "start it, or correct the path"))
    found += blocks()
    found += check_host(config)
    if config:
        found += _exit(config)
    if config and keys:
        found += encryption({name: config.encrypts(x) for name, x in config.named_links().items()})
        found += _stopped(config, keys, absence)
    return found


def _bare_host() -> list[Finding]:
    found, lab = list(check_host(None)), check_lab()
    if lab.level != "ok" and not any(item[:2] == ("capabilities", "ok") for item in found):
        lab = lab._replace(level="fault")  # neither a daemon nor the lab can run
    return [*found, lab]


def _files(settings: Settings) -> Iterator[Finding]:
    count = len(settings.keys)
    yield Finding("file", "ok", f"{settings.path} is valid")
    yield Finding("key", "ok", f"{settings.config.key_file} holds {count} key{'s' * (count > 1)}")
    for text in settings.exposures():
        yield advised("permissions", "warning", text, "restrict it with chmod")


def _ask(path: Path, config: NodeConfig | None) -> list[Finding]:
    with Client(path) as client:
        status, links = client.call("status"), client.call("links")["links"]
        routes = client.call("routes")["routes"]
    if config and status["name"] != config.name:
        message = f"the daemon at {path} is {shown(status['name'])}, not {shown(config.name)}"
        fix = "give each node its own `socket`; after a change of `name`, restart the daemon"
        return [Finding("daemon", "fault", message, fix)]
    return list(check_daemon(status, links, routes, config is None or config.offloads))


def _exit(config: NodeConfig) -> Iterator[Finding]:
    tun, addresses = config.interface or "mpath0", [address.ip for address in config.addresses]
    if config.is_exit:  # its clients are not known, and their addresses are likely near its own
        yield from exit_firewall(tun, addresses, config.prefixes, list(map(ip_network, addresses)))
    if config.exit_node:
        yield from exit_client(tun, addresses, config.prefixes)


def _stopped(config: NodeConfig, keys: list[bytes], absence: str | None) -> Iterator[Finding]:
    try:
        port = UdpPort(config.port)
    except RunError as error:
        taken = advised("port", "fault", str(error), "set another `port`")
        yield taken._replace(message=f"{taken.message}, so no neighbour was tried ({absence})")
        return
    with closing(port):
        with suppress(PermissionError):  # `check_host` has said so
            port.set_mark(firewall.MARK if config.exit_node else 0)
        yield Finding("port", "ok", f"UDP port {config.port} is free: no daemon runs on it")
        yield from check_peers(config, keys, port)
