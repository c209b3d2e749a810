"""The Scapy layers of encrypted links, against bytes laid out by hand."""

import pytest
from scapy.layers.inet import UDP

from mpathd.wire.layers import Initiation, Response, Sealed

KEY, TAG = bytes(range(32)), b"t" * 16


@pytest.mark.parametrize("ciphertext", [b"", b"secret"])
@pytest.mark.parametrize(
    ("layer", "fields", "header"),
    [
        (Initiation, {"ephemeral": KEY}, b"\x41\0\0\0" + KEY),
        (Response, {"index": 0x010203, "ephemeral": KEY}, b"\x42\1\2\3" + KEY),
        (Sealed, {"index": 0x010203, "counter": 0x04050607}, b"\x43\1\2\3\4\5\6\7"),
    ],
    ids=["initiation", "response", "sealed"],
)
def test_a_layer_builds_and_reads_its_datagram(layer, fields, header, ciphertext):
    fields = fields | {"ciphertext": ciphertext, "auth_tag": TAG}
    raw = bytes(UDP() / layer(**fields))
    assert raw[8:] == header + ciphertext + TAG
    assert fields.items() <= UDP(raw)[layer].fields.items()
