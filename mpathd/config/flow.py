"""A scenario's `[[flow]]`, and the `[[event]]` that changes a flow or a link."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mpathd.config.errors import shown
from mpathd.config.fields import (
    Capacity,
    Flag,
    Model,
    Name,
    Paths,
    TransferSize,
    Weight,
    check_rate_limits,
)
from mpathd.config.link import Ends
from mpathd.config.units import Rate, Time, format_rate, format_time

MAX_MATRICES = 10_000


def _is_greedy(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "greedy"


def _offer(value: object, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    return (
        math.inf
        if _is_greedy(value) or (value == math.inf and not info.context)
        else handler(value)
    )


Offer = Annotated[
    Capacity,
    WrapValidator(_offer),
    PlainSerializer(lambda rate: "greedy" if rate == math.inf else format_rate(rate), str),
]


class Flow(Model):
    """Traffic from one node to another."""

    name: Name = Field(description="The flow's name, unique in the scenario.")
    source: Name = Field(
        validation_alias="from", serialization_alias="from", description="The ingress node."
    )
    to: Name = Field(description="The egress node.")
    rate: Annotated[
        Capacity | None, BeforeValidator(lambda value: None if _is_greedy(value) else value)
    ] = Field(default=None, description='The offered rate; absent or "greedy" means no limit.')
    rates: list[Rate] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_MATRICES,
        description="In place of `rate`: one for each of that many equal parts of the run.",
    )
    size: TransferSize | None = Field(
        default=None, description="Makes it a TCP transfer, which ends when this is delivered."
    )
    traffic: Literal["udp", "tcp"] = Field(default="udp", description="The transport.")
    streams: int = Field(
        default=1, strict=True, ge=1, le=128, description="The number of connections."
    )
    paths: Paths | None = Field(
        default=None, description="Fixed paths, best first; by default the `max_paths` best."
    )
    weight: Weight = Field(default=1.0, description="The flow's weight in the fair allocation.")
    start: Time = Field(default=0.0, description="When the flow starts.")
    stop: Time | None = Field(default=None, description="When it stops; by default at the end.")
    min_rate: Rate | None = Field(default=None, description="The least rate to allow the flow.")
    max_rate: Capacity | None = Field(default=None, description="The most the flow may send.")
    sticky: Flag = Field(default=False, description="Keep each connection on one path.")
    controller: str | None = Field(default=None, description="Its own law; by default the run's.")

    @model_validator(mode="before")
    @classmethod
    def _transfers_use_tcp(cls, data: Any) -> Any:
        sized = isinstance(data, dict) and data.get("size") is not None
        return {"traffic": "tcp"} | data if sized else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_rate_limits(self.min_rate, self.max_rate)
        if self.rates and (self.rate or self.size):
            raise ValueError(f"has both `rates` and `{'rate' if self.rate else 'size'}`; keep one")
        if self.size and (self.traffic, self.streams) != ("tcp", 1):
            raise ValueError(
                "a flow with a `size` is one TCP connection; drop `traffic`, `streams`"
            )
        if self.source == self.to:
            raise ValueError(f"`from` and `to` are both {shown(self.to)}")
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop must come after start ({format_time(self.start)})")
        return self


class Event(Model):
    """A change to one link or one flow."""

    at: Time = Field(description="When the change happens.")
    link: Ends | None = Field(default=None, description="The ends of the link to change.")
    index: int | None = Field(
        default=None, strict=True, ge=1, description="Which parallel link, from 1; absent is all."
    )
    state: Literal["up", "down"] | None = Field(default=None, description="The link's new state.")
    capacity: Capacity | None = Field(default=None, description="The link's new capacity.")
    flow: Name | None = Field(default=None, description="The flow to change.")
    rate: Offer | None = Field(default=None, description='Its new offered rate, or "greedy".')

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.link is None) == (self.flow is None):
            raise ValueError("needs either `link` or `flow`, and not both")
        if self.link is not None:
            if self.rate is not None:
                raise ValueError("`rate` belongs to a flow; did you mean `capacity`?")
            if self.state is None and self.capacity is None:
                raise ValueError("a link event needs `state` or `capacity`")
        elif self.rate is None or (self.state, self.capacity, self.index) != (None, None, None):
            raise ValueError("a flow event needs `rate`, and no `state`, `capacity` or `index`")
        return self
