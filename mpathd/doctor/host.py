"""Whether this host can run a daemon or the lab. What is made for a trial goes with its handle."""

import asyncio
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from mpathd.config.errors import RunError
from mpathd.config.node import NodeConfig
from mpathd.daemon.api.metrics import MetricsServer
from mpathd.daemon.host import sysctls
from mpathd.daemon.host.kernel import Kernel
from mpathd.daemon.host.sockets import BUFFER_BYTES
from mpathd.daemon.host.tun import DEVICE, open_tun
from mpathd.doctor.findings import Finding, advised, host_warning, offloads
from mpathd.lab.namespaces import require_tun

_TRIAL_INTERFACE = "mpdoctor%d"
_UDP_OFFLOADS = {"gso": 103, "gro": 104}  # UDP_SEGMENT, UDP_GRO
# The sysctl, the option that it caps, and the option that CAP_NET_ADMIN may use instead.
_BUFFERS = ("rmem_max", socket.SO_RCVBUF, 33), ("wmem_max", socket.SO_SNDBUF, 32)
_LAB_TRIAL = """
import sys
from mpathd.config.errors import RunError
from mpathd.daemon.host.tun import open_tun
from mpathd.lab.namespaces import isolate
try:
    isolate()
    open_tun(None, False)
except RunError as error:
    sys.exit(str(error))
"""


def check_host(config: NodeConfig | None) -> Iterator[Finding]:
    """What a daemon would meet if it were started as this process was."""
    wanted = config is None or config.offloads
    try:
        require_tun()
    except RunError as error:
        fix = f"run `modprobe tun` and allow access to it; give a container --device {DEVICE}"
        yield Finding("tun", "fault", str(error).partition(". ")[0], fix)
        yield from _sysctls("default", config)
    else:
        yield Finding("tun", "ok", f"{DEVICE} opens")
        yield from _try_interface(config, wanted)
    yield _buffers()
    if config:
        yield from _claims(config)


def check_lab() -> Finding:
    """In a child, since a process cannot come back from a user namespace."""
    trial = subprocess.run([sys.executable, "-Pc", _LAB_TRIAL], capture_output=True, text=True)
    if trial.returncode:
        return advised("lab", "warning", trial.stderr.strip(), "run the lab as root")
    return Finding("lab", "ok", "a network namespace with a TUN can be made")


def _try_interface(config: NodeConfig | None, wanted: bool) -> Iterator[Finding]:
    async def bring_up(name: str) -> None:
        # As the daemon does, which loosens rp_filter there. With no address, it draws no traffic.
        async with Kernel(name) as kernel:
            await kernel.configure([], 1280)

    try:
        with closing(open_tun(_TRIAL_INTERFACE, wanted)) as tun:
            asyncio.run(bring_up(tun.name))
            found = list(_sysctls(tun.name, config))
    except RunError as error:
        # With no node file, the user may want only the lab, which needs no capability.
        yield advised("capabilities", "fault" if config else "warning", str(error), "use sudo")
        yield from _sysctls("default", config)
        return
    yield Finding("capabilities", "ok", "CAP_NET_ADMIN: an interface can be made")
    yield from found
    if wanted:
        yield offloads({"tso": tun.tso, "uso": tun.uso} | _udp_offloads())
    else:
        yield Finding("offloads", "ok", "turned off in the node file")


def _sysctls(interface: str, config: NodeConfig | None) -> Iterator[Finding]:
    config = config or NodeConfig(name="host", key_file=Path("none"))
    found = list(map(host_warning, sysctls.warnings(interface, config)))
    yield from found
    checks = {finding.check for finding in found}
    if "forwarding" not in checks:
        state = "on" if config.prefixes else "needed only by a node with `prefixes`"
        yield Finding("forwarding", "ok", state)
    if "rp_filter" not in checks:
        yield Finding("rp_filter", "ok", "no strict filter is in the way")
    if any(address.version == 6 for address in config.addresses):
        switch = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
        if not switch.exists() or switch.read_text().strip() != "0":
            fix = "run `sysctl -w net.ipv6.conf.default.disable_ipv6=0`"
            yield Finding("ipv6", "fault", "IPv6 is off, and `addresses` needs it", fix)


def _udp_offloads() -> dict[str, bool]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        return {name: _set(udp, socket.SOL_UDP, code, 0) for name, code in _UDP_OFFLOADS.items()}


def _set(udp: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        udp.setsockopt(level, option, value)
    except OSError:
        return False
    return True


def _buffers() -> Finding:
    """Asks a socket, since a container may not see the sysctls that limit it."""
    short = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        for name, capped, forced in _BUFFERS:
            if not _set(udp, socket.SOL_SOCKET, forced, BUFFER_BYTES):
                udp.setsockopt(socket.SOL_SOCKET, capped, BUFFER_BYTES)
            # Linux reports twice what it granted.
            if (size := udp.getsockopt(socket.SOL_SOCKET, capped) // 2) < BUFFER_BYTES:
                short[f"net.core.{name}"] = size
    if not short:
        return Finding("buffers", "ok", f"a socket gets {BUFFER_BYTES >> 20} MiB each way")
    limits = " and ".join(f"{name} is {size}" for name, size in short.items())
    settings = " ".join(f"{name}={BUFFER_BYTES}" for name in short)
    fix = f"on the host, run `sysctl -w {settings}`"
    return Finding("buffers", "warning", f"{limits}, so fast links lose packets in bursts", fix)


def _claims(config: NodeConfig) -> Iterator[Finding]:
    async def listen() -> str | None:
        async with MetricsServer(config.metrics, False, dict) as server:
            return server.warning

    if any(name == config.interface for _, name in socket.if_nameindex()):
        fix = "choose another `interface`, or leave the key out"
        yield Finding("interface", "fault", f"{config.interface} already exists", fix)
    if warning := asyncio.run(listen()):
        explicit = "metrics" in config.model_fields_set
        text = warning.removeprefix("metrics: ")
        yield advised("metrics", "fault" if explicit else "warning", text, "change `metrics`")
