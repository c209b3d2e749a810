"""What a check found, and the fix that goes with each cause."""

from typing import Literal, NamedTuple

from mpathd.config.errors import shown

Level = Literal["ok", "warning", "fault"]

# By IP version, from docs/internals/wire-format.md and docs/internals/mtu.md.
_OVERHEAD = {4: 60, 6: 80}
_LEAST_MTU = {4: 1200, 6: 1280}

# The daemon and the trial handshake give their reasons in the same words. The first match wins,
# so the reasons that quote a node's name come first.
_LINK_FIXES = {
    "peer calls itself": "make this link's `peer` equal to the neighbour's `name`",
    "peer expects": "make `peer` in the neighbour's link equal to this node's `name`",
    "wrong key": "copy one key file to both nodes and reload them",
    "no daemon listens": "start mpathd there, or correct this link's `remote` and `port`",
    "cannot reach": "add an underlay route, or correct this link's `remote` and `local`",
    "cannot send": "check the underlay's routes and this host's firewall",
    "version": "run the same release of mpathd on both nodes",
    "own messages": "set this link's `remote` to the neighbour's address",
    "does not hear": "let UDP from this node through every firewall on the way, "
    "and run `mpathd doctor` on the neighbour",
}
_SILENCE_FIX = (
    "check that the host is up, that firewalls pass the UDP port both ways, and that the "
    "neighbour has a link whose `remote` and `port` are this node's; if it has none, its "
    "`mpathd status` counts `stranger` drops"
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
    """Grade one of the daemon's warnings."""
    cut_off = "forwarding is off" in text
    check = "forwarding" if cut_off else "rp_filter" if "rp_filter" in text else "daemon"
    return advised(check, "fault" if cut_off else "warning", text, "see docs/guides/operations.md")


def link_fault(name: str, reason: str) -> Finding:
    fix = next((fix for words, fix in _LINK_FIXES.items() if words in reason), _SILENCE_FIX)
    return Finding(f"link {name}", "fault", reason, fix)


def link_mtu(name: str, what: str, mtu: int, version: int, inner: int) -> Finding:
    """Judge `mtu`, in bytes of outer IP, for a TUN whose MTU is `inner`."""
    check, carries = f"mtu {name}", f"{what} carries {mtu} bytes"
    least, wanted = _LEAST_MTU[version], inner + _OVERHEAD[version]
    fix = f"raise the underlay's MTU to {wanted}"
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
