"""The projected split update of Paganini and Mallada, equations 35 and 36."""

from collections.abc import Mapping

# A share this small is rounding error, and would keep its neighbour from sending our way.
LEAST_SHARE = 1e-12


def project(shares: Mapping[int, float], drift: Mapping[int, float]) -> dict[int, float]:
    """The split nearest to `shares + drift`, without its zeros.

    Blocked hops are those missing from `drift`; they have no share. This is the paper's step,
    except that one which meets a boundary slides along it. Cutting it short there would let a
    tiny share hold up all the others.
    """
    # Only differences count, and a large common part would swallow the shares' digits.
    best = max(drift.values())
    point = {tag: shares.get(tag, 0.0) + (value - best) for tag, value in drift.items()}
    total = level = 0.0
    for count, value in enumerate(sorted(point.values(), reverse=True), 1):
        total += value
        if value <= (total - 1) / count:
            break
        level = (total - 1) / count
    return normalised({tag: x - level for tag, x in point.items() if x - level > LEAST_SHARE})


def normalised(shares: Mapping[int, float]) -> dict[int, float]:
    total = sum(shares.values())
    return {tag: share / total for tag, share in shares.items()}
