"""The base model and the value types that node files and scenarios share."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from mpathd.config.errors import printable, shown
from mpathd.config.units import MAX_SIZE, Rate, Size, Time, format_rate, format_size, format_time
from mpathd.wire.constants import MAX_HOPS, MAX_PATHS

FORMAT = 1
MAX_NAME = 64
MAX_CLASSES = 1000
LEAST_COST, MOST_COST = 1e-15, 1e10


class Model(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", validate_by_name=True, serialize_by_alias=True
    )


def _format(value: object) -> object:
    if isinstance(value, int) and value > FORMAT:
        raise ValueError(f"{value} needs a newer mpathd; this one reads format {FORMAT}")
    return value


def composed(name: str) -> str:
    """Systems store an accent in two ways that look alike; both must name the same node."""
    return unicodedata.normalize("NFC", name)


def _name(name: str) -> str:
    # Composing takes quadratic time over a run of accents, and shortens a name at most fourfold.
    if len(name) <= 4 * MAX_NAME:
        name = composed(name)
    if not name.strip() or len(name) > MAX_NAME:
        raise ValueError(f"a name has 1 to {MAX_NAME} characters, not all blank; got {shown(name)}")
    if printable(name, keep="") != name:
        raise ValueError(f"{shown(name)} holds a character that cannot be printed")
    return name


def _route(nodes: list[str]) -> list[str]:
    if not 2 <= len(nodes) <= MAX_HOPS + 1:
        raise ValueError(f"a path has 1 to {MAX_HOPS} hops and names both of its ends")
    if (node := repeated(nodes)) is not None:
        raise ValueError(f"the path has a loop: it visits {shown(node)} twice")
    return nodes


def within(low: float, high: float, show: Callable[[float], str]) -> AfterValidator:
    """A range check whose message carries units."""

    def check(value: float) -> float:
        if value < low:
            raise ValueError(f"must be at least {show(low)}, not {show(value)}")
        if value > high:
            raise ValueError(f"must be at most {show(high)}, not {show(value)}")
        return value

    return AfterValidator(check)


Format = Annotated[int, Field(strict=True, ge=1, le=FORMAT), BeforeValidator(_format)]
Name = Annotated[str, AfterValidator(_name)]
Flag = Annotated[bool, Field(strict=True)]
Capacity = Annotated[Rate, within(1e3, 1e14, format_rate)]
Delay = Annotated[Time, within(0, 10, format_time)]
Buffer = Annotated[Time, within(1e-4, 10, format_time)]
TransferSize = Annotated[Size, within(1, MAX_SIZE, format_size)]
Loss = Annotated[float, Field(strict=True, ge=0, le=1, allow_inf_nan=False)]
Weight = Annotated[float, Field(strict=True, ge=1e-6, le=1e6, allow_inf_nan=False)]
Cost = Annotated[float, Field(strict=True, ge=LEAST_COST, le=MOST_COST, allow_inf_nan=False)]
Queue = Literal["fifo", "fq"]
PathCount = Annotated[int, Field(strict=True, ge=1, le=MAX_PATHS)]
Paths = Annotated[
    list[Annotated[list[Name], AfterValidator(_route)]], Field(min_length=1, max_length=MAX_PATHS)
]


def repeated(names: Iterable[str]) -> str | None:
    """The first name that appears twice."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return None


def check_rate_limits(min_rate: float | None, max_rate: float | None) -> None:
    """Refuse a floor above the ceiling."""
    if min_rate is not None and max_rate is not None and min_rate > max_rate:
        raise ValueError(
            f"min_rate ({format_rate(min_rate)}) is above max_rate ({format_rate(max_rate)})"
        )


def check_paths(key: str, paths: Sequence[list[str]], source: str, target: str) -> None:
    """Refuse a path that does not join `source` to `target`, or that is listed twice."""
    for number, path in enumerate(paths, 1):
        if (path[0], path[-1]) != (source, target):
            raise ValueError(
                f"{key}[{number}]: must start at {shown(source)} and end at {shown(target)}"
            )
        if path in paths[: number - 1]:
            raise ValueError(f"{key}[{number}]: repeats an earlier path")


def limit_search(data: Any) -> Any:
    """Whoever gives a valid `max_paths` means it for found paths too, unless they say otherwise."""
    most = data.get("max_paths") if isinstance(data, dict) else None
    return {"search_paths": most} | data if type(most) is int and 0 < most <= MAX_PATHS else data
