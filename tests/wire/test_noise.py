"""The handshake is the Noise protocol that it claims to be."""

import os

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from noise.connection import NoiseConnection

from mpathd.wire import noise

# The values for this protocol among the public vectors of Cacophony, by John Galt.
PROLOGUE, PSK = b"John Galt", b"This is my Austrian perspective!"
SECRETS = [
    bytes.fromhex("893e28b9dc6ca8d611ab664754b8ceb7bac5117349a4439a6b0569da977c464a"),
    bytes.fromhex("bbdb4cdbd309f1a1f2e1456967fe288cadd6f712d65dc7b7793d5e63da6b375b"),
]
HASH = "9f3b1f9afd7767767b5b9d1069844a6154fdbdcc36dfb3e31c0fffc5c973d530"
MESSAGES = {
    b"Ludwig von Mises": "ca35def5ae56cec33dc2036731ab14896bc4c75dbb07a61f879f8e3afa4c7944"
    "7c37a89fc17813788d30df2d59501d6066f5f8aecc3406bbd9829f2d24a531b1",
    b"Murray Rothbard": "95ebc60d2b1fa672c1f46a8aa265ef51bfe38e7ccb39ec5be34069f144808843"
    "2f29d79368ef9de4e1ae7a362fb05bf0ad668e026bf5714554497b3a720461",
    b"F. A. Hayek": "7c01e898a6201f36aecee532e29cd0b7f8ffa29d3366ad0dce39a6",
    b"Carl Menger": "a9ff535aace3db6a1da1a7fb00fe2de2622bb373abad9fb42c00e0",
    b"Jean-Baptiste Say": "6cfc49a3e65472edc2d0152abe5ce950170a8a47c959f30bd48b5f0aacf29adbfd",
}


def test_the_public_vector_is_matched():
    first, second, *later = MESSAGES
    initiator = noise.Initiator(PSK, PROLOGUE, first, SECRETS[0])
    responder = noise.Responder(PSK, PROLOGUE, initiator.message)
    state, response = responder.finish(second, SECRETS[1])
    assert (initiator.message.hex(), response.hex()) == (MESSAGES[first], MESSAGES[second])
    assert responder.payload == first and initiator.finish(response) == (state, second)
    assert state.hash.hex() == HASH
    for number, plain in enumerate(later):
        cipher, nonce = AESGCM(state.split()[number % 2]), (number // 2).to_bytes(12)
        assert cipher.encrypt(nonce, plain, b"").hex() == MESSAGES[plain]


@pytest.mark.parametrize("we_begin", [True, False])
def test_an_independent_implementation_completes_it(we_begin):
    other = NoiseConnection.from_name(noise.PROTOCOL)
    other.set_as_responder() if we_begin else other.set_as_initiator()
    other.set_psks(psk=PSK)
    other.set_prologue(b"mpathd 2")
    other.start_handshake()
    if we_begin:
        initiator = noise.Initiator(PSK, b"mpathd 2", b"ours", os.urandom(32))
        assert other.read_message(initiator.message) == b"ours"
        state, payload = initiator.finish(bytes(other.write_message(b"theirs")))
    else:
        responder = noise.Responder(PSK, b"mpathd 2", bytes(other.write_message(b"theirs")))
        state, response = responder.finish(b"ours", os.urandom(32))
        assert other.read_message(response) == b"ours"
        payload = responder.payload
    assert payload == b"theirs" and other.get_handshake_hash() == state.hash
    assert AESGCM(state.split()[we_begin]).decrypt(bytes(12), other.encrypt(b"x"), b"") == b"x"


def test_every_changed_or_cut_message_is_refused_and_spoils_nothing():
    initiator = noise.Initiator(PSK, PROLOGUE, b"a", SECRETS[0])
    _, response = noise.Responder(PSK, PROLOGUE, initiator.message).finish(b"b", SECRETS[1])
    readers = [
        (initiator.message, lambda message: noise.Responder(PSK, PROLOGUE, message)),
        (response, initiator.finish),
    ]
    for good, read in readers:
        for at in range(len(good)):
            for bad in good[:at], good[:at] + bytes([good[at] ^ 0x80]) + good[at + 1 :]:
                with pytest.raises(noise.Invalid):
                    read(bad)
    with pytest.raises(noise.Invalid):
        initiator.finish(bytes(32) + response[32:])  # a point of low order
    assert initiator.finish(response)[1] == b"b"
