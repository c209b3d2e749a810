"""The forwarding tables: puts what the mesh announces into the engine and the kernel.

Traffic fails closed. A node that is lost keeps its prefixes, whose traffic is dropped until it is
back or this daemon stops. A crash changes nothing of that, since the kernel does the dropping.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from ipaddress import ip_address

from mpathd.config.errors import listed, shown, suggest
from mpathd.config.network import IPAddress, IPNetwork, default_routes
from mpathd.config.node import NodeConfig
from mpathd.daemon.alarm import clock
from mpathd.daemon.host import firewall, leftovers, resolver
from mpathd.daemon.host.dns_relay import DnsRelay
from mpathd.daemon.host.exit import Exit
from mpathd.daemon.host.placement import Wanted, supernets
from mpathd.daemon.host.resources import Resources
from mpathd.daemon.routes import NOBODY, RouteTable, announcement, build_table, engine_routes
from mpathd.daemon.state import Announcement, State
from mpathd.engine.wrapper import Engine
from mpathd.routing.mesh import NodeInfo

_LONGEST_PAUSE = 1.0


class Fib:
    def __init__(self, config: NodeConfig, engine: Engine, host: Resources, state: State) -> None:
        self.table = RouteTable()
        self.installed: dict[IPNetwork, str | None] = {}  # None, or why the kernel refused
        self.relay = DnsRelay(host.tun.name)
        self.stale = asyncio.Event()
        self.neighbours: Callable[[], Mapping[IPAddress, str]] = dict
        self.on_sync: Callable[[], None] = lambda: None
        self._config = config
        self._engine = engine
        self._port, self._kernel, self._exits = host.port, host.kernel, host.exits
        self._find_leftovers = host.find_leftovers
        self._state = state
        self._memory = state.memory
        self._heard: dict[str, tuple[list[str], list[str]]] | None = None
        self._reachable: dict[str, Announcement] = {}
        self._has_exit = True  # a crash may have left one
        self._placement_warnings: list[str] = []
        host.exits.on_damage = self.stale.set

    async def check(self, config: NodeConfig) -> None:
        """Raises RunError if the host cannot do what the settings ask."""
        if config.exit_node:
            await self._exits.check([address.ip for address in config.addresses])

    async def start(self) -> None:
        """Take over what the last run left, with no gap."""
        port, found = self._port.port, await self._find_leftovers()
        earlier = self._memory.port
        moved = [earlier] if earlier in found and not leftovers.runs(earlier) else []
        left = {route.network for x in (port, *moved) if x in found for route in found[x].routes}
        self._memory.nodes[NOBODY] = Announcement((), tuple(left))
        self.learn(self._config, {})
        await self._sync()
        for other in moved:
            await leftovers.lift(other)
        for other in found.keys() - {port} if self._config.exit_node else ():
            await leftovers.lift_exit(other)

    async def stop(self) -> None:
        """Give the host its own routing back."""
        await self._kernel.set_routes(Wanted())
        await self._exits.clear()
        self._memory.forget_routes()
        await self._state.save()

    def forget(self) -> None:
        """The next `learn` applies all that it is told, whatever seems to be in place."""
        self._heard = None

    def learn(self, config: NodeConfig, nodes: Mapping[str, NodeInfo]) -> bool:
        """Take the reachable nodes. Returns whether `table` is new."""
        # A node whose announcement has yet to arrive has not withdrawn anything.
        heard = {name: (x.addresses, x.prefixes) for name, x in nodes.items() if x.controller}
        if heard == self._heard:
            return False
        self._config, self._heard = config, heard
        self._reachable = {x: announcement(*heard[x]) for x in heard if x != config.name}
        known = {} if config.fail_open else self._memory.nodes | self._reachable
        if unowned := known.pop(NOBODY, None):
            known[NOBODY] = Announcement((), _unclaimed(unowned.prefixes, known.values()))
        lost = {name: last for name, last in known.items() if name not in self._reachable}
        self.table = build_table(config, self._reachable, lost)
        # Once others announce all that a lost node did, there is nothing to remember it for.
        kept = {*self._reachable, *self.table.held.values()}
        self._memory.nodes = {x: last for x, last in known.items() if x in kept and last.networks}
        self._memory.port = self._port.port if self._memory.nodes else None
        self._engine.set_routes(engine_routes(config, self.table))
        self.stale.set()
        return True

    async def run(self) -> None:
        while True:
            await self.stale.wait()
            began = clock()
            try:
                await self._sync()
            except Exception:
                self.stale.set()
                raise
            self.on_sync()
            # A pass may read the kernel's main table, so changes are let gather in between.
            await asyncio.sleep(min(2 * (clock() - began), _LONGEST_PAUSE))

    async def _sync(self) -> None:
        self.stale.clear()
        config, table = self._config, self.table
        refused = await self._sync_exit(config, table)
        routed = frozenset(table.owners.keys() - table.exits)
        nodes = self._memory.nodes | self._reachable
        present = self.neighbours()
        # A peer that is away must find its address open when it calls again.
        away = {
            x: name for x, name in self._memory.neighbours.items() if name not in present.values()
        }
        neighbours = away | dict(present)
        placed = await self._kernel.set_routes(
            Wanted(
                routed,
                frozenset() if config.fail_open else routed.union(table.held),
                frozenset(address for node in nodes.values() for address in node.addresses),
                neighbours,
            )
        )
        holes = [address for addresses in placed.holes.values() for address in addresses]
        self._memory.neighbours = {address: neighbours[address] for address in holes}
        self._placement_warnings = placed.warnings
        refused |= placed.refused
        self.installed = {prefix: refused.get(prefix) for prefix in table.owners}
        self.relay.listen(_first_of_each(x.ip for x in config.addresses if config.is_exit))
        self._state.save_soon()

    async def _sync_exit(self, config: NodeConfig, table: RouteTable) -> dict[IPNetwork, str]:
        if config.exit_node is None:
            if self._has_exit:
                await self._exits.clear()
                self._port.set_mark(0)
            self._has_exit = False
            return {}
        self._has_exit = True
        self._port.set_mark(firewall.MARK)
        addresses = [address.ip for address in config.addresses]
        wanted = Exit(
            frozenset(table.exits), addresses, config.prefixes, self._relays(), not config.fail_open
        )
        return await self._exits.set(wanted)

    def _relays(self) -> list[IPAddress] | None:
        """Where the exit takes DNS queries from this node. None if they are not sent there."""
        config = self._config
        # A host that fails open needs its own resolver whenever this daemon dies.
        if config.exit_node is None or config.fail_open or not config.exit_dns:
            return None
        last = self._memory.nodes.get(config.exit_node)
        versions = {address.version for address in config.addresses}
        theirs = _first_of_each(x.network_address for x in (last.addresses if last else ()))
        return [address for address in theirs if address.version in versions]

    def exit_state(self) -> dict[str, str] | None:
        """What becomes of traffic beyond the LAN: "tunnel", "blocked" or "direct"."""
        if self._config.exit_node is None:
            return None
        used = {x.version for x in self.table.exits if self.installed.get(x, "") is None}
        otherwise = "direct" if self._config.fail_open else "blocked"
        state = {f"ipv{x}": "tunnel" if x in used else otherwise for x in (4, 6)}
        relays = self._relays()
        return state | {
            "dns": "direct" if relays is None else "tunnel" if relays and used else "blocked"
        }

    def warnings(self) -> list[str]:
        found = [f"exit: {text}" for text in self._exit_warnings() if text]
        held = {x: name for x, name in self.table.held.items() if name not in self._reachable}
        if held:
            names = listed(shown(x) if x else "an unknown node" for x in sorted(set(held.values())))
            found.append(
                f"routes: traffic for {listed(held)} is dropped, as there is no way to {names}; "
                "see `mpathd links`, or to forget a node for good, stop this daemon and start it"
            )
        found += [f"{x} is not installed: {why}" for x, why in self.installed.items() if why]
        return [*found, *self.table.warnings, *self._placement_warnings]

    def _exit_warnings(self) -> Iterable[str | None]:
        yield self._exits.failure
        yield self.relay.failure
        if self._config.is_exit and not self._config.addresses:
            yield "its clients have no address to send DNS queries to; add one to `addresses`"
        if (name := self._config.exit_node) is None:
            return
        fate = "takes the host's own routes" if self._config.fail_open else "is dropped"
        effect = f"so all traffic beyond the LAN {fate}"
        if name not in self._reachable:
            peers = {*self._reachable, *(link.peer for link in self._config.links)}
            known = name in peers or name in self._memory.nodes
            hint = "; see `mpathd links`" if known else suggest(name, sorted(peers))
            yield f"no node called {shown(name)} is reachable, {effect}{hint}"
        elif not self.table.exits:
            advice = 'add "0.0.0.0/0" to its `prefixes`'
            yield f"{shown(name)} announces no default route, {effect}; {advice}"
        elif (relays := self._relays()) is not None:
            servers = {ip_address(x[1]) for x in resolver.nameservers()}
            versions = {address.version for address in relays}
            if not versions or (
                servers and not any(x.version in versions or x.is_loopback for x in servers)
            ):
                yield (
                    f"DNS queries cannot be sent on to {shown(name)}; "
                    "give both nodes `addresses` of the IP version of this host's name server"
                )


def _first_of_each(addresses: Iterable[IPAddress]) -> list[IPAddress]:
    """One address of each IP version."""
    return list({address.version: address for address in reversed(list(addresses))}.values())


def _unclaimed(
    prefixes: Iterable[IPNetwork], nodes: Iterable[Announcement]
) -> tuple[IPNetwork, ...]:
    claimed = {x for node in nodes for x in {*node.networks} - default_routes(node.prefixes)}
    return tuple(x for x in prefixes if claimed.isdisjoint(supernets(x)))
