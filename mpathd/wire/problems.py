"""Why a link does not work: a word for programs, and a sentence for people."""

from enum import StrEnum
from typing import NamedTuple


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


class Problem(NamedTuple):
    cause: Cause
    text: str


ONE_WAY = Problem(Cause.ONE_WAY, "the peer is heard, but does not hear this node")


def unreachable(remote: object, local: object, why: object) -> Problem:
    origin = f" from {local}" if local else ""
    return Problem(Cause.UNREACHABLE, f"cannot reach {remote}{origin}: {why}")


def send_failed(remote: object, why: object) -> Problem:
    return Problem(Cause.SEND_FAILED, f"cannot send to {remote}: {why}")


def refused(remote: object, port: int) -> Problem:
    return Problem(Cause.REFUSED, f"no daemon listens on {remote}, UDP port {port}")


def other_version(version: int) -> Problem:
    return Problem(Cause.VERSION, f"the peer speaks version {version} of the wire format")
