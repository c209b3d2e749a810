"""A scenario's `[[link]]`."""

from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from mpathd.config.errors import shown
from mpathd.config.fields import (
    Buffer,
    Capacity,
    Cost,
    Delay,
    Loss,
    Model,
    Name,
    Queue,
)
from mpathd.config.underlay import Conditions, Depth, Underlay

NO_COMMON_RATE = "follows a trace or has two rates, so it has no one capacity to set"


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f'must name two nodes, as in ["a", "b"]; got {shown(value)}')
    if value[0] == value[1]:
        raise ValueError(f"both ends are {shown(value[0])}; a link joins two different nodes")
    return value


Ends = Annotated[tuple[Name, Name], BeforeValidator(_pair)]


class LinkDefaults(Model):
    """What a link is like, in each direction."""

    capacity: Capacity = Field(default=100e6, description="The rate in outer IP bytes.")
    delay: Delay = Field(default=0.0, description="One-way delay.")
    loss: Loss = Field(default=0.0, description="The fraction of packets lost, 0 to 1.")
    queue: Queue = Field(default="fifo", description="Drop-tail FIFO, or fair queuing.")
    buffer: Buffer = Field(default=0.05, description="The queue's limit, as time at capacity.")


_SHAPING = list(LinkDefaults.model_fields)


class Reverse(Model):
    """What differs from a link's second end to its first."""

    capacity: Capacity | None = Field(default=None, description="The rate in outer IP bytes.")
    delay: Delay | None = Field(default=None, description="One-way delay.")
    cost: Cost | None = Field(default=None, description="The IGP weight.")


class Link(LinkDefaults):
    """A two-way link. Nodes exist by being named here."""

    ends: Ends = Field(description="The two nodes that the link joins.")
    cost: Cost | None = Field(default=None, description="The IGP weight; by default 1 / capacity.")
    underlay: Underlay | None = Field(
        default=None, description="Emulate the link outside the daemons, and tell them nothing."
    )
    reverse: Reverse | None = Field(
        default=None, description="What differs from the link's second end to its first."
    )

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        shaping = [key for key in _SHAPING if key in self.model_fields_set]
        if self.reverse and (self.reverse.capacity or self.reverse.delay is not None):
            shaping.append("reverse")
        if self.underlay and shaping:
            moved = {"capacity": "`rate`", "queue": "a FIFO"}.get(shaping[0], "its own")
            raise ValueError(
                f"`{shaping[0]}` is for a link that the daemons shape; `underlay` has {moved}"
            )
        return self

    @model_serializer(mode="wrap")
    def _what_applies(self, handler: SerializerFunctionWrapHandler) -> Any:
        unused = _SHAPING if self.underlay else ["underlay"]
        return {key: value for key, value in handler(self).items() if key not in unused}

    def ways(self) -> tuple[Conditions, Conditions]:
        """Both directions as the emulator would play them, from the first end and back."""
        if self.underlay:
            return self.underlay.ways()
        there, back = (
            Conditions(x.capacity, Depth(x.buffer).at(x.capacity), delay=x.delay, loss=x.loss)
            for x in map(self.leaving, self.ends)
        )
        return there, back

    def leaving(self, node: str) -> Self:
        """The link with the settings of its direction from `node`."""
        if self.reverse is None or node == self.ends[0]:
            return self
        return self.model_copy(update={k: v for k, v in self.reverse if v is not None})

    @property
    def has_one_rate(self) -> bool:
        """Only such a rate can be set during a run."""
        if self.underlay:
            return self.underlay.common_rate is not None
        return not (self.reverse and self.reverse.capacity)
