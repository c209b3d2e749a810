"""A scenario's `[[workload]]`: transfers that arrive at random."""

import os
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from mpathd.config.cdf import MAX_POINTS, misplaced
from mpathd.config.errors import shown
from mpathd.config.fields import Capacity, Flag, Model, Name, TransferSize, Weight, repeated
from mpathd.config.units import Size, Time, format_time

MAX_TRANSFERS = 100_000  # that the workloads of one run are expected to start
_LONGEST_NAME = 50  # leaves room for a transfer's number
_SHAPES = {"pareto": 1.5, "lognormal": 1.0}

_Probability = Annotated[float, Field(strict=True, ge=0, le=1, allow_inf_nan=False)]
_Points = Annotated[list[tuple[Size, _Probability]], Field(min_length=1, max_length=MAX_POINTS)]
_POINTS = TypeAdapter(_Points)
_Nodes = Annotated[
    list[Name],
    Field(min_length=1),
    BeforeValidator(
        lambda value: [value] if isinstance(value, str) else value,
        json_schema_input_type=str | list[str],
    ),
]


class Workload(Model):
    """TCP transfers with Poisson arrivals, each between a random pair of nodes."""

    name: Name = Field(description="Its transfers are called NAME.1, NAME.2, and so on.")
    sources: _Nodes | None = Field(
        default=None,
        validation_alias="from",
        serialization_alias="from",
        description="One ingress or several; by default every node.",
    )
    to: _Nodes | None = Field(
        default=None, description="One egress or several; by default every node."
    )
    rate: Capacity | None = Field(
        default=None, description="The mean rate that all its transfers offer together."
    )
    arrivals: float | None = Field(
        default=None,
        strict=True,
        gt=0,
        allow_inf_nan=False,
        description="In place of `rate`: transfers per second.",
    )
    size: TransferSize | None = Field(default=None, description="The mean size of a transfer.")
    distribution: Literal["fixed", "exponential", "pareto", "lognormal"] | None = Field(
        default=None, description="How sizes vary around `size`; by default they are fixed."
    )
    shape: float | None = Field(
        default=None,
        strict=True,
        gt=0,
        le=10,
        description="Pareto's index (1.5), or the standard deviation of the logarithm (1).",
    )
    cdf: _Points | str | None = Field(
        default=None,
        description="In place of `size`: a file, or pairs of size and cumulative probability.",
    )
    start: Time = Field(default=0.0, description="When arrivals begin.")
    stop: Time | None = Field(default=None, description="When they end; by default with the run.")
    weight: Weight = Field(default=1.0, description="The weight of each pair's flow.")
    sticky: Flag = Field(default=False, description="Keep each transfer on one path.")
    controller: str | None = Field(
        default=None, description="The law of its flows; by default the run's."
    )

    @field_validator("cdf", mode="wrap")
    @classmethod
    def _file_or_points(
        cls, value: object, _: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        """One of the two by its type, so that an error speaks only of that one."""
        if value is None or isinstance(value, str | os.PathLike):
            return value and os.fspath(value)
        points = _POINTS.validate_python(value, context=info.context)
        if fault := misplaced(points):
            raise ValueError(f"point {fault[0] + 1}: {fault[1]}")
        return points

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.name) > _LONGEST_NAME:
            raise ValueError(f"a workload's name has at most {_LONGEST_NAME} characters")
        for one, other in ("rate", "arrivals"), ("size", "cdf"):
            if (getattr(self, one) is None) == (getattr(self, other) is None):
                raise ValueError(f"needs either `{one}` or `{other}`, and not both")
        if self.cdf is not None and self.distribution:
            raise ValueError("`distribution` goes with `size`; a `cdf` is one itself")
        if self.shape is not None and self.distribution not in _SHAPES:
            raise ValueError('`shape` goes with distribution = "pareto" or "lognormal"')
        if self.distribution == "pareto" and self.shape_or_default <= 1:
            raise ValueError("a Pareto distribution has a mean only if `shape` is above 1")
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop must come after start ({format_time(self.start)})")
        for key, nodes in ("from", self.sources), ("to", self.to):
            if (node := repeated(nodes or ())) is not None:
                raise ValueError(f"`{key}` names {shown(node)} twice")
        if self.to and len(self.to) == 1 and self.sources == self.to:
            raise ValueError(f"`from` and `to` are both {shown(self.to[0])}")
        return self

    @property
    def shape_or_default(self) -> float:
        return self.shape or _SHAPES.get(self.distribution or "", 0.0)

    @property
    def points(self) -> list[tuple[int, float]]:
        """The CDF, which loading a scenario reads from its file."""
        return self.cdf if isinstance(self.cdf, list) else []

    @property
    def mean_size(self) -> float:
        """Between two points of a CDF, every size is as likely."""
        if self.size:
            return self.size
        first, least = self.points[0]
        return first * least + sum(
            (a + b) / 2 * (q - p) for (a, p), (b, q) in pairwise(self.points)
        )

    @property
    def arrival_rate(self) -> float:
        """Transfers per second."""
        return self.arrivals or (self.rate or 0.0) / 8 / max(self.mean_size, 1.0)
