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


def refresh(view: PathReport, path: PathReport) -> None:
    """Bring the law's view of a path up to date. Only its `state` is the law's to keep."""
    view.nodes, view.cost, view.capacity = path.nodes, path.cost, path.capacity
    view.rate, view.sent, view.rtt = path.rate, path.sent, path.rtt
    view.loss, view.congested, view.price = path.loss, path.congested, path.price
    view.hops = list(path.hops)


def in_order(
    rates: Sequence[float], left: Sequence[PathReport], views: Sequence[PathReport]
) -> Sequence[float]:
    """Put `rates` in the order of `views`, if the law has rearranged those paths into `left`."""
    if len(rates) != len(views):
        raise ValueError(f"the law returned {len(rates)} rates for {len(views)} paths")
    if all(map(is_, left, views)):
        return rates
    before, after = list(map(id, views)), list(map(id, left))
    if sorted(before) != sorted(after):
        return rates
    by_path = dict(zip(after, rates, strict=True))
    return [by_path[path] for path in before]
