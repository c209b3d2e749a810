"""What a node takes from outside. Its clock and its alarms are the running event loop's."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from random import Random, SystemRandom

from mpathd.config.node import NodeConfig
from mpathd.daemon.host import leftovers, resolver, sysctls
from mpathd.daemon.host.exit import ExitRoutes
from mpathd.daemon.host.kernel import Kernel
from mpathd.daemon.host.resolver import Lookup, Outcome
from mpathd.daemon.host.sockets import UdpPort
from mpathd.daemon.host.tun import Tun


@dataclass(frozen=True)
class Resources:
    port: UdpPort
    tun: Tun
    kernel: Kernel
    exits: ExitRoutes
    random: Random = field(default_factory=SystemRandom)  # keys and cookies are drawn from it
    resolve_later: Callable[[Lookup, Callable[[Outcome], None]], None] = resolver.resolve_later
    sysctl_warnings: Callable[[str, NodeConfig], list[str]] = sysctls.warnings
    find_leftovers: Callable[[], Awaitable[dict[int, leftovers.Leftovers]]] = leftovers.find
