"""A link's `underlay` table: what the network does to it, unknown to the daemons."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from mpathd.config.errors import shown
from mpathd.config.fields import Capacity, Delay, Loss, Model, within
from mpathd.config.network import AS_TEXT, TEXT
from mpathd.config.traces import RateTrace, TraceFile
from mpathd.config.units import Time, UnitError, format_time, parse_size, parse_time
from mpathd.wire.constants import ETHERNET_MTU, LEAST_MTU

_LEAST_BUFFER = 2 * ETHERNET_MTU
_MOST_BUFFER = 256_000_000


@dataclass(frozen=True)
class Depth:
    """A buffer's limit, in one of two units."""

    seconds: float = 0.0
    size: int = 0

    def __str__(self) -> str:
        return f"{self.size}B" if self.size else format_time(self.seconds)

    def at(self, rate: float) -> int:
        """In bytes."""
        return self.size or min(max(round(self.seconds * rate / 8), _LEAST_BUFFER), _MOST_BUFFER)


def _depth(value: object) -> Depth:
    if isinstance(value, Depth):
        return value
    for parse, low, high, kind in (
        (parse_time, 1e-4, 10, "seconds"),
        (parse_size, _LEAST_BUFFER, _MOST_BUFFER, "size"),
    ):
        try:
            amount: Any = parse(value)
        except UnitError:
            continue
        if low <= amount <= high:
            return Depth(**{kind: amount})
    raise ValueError(
        f'must be a time from "100us" to "10s", or a size from "3kB" to "256MB"; got {shown(value)}'
    )


def _trace_file(value: object) -> TraceFile:
    if isinstance(value, TraceFile):
        return value
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError(f"must be a file's name in quotes, not {shown(value)}")
    return TraceFile(os.fspath(value))


_Buffer = Annotated[Depth, PlainValidator(_depth), AS_TEXT, TEXT]
_Trace = Annotated[TraceFile, PlainValidator(_trace_file), AS_TEXT, TEXT]
_Period = Annotated[Time, within(0.1, 86400, format_time)]
_Mtu = Annotated[int, Field(strict=True, ge=LEAST_MTU[4], le=ETHERNET_MTU)]


@dataclass(frozen=True)
class Conditions:
    """One direction with nothing left open, in bit/s, seconds and bytes."""

    rate: float  # the trace's mean, if there is one
    buffer: int
    trace: RateTrace | None = None
    delay: float = 0.0
    jitter: float = 0.0
    jitter_period: float = 0.0
    loss: float = 0.0
    stall: float = 0.0
    stall_every: float = 0.0
    mtu: int = ETHERNET_MTU

    @property
    def varies(self) -> bool:
        return bool(self.trace or self.stall)

    @property
    def mean_delay(self) -> float:
        return self.delay + self.jitter / 2 + (self.trace.mean_delay if self.trace else 0.0)


class OneWay(Model):
    """One direction of an emulated link."""

    # No key has a default here, so that a stored `reverse` still shows which keys it changes.
    rate: Capacity | None = Field(default=None, description="A steady rate, in IP bytes.")
    trace: _Trace | None = Field(
        default=None, description="In place of `rate`: a Mahimahi or CSV file, or a shipped trace."
    )
    delay: Delay | None = Field(default=None, description="One-way delay, added to a trace's.")
    jitter: Delay | None = Field(
        default=None, description="The most that is added to the delay at random. Order is kept."
    )
    jitter_period: Delay | None = Field(
        default=None, description="How long a draw of jitter lasts; by default, one packet."
    )
    loss: Loss | None = Field(default=None, description="The fraction of packets lost, 0 to 1.")
    stall: Time | None = Field(
        default=None, description="How long nothing is sent, at the end of each `stall_every`."
    )
    stall_every: _Period | None = Field(default=None, description="The period of the stalls.")
    buffer: _Buffer | None = Field(
        default=None, description="The queue's limit: a size, or time at the mean rate (100ms)."
    )
    mtu: _Mtu | None = Field(default=None, description="Larger packets are dropped silently.")

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if self.rate is not None and self.trace is not None:
            raise ValueError("has both `rate` and `trace`; keep one")
        return self

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None and key != "reverse"}


class Underlay(OneWay):
    """A link that is emulated outside the daemons, which are told nothing of it."""

    reverse: OneWay | None = Field(
        default=None, description="What differs from the link's second end to its first."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.rate is None and self.trace is None:
            raise ValueError("needs a `rate` or a `trace`")
        for keys, place in zip(self._keys(), ("", " in `reverse`"), strict=True):
            if "stall_every" in keys and "stall" not in keys:
                raise ValueError(f"`stall_every` needs a `stall`{place}")
            if keys.get("stall") and keys["stall"] >= keys.get("stall_every", 0):
                raise ValueError(f"`stall` needs a longer `stall_every`{place}")
        return self

    @property
    def common_rate(self) -> float | None:
        """The rate of both directions, if they share one. Only that can be set during a run."""
        there, back = (keys.get("rate") for keys in self._keys())
        return there if there == back else None

    def ways(self) -> tuple[Conditions, Conditions]:
        """From the link's first end, and back. Reads the traces if that has not been done."""
        there, back = map(_conditions, self._keys())
        return there, back

    def with_traces(self, find: Callable[[TraceFile], TraceFile]) -> Self:
        """A copy in which `find` has replaced each trace."""
        changes: dict[str, object] = {"trace": find(self.trace)} if self.trace else {}
        if self.reverse and self.reverse.trace:
            changes["reverse"] = self.reverse.model_copy(update={"trace": find(self.reverse.trace)})
        return self.model_copy(update=changes)

    def _keys(self) -> tuple[dict[str, Any], dict[str, Any]]:
        there, own = self.given(), self.reverse.given() if self.reverse else {}
        replaced = ("rate", "trace") if "rate" in own or "trace" in own else ()
        return there, {key: there[key] for key in there if key not in replaced} | own


def _conditions(keys: dict[str, Any]) -> Conditions:
    if "trace" in keys:
        keys = keys | {"trace": keys["trace"].steps, "rate": keys["trace"].steps.mean_rate}
    return Conditions(**keys | {"buffer": keys.get("buffer", Depth(0.1)).at(keys["rate"])})
