"""Two ends of a stream, whose segments are lost, repeated and reordered at will."""

import math

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from mpathd.links.stream import MAX_TIMEOUT, WINDOW, Stream
from mpathd.wire.control import MAX_SEGMENT_DATA, decode_segment, encode_segment

MAX_FRAME = 20 * MAX_SEGMENT_DATA
ENDS = st.sampled_from([0, 1])


class End:
    def __init__(self):
        self.waiting, self.expected, self.received, self.inbound = [], [], [], []
        self.stream = Stream(lambda: self.waiting.pop(0) if self.waiting else None, MAX_FRAME)


class Streams(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.ends, self.now = (End(), End()), 0.0

    @rule(end=ENDS, size=st.sampled_from([1, 90, MAX_SEGMENT_DATA - 4, MAX_FRAME, MAX_FRAME + 1]))
    def write(self, end, size):
        expected = self.ends[1 - end].expected
        frame = bytes([len(expected) % 256]) * size
        self.ends[end].waiting.append(frame)
        expected.append(frame if size <= MAX_FRAME else b"")
        self.transmit(end)

    @rule(end=ENDS)
    def transmit(self, end):
        stream = self.ends[end].stream
        segments = stream.transmit(self.now)
        assert len(segments) <= WINDOW
        assert stream.deadline == math.inf or self.now < stream.deadline <= self.now + MAX_TIMEOUT
        self.ends[1 - end].inbound += map(encode_segment, segments)

    @rule(end=ENDS, ages=st.lists(st.integers(0, 40), max_size=30))
    def deliver(self, end, ages):
        """What is not picked is lost, unless it is picked later."""
        here = self.ends[end]
        for age in ages if here.inbound else ():
            segment = decode_segment(here.inbound[-1 - age % len(here.inbound)])
            here.received += here.stream.receive(segment, self.now)
        self.transmit(end)

    @rule(seconds=st.sampled_from([0.001, 0.3, 5, 2**32 / 1000 - 1]))  # the last wraps the stamps
    def pause(self, seconds):
        self.now += seconds

    @rule(end=ENDS)
    def hurry(self, end):
        self.ends[end].stream.hurry(self.now)

    @invariant()
    def frames_arrive_once_and_in_order(self):
        for end in self.ends:
            assert end.received == end.expected[: len(end.received)]

    def teardown(self):
        self.now += MAX_TIMEOUT
        for turn in range(1000):
            here = self.ends[turn % 2]
            here.inbound.clear()
            self.transmit(1 - turn % 2)
            for data in here.inbound:
                here.received += here.stream.receive(decode_segment(data), self.now)
            if turn > 1 and all(end.stream.deadline == math.inf for end in self.ends):
                break
        for end in self.ends:
            assert end.received == end.expected
            assert end.stream.deadline == math.inf


TestStreams = Streams.TestCase
