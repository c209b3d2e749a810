"""A stall says nothing of the round trips that follow it."""

import pytest
from pytest import approx

from mpathd.links.stream import FIRST_TIMEOUT, Stream


@pytest.mark.parametrize("noticed_first", [False, True])
def test_a_frame_lost_just_after_a_stall_is_soon_repeated(noticed_first):
    frames = [b"down"]
    sender = Stream(lambda: frames.pop() if frames else None, 100)
    receiver = Stream(lambda: None, 100)
    (held,) = sender.transmit(1.0)
    if noticed_first:
        sender.hurry(15.0)
    assert receiver.receive(held, 15.0) == [b"down"]
    (acknowledgement,) = receiver.transmit(15.0)
    sender.receive(acknowledgement, 15.0)
    frames.append(b"up")
    assert len(sender.transmit(15.0)) == 1  # and lost
    if not noticed_first:
        sender.hurry(15.0)
        sender.transmit(15.0)
    assert sender.deadline == approx(15.0 + FIRST_TIMEOUT)
    (repeat,) = sender.transmit(sender.deadline)
    assert receiver.receive(repeat, 15.3) == [b"up"]
