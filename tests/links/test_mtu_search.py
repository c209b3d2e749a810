import math
import random

import pytest

from mpathd.links.mtu import MtuSearch


def search_until_done(search, now, mtu, loss=0.0, chance=random.Random(1).random):  # noqa: B008
    search.check(now)
    while search.deadline < math.inf:
        now = search.deadline
        for stage, size in search.poll(now, 100e6):
            if size <= mtu and chance() >= loss:
                search.answered(stage, size, now)
    return now


def test_every_mtu_is_found_exactly_within_a_second():
    for mtu in range(1200, 1501):
        search = MtuSearch(1200)
        assert search_until_done(search, 0.0, mtu) < 1
        assert search.mtu == mtu


def test_a_healthy_link_costs_one_round_and_changes_are_followed():
    search = MtuSearch(1200)
    assert search_until_done(search, 1.0, 1500) == 1.0
    assert not search.stale(2.0)
    search_until_done(search, 3.1, 1300)
    assert search.mtu == 1300
    search_until_done(search, 40.0, 1400)
    assert search.mtu == 1400


@pytest.mark.parametrize("mtu", [1300, 1500])
def test_random_loss_is_not_taken_for_a_limit(mtu):
    found = []
    for _ in range(200):
        search = MtuSearch(1200)
        search_until_done(search, 0.0, mtu, loss=0.75)
        found.append(search.mtu)
    assert found.count(mtu) >= 197


@pytest.mark.parametrize("answered", [False, True], ids=["next round", "next search"])
def test_a_dip_of_the_capacity_does_not_put_off_later_probes(answered):
    search = MtuSearch(1200)
    search.check(1.0)
    for stage, size in search.poll(1.0, 1e3):
        if answered:
            search.answered(stage, size, 1.0)
    assert search.poll(1.01, 100e6) == []
    search.check(3.0)
    assert [size for _, size in search.poll(3.0, 100e6)] == [1201] * (not answered) + [1500, 1200]


def test_a_peer_that_falls_behind_is_not_buried_in_probes():
    search, rounds = MtuSearch(1200), []
    search.check(1.0)
    while search.deadline < 6:
        rounds.append(search.poll(search.deadline, 100e6))
    assert len(rounds) < 30


@pytest.mark.parametrize("mtu", [1400, 1500])
def test_probes_leave_a_thin_link_most_of_its_rate(mtu):
    """The rate is known once the first pair has crossed."""
    rate, search, answers, free, bits = 128e3, MtuSearch(1200), [], 0.0, 0
    for now in (step / 100 for step in range(3000)):
        search.check(now)
        for stage, size in search.poll(now, 100e9, 0.04, rate if now > 0.3 else math.inf):
            bits += 8 * size
            if size <= mtu:
                free = max(free, now) + 8 * size / rate
                answers.append((free + 0.04, stage, size))
        while answers and answers[0][0] <= now:
            search.answered(*answers.pop(0)[1:], now)
        assert search.proven <= mtu
        assert free - now < 0.75
    assert bits / 30 < (0.05 if mtu == 1500 else 0.3) * rate


def test_packets_are_halved_from_the_first_sign_of_a_narrower_way_and_not_for_a_recheck():
    search = MtuSearch(1200)
    assert search.proven == 1200
    search_until_done(search, 1.0, 1500)
    search.check(4.0)
    _, witness = search.poll(4.0, 100e6)
    assert search.proven == 1500
    search.answered(*witness, 4.01)
    assert (search.proven, search.mtu) == (1200, 1500)
    search_until_done(search, 4.01, 1400)
    assert search.proven == search.mtu == 1400
