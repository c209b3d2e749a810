"""One direction of the emulator, in virtual time. At 12 Mbit/s a full packet takes 1 ms."""

import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpathd.config.underlay import Underlay
from mpathd.lab.emulator._emulator import Way, pump
from mpathd.lab.emulator.control import Counters, way_arguments

MS = 1_000_000


def make(seed="1", begin=True, **keys):
    keys = {"buffer": "10MB"} | ({} if "trace" in keys else {"rate": "12Mbit"}) | keys
    way = Way(**way_arguments(Underlay(**keys).ways()[0], seed))
    if begin:
        way.begin(0)
    return way


def play(way, times, size=1500):
    """Send a packet at each of these milliseconds. Returns when each arrived, by its number."""
    arrived, waiting = {}, [(round(at * MS), number) for number, at in enumerate(times)][::-1]
    while (due := way.due()) is not None or waiting:
        if waiting and (due is None or waiting[-1][0] <= due):
            now, number = waiting.pop()
            way.put(now, number.to_bytes(4).ljust(size, b"x"))
            continue
        while packet := way.take(due):
            assert packet[4:] == b"x" * (size - 4)
            arrived[int.from_bytes(packet[:4])] = due / MS
    return arrived


def times(way, sent, size=1500):
    return list(play(way, sent, size).values())


def counters(way):
    return Counters(*way.counters(0))


@pytest.fixture
def trace(tmp_path):
    def write(text):
        (tmp_path / "trace").write_text(text)
        return tmp_path / "trace"

    return write


def test_packets_queue_at_the_rate_and_then_travel():
    way = make(delay="20ms")
    assert times(way, [0, 0, 0, 10]) == [21, 22, 23, 31]
    assert counters(way) == (6000, 4, 0, 0, 0, pytest.approx(0.007))


@pytest.mark.parametrize("buffer", ["4500B", "3ms"])
def test_a_full_buffer_drops_the_newest(buffer):
    way = make(buffer=buffer)
    assert play(way, [0] * 5 + [1, 1]) == {0: 1, 1: 2, 2: 3, 5: 4}
    assert counters(way).overflowed == 3


def test_a_packet_over_the_mtu_vanishes():
    way = make(mtu=1400)
    assert not play(way, [0], 1401) and play(way, [1], 1400)
    assert counters(way).too_big == 1


def test_a_packet_is_sent_across_steps_and_the_trace_repeats(trace):
    way = make(trace=trace("0ms,18\n1ms,0\n4ms,6\n7ms,0\n"))
    assert times(way, [0] * 6) == pytest.approx([2 / 3, 5, 7, 10 + 2 / 3, 15, 17], abs=1e-5)


def test_a_mahimahi_line_is_one_packet_and_an_unused_one_is_wasted(trace):
    file = trace("2\n2\n5\n10\n")
    assert times(make(trace=file), [0] * 6) == [1.5, 2, 5, 10, 11.5, 12]
    assert times(make(trace=file), [6, 6]) == [10, 11.5]


def test_a_traces_delay_adds_to_the_links_and_cannot_reorder(trace):
    way = make(trace=trace("0,12,50\n0.01,12,5\n1,12,5"), delay="1ms")
    assert play(way, [0, 20, 100]) == {0: 52, 1: 52, 2: 107}


def test_a_stall_holds_packets_and_loses_none():
    way = make(stall="30ms", stall_every="100ms")
    assert times(way, [68, 69.5, 80, 175]) == [69, 100.5, 101.5, 201]


def test_until_it_begins_a_link_is_steady_at_its_mean(trace):
    way = make(begin=False, trace=trace("0,0\n1,24\n"), stall="90ms", stall_every="100ms")
    assert times(way, [50]) == [51]
    way.begin(500 * MS)
    assert times(way, [500]) == [1500.5]


def test_a_new_rate_applies_to_what_is_queued():
    way = make()
    way.put(0, bytes(1500))
    way.set_rate(MS // 2, 1.2e6)
    assert way.due() == 5.5 * MS


def test_a_late_caller_takes_nothing_from_the_rate():
    way = make()
    for _ in range(100):
        way.put(0, bytes(1500))
    assert len(list(iter(lambda: way.take(50 * MS), None))) == 50


def test_jitter_is_uniform_and_follows_the_seed():
    def extras(seed):
        arrived = play(make(seed, delay="5ms", jitter="30ms"), range(0, 80_000, 40))
        return [at - 40 * number - 6 for number, at in arrived.items()]

    found = extras("1")
    assert 0 <= min(found) < 0.1 and 29.9 < max(found) <= 30
    assert sum(found) / len(found) == pytest.approx(15, abs=0.6)
    assert found == extras("1") != extras("2")


def test_a_period_of_jitter_is_the_same_whatever_the_traffic():
    def extras(sent):
        arrived = times(make(jitter="5ms", jitter_period="200ms"), sent)
        return [round(at - left, 6) for at, left in zip(arrived, sent, strict=True)]

    first, second = extras([10, 210])
    assert first != second and extras([0, 50, 100, 250, 300]) == [first] * 3 + [second] * 2


def test_lost_packets_use_the_link_and_follow_the_seed():
    way = make(loss=0.1)
    arrived = play(way, [0] * 5000)
    assert all(at == number + 1 for number, at in arrived.items())
    assert counters(way).lost == 5000 - len(arrived) == pytest.approx(500, abs=65)
    assert arrived == play(make(loss=0.1), [0] * 5000) != play(make("2", loss=0.1), [0] * 5000)
    assert not play(make(loss=1.0), [0, 0])


@given(st.lists(st.floats(0, 300), max_size=200), st.integers(4, 1500))
def test_order_is_kept_and_every_packet_is_counted(sent, size):
    way = make(jitter="30ms", loss=0.2, buffer="9kB", stall="40ms", stall_every="100ms")
    arrived, count = list(play(way, sorted(sent), size)), counters(way)
    assert arrived == sorted(arrived)
    assert len(arrived) + count.lost + count.overflowed == len(sent)


def test_the_pump_moves_packets_until_it_is_called():
    left, source = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    sink, right = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    with left, source, sink, right:
        left.send(b"hello")
        began = time.monotonic()
        pump([(make(delay="20ms"), source.fileno(), sink.fileno())], right.fileno())
        assert right.recv(99) == b"hello" and time.monotonic() - began >= 0.02
