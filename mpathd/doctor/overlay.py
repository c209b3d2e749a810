"""What an overlay across other people's networks needs: encryption, and NAT at its exit."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping

from mpathd.doctor.findings import Finding

_LISTINGS = (
    ("nft", "list", "ruleset"),
    ("iptables-save", "-t", "nat"),
    ("iptables-legacy-save", "-t", "nat"),
)
_SOURCE_NAT = re.compile(r"\b(masquerade|snat)\b", re.IGNORECASE)
_NAT_FIX = (
    "add the masquerade rule from docs/guides/overlay.md, "
    "unless the network beyond has a route back to the overlay"
)


def encryption(encrypted: Mapping[str, bool]) -> Iterator[Finding]:
    """`encrypted` goes by the links' names."""
    if clear := [name for name, is_encrypted in encrypted.items() if not is_encrypted]:
        message = f"in the clear, so anyone on the way can read and inject: {', '.join(clear)}"
        fix = "unless the underlay is trusted, set encrypt = true at both ends"
        yield Finding("encryption", "warning", message, fix)
    elif encrypted:
        yield Finding("encryption", "ok", "every link is encrypted")


def masquerade() -> Finding:
    """Of the network namespace that this process is in."""
    listings = [text for command in _LISTINGS if (text := _output(*command)) is not None]
    if any(map(_SOURCE_NAT.search, listings)):
        return Finding("masquerade", "ok", "the firewall has a rule for source NAT")
    state = "has no rule for source NAT" if listings else "cannot be read without root and nft"
    message = f"this node announces a default route, and the firewall {state}"
    return Finding("masquerade", "warning", message, _NAT_FIX)


def _output(name: str, *arguments: str) -> str | None:
    program = shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if program is None:
        return None
    done = subprocess.run([program, *arguments], capture_output=True, text=True, errors="replace")
    return None if done.returncode else done.stdout
