"""Probes on a narrow path speed up after a disturbance, within a budget."""

import pytest

from mpathd.controllers.cadence import Cadence
from mpathd.controllers.interface import PathReport


def intervals(rate_at, seconds, may_hurry=True):
    cadence, now = Cadence(may_hurry), 0.0
    cadence.set_paths(0.0015, running=False)
    while now < seconds:
        yield (dt := cadence.interval)
        now += dt
        cadence.observe([PathReport(("a", "b"), 1e-6, 1e6, rate_at(now))], dt)


def test_a_change_is_followed_closely_and_then_left():
    seen = list(intervals(lambda now: 5e5 if now < 2 else 8e5, 8))
    assert (seen[0], min(seen), seen[-1]) == pytest.approx((0.1, 0.03, 0.1))


@pytest.mark.parametrize(("may_hurry", "part"), [(True, 0.2), (False, 0)])
def test_a_restless_flow_hurries_only_part_of_the_time(may_hurry, part):
    seen = intervals(lambda now: 1e5 + 8e5 * (now % 1), 400, may_hurry)
    assert sum(dt for dt in seen if dt < 0.05) / 400 == pytest.approx(part, abs=0.02)
