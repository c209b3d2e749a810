"""Why a link does not work: a word for programs, and a sentence for people."""

from enum import StrEnum
from typing import NamedTuple

from mpathd.wire.constants import SEALED_VERSION, VERSION


class Cause(StrEnum):
    UNREACHABLE = "unreachable"
    SEND_FAILED = "send_failed"
    REFUSED = "refused"
    UNANSWERED = "unanswered"
    SILENT = "silent"
    ONE_WAY = "one_way"
    VERSION = "version"
    WRONG_KEY = "wrong_key"
    LOOPED = "looped"
    PEER_NAME = "peer_name"
    OWN_NAME = "own_name"
    ENCRYPTION = "encryption"
    UNRESOLVED = "unresolved"
    WAITING = "waiting"
    DUPLICATE = "duplicate"


class Problem(NamedTuple):
    cause: Cause
    text: str


ONE_WAY = Problem(Cause.ONE_WAY, "the peer is heard, but does not hear this node")
LOOPED = Problem(Cause.LOOPED, "our own messages come back: the remote address is ours")
WRONG_KEY = Problem(Cause.WRONG_KEY, "wrong key: the peer's first key is not in our key file")
PEER_CLEAR = Problem(Cause.ENCRYPTION, "this end encrypts the link, and the peer does not")
PEER_ENCRYPTS = Problem(Cause.ENCRYPTION, "the peer encrypts the link, and this end does not")
WAITING = Problem(Cause.WAITING, "waiting for the peer to open a link")
RESOLVING = Problem(Cause.UNRESOLVED, "the host name is being resolved")
NO_HANDSHAKE = Problem(
    Cause.UNANSWERED,
    "no answer yet; a peer also keeps silent if its key, a name, `encrypt` or its version differs",
)


def unresolved(name: str, why: str) -> Problem:
    return Problem(Cause.UNRESOLVED, f"cannot resolve {name}: {why}")


def unreachable(remote: object, local: object, why: object) -> Problem:
    origin = f" from {local}" if local else ""
    return Problem(Cause.UNREACHABLE, f"cannot reach {remote}{origin}: {why}")


def unrouted(remote: object, device: str) -> Problem:
    return unreachable(remote, device, f"it has no route there (see `ip route show dev {device}`)")


def duplicate(name: str, addresses: list[str]) -> Problem:
    where = " and ".join(addresses)
    return Problem(Cause.DUPLICATE, f"two daemons call under the name {name!r}, from {where}")


def send_failed(remote: object, why: object) -> Problem:
    return Problem(Cause.SEND_FAILED, f"cannot send to {remote}: {why}")


def refused(remote: object, port: int) -> Problem:
    return Problem(Cause.REFUSED, f"no daemon listens on {remote}, UDP port {port}")


def other_version(version: int) -> Problem:
    """For a datagram whose version is not that of the link."""
    if version in (VERSION, SEALED_VERSION):
        return PEER_CLEAR if version == VERSION else PEER_ENCRYPTS
    return Problem(
        Cause.VERSION,
        f"the peer speaks version {version} of the wire format, and this release "
        f"{VERSION} in the clear and {SEALED_VERSION} encrypted",
    )
