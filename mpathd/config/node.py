"""The node file: what one daemon is told."""

import hashlib
import os
import re
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mpathd.config.errors import UserError, shown
from mpathd.config.fields import (
    FORMAT,
    MAX_CLASSES,
    Buffer,
    Capacity,
    Cost,
    Delay,
    Flag,
    Format,
    Loss,
    Model,
    Name,
    PathCount,
    Paths,
    Queue,
    Weight,
    check_paths,
    check_rate_limits,
    limit_search,
    repeated,
    within,
)
from mpathd.config.files import locate_controller, read_toml, validate
from mpathd.config.network import (
    Address,
    Device,
    Endpoint,
    Interface,
    IPAddress,
    Port,
    PortRange,
    Prefix,
    Protocol,
    Remote,
    default_routes,
)
from mpathd.config.units import Rate, Time, format_time
from mpathd.wire.constants import BEAT_INTERVAL, INNER_MTU, MAX_LINKS, MAX_PATHS, PORT, PRICE_SLOTS

RUN_DIRECTORY = Path("/run/mpathd")
STATE_DIRECTORY = Path("/var/lib/mpathd")
MAX_SOCKET_BYTES = 107
MAX_ADDRESSES = 64
MAX_PREFIXES = 1000
DEAD_BEATS = 4
LONGEST_STALL = 1.0
LONGEST_STALL_WITH_BACKUP = 0.5
HEARTBEATS = 0.005, 10.0  # the least and the most time between them


def folder_name(name: str) -> str:
    """A node's name, shortened and hashed if it is unfit for a directory."""
    if re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}", name):
        return name
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", name)[:40]
    return f"{stem}+{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def default_socket(name: str) -> Path:
    return RUN_DIRECTORY / folder_name(name) / "control.sock"


def _default_state_dir(name: str) -> Path:
    given = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(given) if given else STATE_DIRECTORY / folder_name(name)


def _file_name(value: object) -> object:
    if isinstance(value, str) and (not value or "\0" in value):
        raise ValueError(f"{shown(value)} is not a file name")
    return value


FileName = Annotated[Path, BeforeValidator(_file_name)]


class LinkConfig(Model):
    """A link to a neighbour. Shaping, delay and loss apply to what this node sends."""

    peer: Name = Field(description="The neighbour's node name.")
    remote: Remote | None = Field(
        default=None,
        description="The neighbour's underlay address or host name. "
        "Without it, every link that the neighbour opens is accepted; that needs encryption.",
    )
    local: Address | None = Field(default=None, description="The underlay address to send from.")
    port: Port | None = Field(
        default=None, description="The neighbour's UDP port; by default the same as this node's."
    )
    device: Device | None = Field(
        default=None, description="The interface to send through, whatever its address."
    )
    encrypt: Flag | None = Field(
        default=None, description="Encrypt the link; by default as the node does."
    )
    backup: Flag = Field(default=False, description="Use the link only while no other way works.")
    name: Name | None = Field(default=None, description="The link's name; by default the peer's.")
    capacity: Capacity | None = Field(
        default=None, description="The shaper's rate in outer IP bytes; absent means unshaped."
    )
    cost: Cost | None = Field(
        default=None, description="The IGP weight of this direction; by default 1 / capacity."
    )
    delay: Delay = Field(default=0.0, description="Emulated one-way delay.")
    loss: Loss = Field(default=0.0, description="Emulated fraction of packets lost, 0 to 1.")
    queue: Queue = Field(default="fifo", description="Drop-tail FIFO, or fair queuing.")
    buffer: Buffer = Field(default=0.05, description="The queue's limit, as time at capacity.")
    discover: Flag = Field(default=True, description="Estimate the real capacity under load.")
    copy_dscp: Flag = Field(default=False, description="Give outer packets the inner DSCP.")
    heartbeat: Annotated[Time, within(*HEARTBEATS, format_time)] = Field(
        default=BEAT_INTERVAL, description="The time between an idle link's heartbeats."
    )
    dead_after: Annotated[Time, within(0.02, 300, format_time)] | None = Field(
        default=None,
        description="The silence that takes the link down; by default four heartbeats, "
        "and with `discover` at least 1 s, or 0.5 s beside a backup link.",
    )

    @property
    def address(self) -> IPAddress | None:
        """`remote`, if it is an address."""
        return None if isinstance(self.remote, str) else self.remote

    @property
    def dead_interval(self) -> float:
        return self.longest_silence(self.heartbeat, LONGEST_STALL)

    def longest_silence(self, heartbeat: float, stall: float) -> float:
        return self.dead_after or max(DEAD_BEATS * heartbeat, stall * self.discover)

    @model_validator(mode="after")
    def _hears_in_time(self) -> Self:
        if self.dead_interval < DEAD_BEATS * self.heartbeat:
            raise ValueError(
                f"dead_after ({format_time(self.dead_interval)}) must be at least {DEAD_BEATS} "
                f"times heartbeat ({format_time(self.heartbeat)})"
            )
        return self

    @model_validator(mode="after")
    def _one_family(self) -> Self:
        if self.local and self.address and self.local.version != self.address.version:
            raise ValueError(
                f"local is IPv{self.local.version} and remote is IPv{self.address.version}; "
                "both ends of a link need the same family"
            )
        return self


