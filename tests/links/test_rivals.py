"""Whose queue a pause finds."""

import pytest

from mpathd.links.echoes import Echo
from mpathd.links.rivals import Pause

CAPACITY, BEAT, OWN = 128e3, 0.05, 0.2


@pytest.mark.parametrize("rival", [0.0, 0.4])
def test_a_thin_links_own_heartbeats_are_no_rival(rival):
    pause = Pause(Echo(2.0, 0.0, 0.0, 2.0, 0.0))
    for beat in range(1, 5):
        left, sent = beat * BEAT, beat * BEAT * OWN * CAPACITY
        queue = 2.0 - left * (1 - OWN - rival)
        pause.observe(Echo(left + queue, sent, sent, queue, queue), CAPACITY)
    assert pause.foreign(0.2, CAPACITY) == pytest.approx(rival)


def test_small_packets_that_fill_a_slow_link_end_its_pause():
    pause, ends = Pause(Echo(2.0, 0.0, 0.0, 2.0, 0.0)), []
    for beat, sent in enumerate([1000, 2000, 3000, 3000 + 0.9 * BEAT * CAPACITY], 1):
        ends.append(pause.observe(Echo(beat * BEAT + 2.0, sent, sent, 2.0, 2.0), CAPACITY))
    assert ends == [False, False, False, True]
