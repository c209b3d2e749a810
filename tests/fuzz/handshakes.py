"""The target for handshakes, from strangers and from a peer that holds the key."""

import random
from contextlib import suppress

from mpathd.links.keying import Keying
from mpathd.wire import handshake, noise
from mpathd.wire.control import Rejected, derive_key
from mpathd.wire.handshake import HEADER_SIZE, PROLOGUE, Answer, Offer

KEY, SECRET, LINK = bytes(32), bytes(range(32)), b"a's link"
PSK = derive_key(KEY, b"handshake")
RAW, OFFER, ANSWER = range(3)


class Handshakes:
    """The first byte says whether the rest is a datagram, or a payload to put in a valid one."""

    def __init__(self, folder):
        pass

    def seeds(self):
        offer = handshake.encode_offer(
            Offer(False, 5, b"b's boot", 1, LINK, 0.04, "b", "a", "/dsl")
        )
        answer = handshake.encode_answer(Answer(5, LINK))
        return [
            bytes([OFFER]) + offer,
            bytes([ANSWER]) + answer,
            bytes([RAW]) + self._initiation(offer),
            bytes([RAW]) + self._response(self._node()[1], answer),
        ]

    def __call__(self, data):
        (node, sent), kind, datagram = self._node(), sum(data[:1]) % 3, data[1:]
        if kind != RAW:
            datagram = (
                self._initiation(datagram) if kind == OFFER else self._response(sent, datagram)
            )
        with suppress(Rejected):
            response, keys = node.respond(node.accept(datagram), 2, LINK, "b")
            assert len(response) < len(datagram) and keys.peer_index < 1 << 24
        with suppress(Rejected):
            outcome = node.complete(datagram, 1.0)
            assert outcome.tag == 2 and outcome.keys.peer_index < 1 << 24

    def _node(self):
        node = Keying("a", [KEY], random.Random(1).randbytes)
        return node, node.initiate(2, LINK, "b", 0.04, 0.0)

    def _initiation(self, payload):
        return handshake.INITIATION_HEADER + noise.Initiator(PSK, PROLOGUE, payload, SECRET).message

    def _response(self, initiation, payload):
        responder = noise.Responder(PSK, PROLOGUE, initiation[HEADER_SIZE:])
        index = handshake.decode_offer(responder.payload).own_index.to_bytes(3)
        return handshake.RESPONSE_TYPE + index + responder.finish(payload, SECRET)[1]