class ClassConfig(Model):
    """Packets that match every given key form a flow of their own."""

    name: Name = Field(description="The name of the class and of its flow.")
    to: Name | None = Field(default=None, description="Match the egress node.")
    prefix: Prefix | None = Field(default=None, description="Match the destination address.")
    source: Prefix | None = Field(default=None, description="Match the source address.")
    protocol: Protocol | None = Field(
        default=None, description="Match the IP protocol, by name or number."
    )
    port: PortRange | None = Field(
        default=None, description='Match the destination port: a number or "low-high".'
    )
    source_port: PortRange | None = Field(
        default=None, description='Match the source port: a number or "low-high".'
    )
    dscp: int | None = Field(default=None, strict=True, ge=0, le=63, description="Match the DSCP.")
    weight: Weight = Field(default=1.0, description="The flow's weight in the fair allocation.")
    min_rate: Rate | None = Field(default=None, description="The least rate to allow the flow.")
    max_rate: Capacity | None = Field(default=None, description="The most the flow may send.")
    paths: Paths | None = Field(
        default=None, description="Fixed paths, best first: node names from this node to `to`."
    )
    sticky: Flag | None = Field(
        default=None, description="Keep each connection on one path; by default as the node does."
    )
    copies: PathCount = Field(
        default=1, description="How many paths each packet takes, as disjoint as there are."
    )
    controller: str | None = Field(
        default=None, description="The flow's control law; by default the node's."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_rate_limits(self.min_rate, self.max_rate)
        if self.paths and self.to is None:
            raise ValueError(f"paths needs an egress; add to = {shown(self.paths[0][-1])}")
        if self.prefix and self.source and self.prefix.version != self.source.version:
            raise ValueError("prefix and source mix IPv4 and IPv6, so no packet could match")
        if (self.port or self.source_port) and self.protocol not in (None, 6, 17, 33, 132):
            raise ValueError(f"protocol {self.protocol} has no ports, so no packet could match")
        return self


class NodeConfig(Model):
    """One daemon's settings."""

    format: Format = Field(default=FORMAT, description="The version of this file format.")
    name: Name = Field(description="This node's name, unique in the mesh.")
    key_file: FileName = Field(description="The mesh keys, one per line; the first signs.")
    encrypt: Flag = Field(default=True, description="Encrypt the links that do not say otherwise.")
    exit_node: Name | None = Field(
        default=None, description="The node whose default route this one uses."
    )
    exit_dns: Flag = Field(
        default=True, description="Send DNS queries for the LAN's resolvers to the exit node's."
    )
    fail_open: Flag = Field(
        default=False,
        description="Let traffic whose exit or prefix is unreachable take the host's own routes.",
    )
    addresses: list[Interface] = Field(
        default=[], max_length=MAX_ADDRESSES, description="Given to the TUN and announced."
    )
    prefixes: list[Prefix] = Field(
        default=[], max_length=MAX_PREFIXES, description="Networks behind this node."
    )
    controller: str = Field(default="pool", description="The control law: a name, or a .py file.")
    other_controllers: list[str] = Field(
        default=[],
        max_length=PRICE_SLOTS,
        description="Laws of other nodes' classes, for which this node's links also set prices.",
    )
    socket: FileName = Field(
        default_factory=lambda data: default_socket(data.get("name", "")),
        description="The control socket; by default /run/mpathd/NAME/control.sock.",
    )
    state_dir: FileName = Field(
        default_factory=lambda data: _default_state_dir(data.get("name", "")),
        description="For what outlasts a restart; by default $STATE_DIRECTORY, "
        "or else /var/lib/mpathd/NAME.",
    )
    metrics: Endpoint = Field(
        default="127.0.0.1:9745", description='Where Prometheus scrapes: "host:port" or "off".'
    )
    port: Port = Field(default=PORT, description="The UDP port for data and control messages.")
    interface: Device | None = Field(default=None, description="The name of the TUN interface.")
    mtu: int = Field(default=INNER_MTU, strict=True, ge=1280, le=1440, description="The TUN's MTU.")
    max_paths: PathCount = Field(default=3, description="How many shortest paths a flow gets.")
    search_paths: PathCount = Field(
        default=MAX_PATHS,
        description="The most paths under a law that searches; `max_paths` if only that is given.",
    )
    offloads: Flag = Field(default=True, description="Use segmentation offload and coalescing.")
    sticky: Flag = Field(default=False, description="Keep each connection on one path.")
    links: list[LinkConfig] = Field(
        default=[],
        max_length=MAX_LINKS,
        validation_alias="link",
        serialization_alias="link",
        description="The links to neighbours.",
    )
    classes: list[ClassConfig] = Field(
        default=[],
        max_length=MAX_CLASSES,
        validation_alias="class",
        serialization_alias="class",
        description="Traffic classes; the first that matches wins.",
    )
    controllers: dict[str, dict[str, Any]] = Field(
        default={}, description="Parameters, in one table per controller."
    )

    _search_paths = model_validator(mode="before")(limit_search)

    @property
    def laws(self) -> list[str]:
        """Every law that the file names, the node's own first."""
        named = [item.controller for item in self.classes if item.controller is not None]
        return list(dict.fromkeys([self.controller, *named, *self.other_controllers]))

    def with_laws(self, rename: Callable[[str], str]) -> Self:
        """A copy in which `rename` has replaced each of `laws`."""
        classes = [
            item.model_copy(update={"controller": rename(item.controller)})
            if item.controller
            else item
            for item in self.classes
        ]
        changes: dict[str, Any] = {"controller": rename(self.controller)}
        if classes != self.classes:
            changes["classes"] = classes
        if self.other_controllers:
            changes["other_controllers"] = list(map(rename, self.other_controllers))
        return self.model_copy(update=changes)

    @property
    def is_exit(self) -> bool:
        """Whether the node announces a default route."""
        return bool(default_routes(self.prefixes))

    def encrypts(self, link: LinkConfig) -> bool:
        return self.encrypt if link.encrypt is None else link.encrypt

    def named_links(self) -> dict[str, LinkConfig]:
        """The links in file order, by name: the given one, else "peer", "peer#2" and so on."""
        taken = {link.name for link in self.links}
        named = {}
        for link in self.links:
            name, count = link.name, 1
            if name is None:
                name = link.peer
                while name in taken:
                    count += 1
                    name = f"{link.peer}#{count}"
                taken.add(name)
            named[name] = link
        return named

    @model_validator(mode="after")
    def _unique(self) -> Self:
        for key, names in {
            "addresses": [str(address.ip) for address in self.addresses],
            "prefixes": [str(prefix) for prefix in self.prefixes],
            "link.name": [link.name for link in self.links if link.name],
            "class.name": [item.name for item in self.classes],
        }.items():
            if (name := repeated(names)) is not None:
                raise ValueError(f"{key}: {shown(name)} appears twice")
        return self

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        own = {address.ip for address in self.addresses}
        for number, link in enumerate(self.links, 1):
            if link.peer == self.name:
                raise ValueError(f"link[{number}].peer: is this node's own name")
            if link.remote is None and not self.encrypts(link):
                raise ValueError(
                    f"link[{number}].remote: is required, unless the link is encrypted; "
                    "give the neighbour's address, or leave out encrypt = false"
                )
            if link.remote is None and link.port is not None:
                raise ValueError(
                    f"link[{number}].port: needs `remote`; "
                    "to listen on another port, set `port` at the top of the file"
                )
            if link.device is not None and link.device == self.interface:
                raise ValueError(f"link[{number}].device: is this node's own `interface`")
            if link.remote in own:
                raise ValueError(
                    f"link[{number}].remote: {link.remote} is one of this node's `addresses`; "
                    "give the neighbour's underlay address"
                )
            if link.local and link.remote == link.local and link.port in (None, self.port):
                raise ValueError(f"link[{number}].remote: is the same as local")
        for (i, a), (j, b) in combinations(enumerate(self.links, 1), 2):
            same_end = a.remote == b.remote and (a.port or self.port) == (b.port or self.port)
            if not same_end or _differ(a.local, b.local):
                continue
            if a.remote is None and a.peer == b.peer:
                raise ValueError(
                    f"link[{j}]: link[{i}] already accepts every link that {shown(a.peer)} opens"
                )
            if a.remote is not None and not _differ(a.device, b.device):
                raise ValueError(
                    f"link[{j}]: cannot be told from link[{i}], as both go to {a.remote}; "
                    "give each its own `local` or `remote` address, or its own `device`"
                )
        return self

    @model_validator(mode="after")
    def _check_exit(self) -> Self:
        if self.exit_node == self.name:
            raise ValueError("exit_node: is this node's own name")
        if self.exit_node and any(prefix.prefixlen == 0 for prefix in self.prefixes):
            raise ValueError("exit_node: this node announces a default route in `prefixes` itself")
        if self.exit_node and not self.addresses:
            raise ValueError("exit_node: needs one of `addresses` to send from")
        return self

    @model_validator(mode="after")
    def _check_classes(self) -> Self:
        peers = {link.peer for link in self.links}
        for number, item in enumerate(self.classes, 1):
            if item.to == self.name:
                raise ValueError(f"class[{number}].to: is this node's own name")
            if item.paths and item.to:
                key = f"class[{number}].paths"
                check_paths(key, item.paths, self.name, item.to)
                for index, path in enumerate(item.paths, 1):
                    if path[1] not in peers:
                        raise ValueError(f"{key}[{index}]: no link goes to {shown(path[1])}")
        return self


def _differ(one: object, other: object) -> bool:
    return one is not None and other is not None and one != other


def parse_node(data: dict[str, Any], path: Path) -> NodeConfig:
    """Validate the parsed file at `path`, where its relative paths start."""
    node = validate(NodeConfig, data, str(path))
    folder = path.absolute().parent
    paths = {"key_file": folder / node.key_file}
    if "state_dir" in node.model_fields_set:
        paths["state_dir"] = folder / node.state_dir
    if "socket" in node.model_fields_set:
        paths["socket"] = socket = folder / node.socket
        if (size := len(os.fsencode(socket))) > MAX_SOCKET_BYTES:
            raise UserError(
                f"{path}: socket: {socket} is {size} bytes long and Linux allows "
                f"{MAX_SOCKET_BYTES}; choose a shorter path, or leave the key out"
            )
    return node.model_copy(update=paths).with_laws(lambda law: locate_controller(law, folder))


def load_node(path: Path | str) -> NodeConfig:
    """Read a node file, making its paths absolute."""
    return parse_node(read_toml(path), Path(path))
