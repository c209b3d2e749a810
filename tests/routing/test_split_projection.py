import random

import pytest

from mpathd.routing.vector.splits import project


def cases(size):
    rng = random.Random(1)
    for _ in range(300):
        weights = [1, *(rng.choice([0, rng.uniform(0.1, 1)]) for _ in range(rng.randint(1, 6)))]
        shares = {tag: w / sum(weights) for tag, w in enumerate(weights) if w}
        yield shares, {tag: rng.uniform(-size, size) for tag in range(len(weights))}


def test_a_small_step_is_the_papers_iteration():
    for shares, drift in cases(0.001):
        free = set(drift)
        while True:
            mean = sum(drift[tag] for tag in free) / len(free)
            leaving = {tag for tag in free if drift[tag] < mean and tag not in shares}
            if not leaving:
                break
            free -= leaving
        expected = {tag: shares.get(tag, 0) + drift[tag] - mean for tag in free}
        assert project(shares, drift) == pytest.approx(expected)


def test_a_large_step_ends_at_the_nearest_split():
    for shares, drift in cases(2):
        result = project(shares, drift)
        assert sum(result.values()) == pytest.approx(1) and min(result.values()) > 0
        # The optimality condition: no corner of the simplex lies towards the target.
        gap = {tag: shares.get(tag, 0) + drift[tag] - result.get(tag, 0) for tag in drift}
        assert max(gap.values()) <= sum(gap[tag] * result[tag] for tag in result) + 1e-9


def test_huge_equal_prices_move_nothing():
    assert project({1: 0.25, 2: 0.75}, {1: -1e30, 2: -1e30}) == {1: 0.25, 2: 0.75}
