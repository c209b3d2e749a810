"""What a law is handed: copies that it may change as it likes, without harm to the originals."""

import copy
from collections.abc import Sequence
from operator import is_
from typing import Any

from mpathd.controllers.interface import PathReport

_SCALARS = frozenset({str, float, int, bool, type(None)})


def copied(value: Any) -> Any:
    """A deep copy. Notes are copied at every step, and for JSON this is several times faster."""
    kind = type(value)
    if kind in _SCALARS:
        return value
    if kind is list:
        return [x if type(x) in _SCALARS else copied(x) for x in value]
    if kind is dict:
        return {key: x if type(x) in _SCALARS else copied(x) for key, x in value.items()}
    return copy.deepcopy(value)


def refresh(lent: PathReport, path: PathReport) -> None:
    """Bring the law's copy of a path up to date. Only its `state` is the law's to keep."""
    lent.nodes, lent.cost, lent.capacity = path.nodes, path.cost, path.capacity
    lent.rate, lent.sent, lent.rtt = path.rate, path.sent, path.rtt
    lent.loss, lent.congested, lent.price = path.loss, path.congested, path.price
    lent.hops = list(path.hops)


def in_order(
    rates: Sequence[float], left: Sequence[PathReport], lent: Sequence[PathReport]
) -> Sequence[float]:
    """Put `rates` in the order of `lent`, if the law has rearranged those paths into `left`."""
    if len(rates) != len(lent):
        raise ValueError(f"the law returned {len(rates)} rates for {len(lent)} paths")
    if all(map(is_, left, lent)):
        return rates
    before, after = list(map(id, lent)), list(map(id, left))
    if sorted(before) != sorted(after):
        return rates
    by_path = dict(zip(after, rates, strict=True))
    return [by_path[path] for path in before]
