"""The paths that carry a flow's copies, and the queue that it keeps in reserve."""

import pytest

from mpathd.controllers.interface import TICK, PathReport
from mpathd.daemon.flows.copies import companions
from mpathd.daemon.flows.fades import faded
from mpathd.daemon.flows.reserve import HALF_LIFE, WINDOWS, Reserve
from mpathd.routing.paths import PathKey


def test_copies_take_the_paths_that_share_the_fewest_links_and_then_nodes():
    routes = {"abz": (0, 0), "abcz": (0, 1, 0), "aebz": (2, 0, 3), "adz": (1, 0)}
    paths = [PathKey(tuple(nodes), tags) for nodes, tags in routes.items()]
    assert companions(paths, 0) == [[]] * 4
    assert companions(paths, 1)[0] == [3]
    assert companions(paths, 2)[0] == [3, 2]
    assert companions(paths[:2], 3) == [[1], [0]]
    assert companions(paths[:1], 1) == [[]]


def test_a_reserve_follows_a_fall_of_the_capacity_and_fades():
    reserve, path = Reserve(), PathReport(("a", "b"), 1.0, 20e6, rtt=0.04)

    def run(seconds, capacity, sent):
        path.capacity, path.sent = capacity, sent
        for _ in range(round(seconds / TICK)):
            reserve.step({"key": path}, TICK)
        return reserve.bits

    assert run(3, 20e6, 25e6) == run(1, 20e6, 1e6) == 0
    run(3, 20e6, 20e6)
    assert run(TICK, 5e6, 5e6) == pytest.approx(WINDOWS * 15e6 * (0.04 + TICK), rel=0.01)
    assert run(2.1 * HALF_LIFE, 5e6, 5e6) < 1


def test_a_new_path_has_no_reserve_of_the_one_that_it_replaced():
    reserve, path = Reserve(), PathReport(("a", "b"), 1.0, 20e6, sent=20e6, rtt=0.04)
    for _ in range(100):
        reserve.step({"wide": path}, TICK)
    path.capacity = 5e6
    reserve.step({"narrow": path}, TICK)
    assert reserve.bits == 0


@pytest.mark.parametrize(
    ("capacity", "moving", "backlog", "expected"),
    [
        (0.3e6, True, 0, True),
        (0.3e6, False, 0, False),
        (0.3e6, True, 2e6, False),
        (4e6, True, 0, False),
    ],
)
def test_a_path_has_faded_if_it_adds_little_and_is_later_than_the_queue_is_long(
    capacity, moving, backlog, expected
):
    paths = [PathReport(("a", "b"), 1.0, c, rate=c, rtt=0.05) for c in (8e6, capacity)]
    assert faded(paths, [True, moving], backlog) == [False, expected]
