import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpathd.config.errors import RunError
from mpathd.lab.agent.barrier import follow, lead


@pytest.fixture
def address():
    """Bound but not listening, so that only the leader can take the port."""
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()


def test_a_clock_that_is_an_hour_fast_starts_with_the_others(address):
    with ThreadPoolExecutor() as pool:
        leader = pool.submit(lead, address, ["b"], "same", 600)
        start = follow(address, "b", "same", 600, clock=lambda: time.time() + 3600)
    assert start.run == leader.result().time
    assert abs(start.time - 3600 - start.run) <= start.error + 1e-6


def test_another_scenario_stops_both_sides(address):
    with ThreadPoolExecutor() as pool:
        leader = pool.submit(lead, address, ["b"], "one", 600)
        with pytest.raises(RunError, match="gave up"):
            follow(address, "b", "other", 600)
    with pytest.raises(RunError, match="another scenario"):
        leader.result()


def test_an_absent_node_is_named(address):
    with pytest.raises(RunError, match="'b' did not join"):
        lead(address, ["b"], "same", 0.01)
