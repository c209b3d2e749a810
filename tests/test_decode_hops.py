import pytest

from mpathd.wire.decode import _datagram


@pytest.mark.parametrize("kind", [0x11, 0x12, 0x13])
def test_every_hop_count_decodes_or_is_called_malformed(kind):
    for hops in range(256):
        problem = _datagram(bytes([kind, 0, hops]) + bytes(8000)).get("problem")
        assert (problem == f"malformed: {hops} hops") == (hops > 32)
