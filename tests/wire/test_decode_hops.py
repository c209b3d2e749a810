import pytest

from mpathd.wire.capture.decode import describe_datagram


@pytest.mark.parametrize("kind", [0x31, 0x32, 0x33])
def test_every_hop_count_decodes_or_is_called_malformed(kind):
    for hops in range(256):
        problem = describe_datagram(bytes([kind, 0, hops]) + bytes(8000)).get("problem")
        assert (problem == f"malformed: {hops} hops") == (hops > 32)
