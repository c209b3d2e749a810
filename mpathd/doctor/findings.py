"""What a check found, and the fix that goes with each cause."""

from typing import Literal, NamedTuple

from mpathd.config.errors import shown
from mpathd.wire.constants import ETHERNET_MTU, header_size, least_mtu, outer_headers
from mpathd.wire.problems import Cause

Level = Literal["ok", "warning", "fault"]

_TOPICS: dict[str, Level] = {
    "exit": "fault",
    "forwarding": "fault",
    "name": "fault",
    "routes": "warning",
    "rp_filter": "warning",
    "state_dir": "warning",
}
_LINK_FIXES: dict[str, str] = {
    Cause.DUPLICATE: "give each of them a node file with a `name` of its own",
    Cause.PEER_NAME: "make this link's `peer` equal to the neighbour's `name`",
    Cause.OWN_NAME: "make `peer` in the neighbour's link equal to this node's `name`",
    Cause.WRONG_KEY: "copy one key file to both nodes and reload them",
    Cause.REFUSED: "start mpathd there, or correct this link's `remote` and `port`",
    Cause.UNREACHABLE: "add an underlay route, or correct this link's `remote` and `local`",
    Cause.SEND_FAILED: "check the underlay's routes and this host's firewall",
    Cause.VERSION: "run the same release of mpathd on both nodes",
    Cause.LOOPED: "set this link's `remote` to the neighbour's address",
    Cause.ENCRYPTION: "give `encrypt` the same value at both ends of the link",
    Cause.UNRESOLVED: "correct the host name in this link's `remote`, or this host's DNS",
    Cause.WAITING: "start mpathd on the peer, let this node's UDP port through its firewalls, "
    "and run `mpathd doctor` there",
    Cause.ONE_WAY: "let UDP from this node through every firewall on the way, "
    "and run `mpathd doctor` on the neighbour",
}
_SILENCE_FIX = (
    "check that the host is up, that firewalls pass the UDP port both ways, and that the "
    "neighbour has a link whose `remote` and `port` are this node's, with the same `encrypt`; "
    "if it has none, its `mpathd status` counts `stranger` or `handshake_` drops"
)


class Finding(NamedTuple):
    check: str
    level: Level
    message: str
    fix: str | None = None


def advised(check: str, level: Level, text: str, fix: str) -> Finding:
    """Take one of the daemon's messages, most of which end with a fix; else `fix` applies."""
    for separator in ". ", "; ":
        message, _, advice = text.partition(separator)
        if advice:
            return Finding(check, level, message, advice)
    return Finding(check, level, text, fix)


def host_warning(text: str) -> Finding:
    """Grade one of the daemon's warnings, by the topic that it may start with."""
    topic, _, rest = text.partition(": ")
    check, text = (topic, rest) if topic in _TOPICS else ("daemon", text)
    return advised(check, _TOPICS.get(topic, "warning"), text, "see docs/guides/operations.md")


def link_fault(name: str, cause: str, reason: str) -> Finding:
    fix = _LINK_FIXES.get(cause, _SILENCE_FIX)
    return Finding(f"link {name}", "warning" if cause == Cause.WAITING else "fault", reason, fix)


def link_mtu(name: str, what: str, mtu: int, version: int, inner: int, encrypted: bool) -> Finding:
    """Judge `mtu`, in bytes of outer IP, for a TUN whose MTU is `inner`."""
    check, carries = f"mtu {name}", f"{what} carries {mtu} bytes"
    least = least_mtu(version, encrypted)
    wanted = inner + header_size(1) + outer_headers(version, encrypted)
    fix = f"raise the underlay's MTU to {wanted}"
    if wanted > ETHERNET_MTU:
        fix = f"lower `mtu` by {wanted - mtu}"
    if mtu < least:
        return Finding(check, "fault", f"{carries}, and a link needs {least}", fix)
    if mtu < wanted:
        return Finding(check, "warning", f"{carries}, so flows on it use smaller packets", fix)
    return Finding(check, "ok", carries)


def offloads(granted: dict[str, bool]) -> Finding:
    if missing := [name for name, on in granted.items() if not on]:
        return Finding(
            "offloads",
            "warning",
            f"not in use: {', '.join(missing)}; each packet costs more CPU",
            "use Linux 6.2 or later, and leave `offloads` on in the node file",
        )
    return Finding("offloads", "ok", ", ".join(granted))


def answered(name: str, peer: str, rtt: float | None) -> Finding:
    delay = "" if rtt is None else f" in {rtt * 1e3:.1f} ms"
    return Finding(f"link {name}", "ok", f"{shown(peer)} answers{delay}; keys and names agree")
