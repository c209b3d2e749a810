"""Handshakes between nodes, and when a link starts one."""

import hmac
from random import Random

import pytest

from mpathd.links import keying
from mpathd.links.keying import Keying
from mpathd.links.namesakes import Namesakes
from mpathd.links.rekeying import Rekeying
from mpathd.wire import control, noise
from mpathd.wire.control import Rejected
from mpathd.wire.handshake import HEADER_SIZE, PROLOGUE
from mpathd.wire.problems import Cause

OLD, NEW = b"o" * 32, b"n" * 32
LINK = b"link one"


def call(node, link=LINK, peer="b"):
    return node.initiate(3, link, peer, 0.04, 1.0)


def answer(node, datagram):
    return node.respond(node.accept(datagram), 7, b"b's link", "a")


def refusal(action, *arguments):
    with pytest.raises(Rejected) as caught:
        action(*arguments)
    problem = caught.value.problem
    return caught.value.reason, problem and problem.cause


def test_both_ends_get_the_same_keys_and_each_others_index():
    a, b = Keying("a", [OLD]), Keying("b", [NEW, OLD])
    initiation = call(a)
    response, theirs = answer(b, initiation)
    tag, ours, link, rtt, _ = a.complete(response, 1.25)
    assert (tag, link, rtt) == (3, b"b's link", 0.25)
    assert ours == (theirs.peer_index, theirs.own_index, theirs.open, theirs.seal, True)
    assert (ours.own_index >> 16, theirs.own_index >> 16) == (3, 7) and ours.seal != ours.open
    assert len(response) < len(initiation)  # so it amplifies nothing
    assert refusal(a.complete, response, 2.0) == ("unasked", None)


def test_an_initiation_hides_its_names_and_fits_the_engines_limit():
    short, longer = (call(Keying(name, [OLD])) for name in ("a", "a-longer-name"))
    assert len(short) == len(longer) and b"longer" not in longer
    assert len(call(Keying("\U0001f600" * 64, [OLD]), peer="\U0001f680" * 64)) <= 768


def test_each_mismatch_has_its_cause():
    a, b = Keying("a", [OLD]), Keying("b", [OLD])
    assert refusal(b.accept, call(Keying("a", [NEW, OLD]))) == ("unauthenticated", Cause.WRONG_KEY)
    assert refusal(answer, b, call(a, peer="c")) == ("wrong_peer", Cause.OWN_NAME)
    assert refusal(answer, b, call(Keying("c", [OLD]))) == ("wrong_peer", Cause.PEER_NAME)
    assert refusal(a.accept, call(a)) == ("replayed", Cause.LOOPED)


def test_an_initiation_counts_once_but_links_and_restarts_count_apart():
    a, b = Keying("a", [OLD]), Keying("b", [OLD])
    first, other_link, second = call(a), call(a, b"link two"), call(a)
    for datagram in second, other_link, call(Keying("a", [OLD])):
        assert b.accept(datagram).offer.sender == "a"
    for datagram in first, second, other_link:
        assert refusal(b.accept, datagram) == ("replayed", None)


def test_the_memory_against_replay_is_bounded(monkeypatch):
    monkeypatch.setattr(keying, "MOST_REMEMBERED", 3)
    a, b = Keying("a", [OLD]), Keying("b", [OLD])
    calls = [call(a, number.to_bytes(8)) for number in range(4)]
    for datagram in calls:
        b.accept(datagram)
    assert refusal(b.accept, calls[1]) == ("replayed", None)
    assert b.accept(calls[0]).offer.serial == 1


def test_a_slow_answer_outlasts_retries_and_a_forged_one():
    a, b = Keying("a", [OLD]), Keying("b", [OLD])
    response, _ = answer(b, call(a))
    for _ in range(7):
        call(a)
    assert (
        refusal(a.complete, response[:-1] + bytes([response[-1] ^ 1]), 5.0)[0] == "unauthenticated"
    )
    assert a.complete(response, 5.0).rtt == 4.0


def test_every_later_response_counts_and_no_earlier_one():
    a, b = Keying("a", [OLD]), Keying("b", [OLD])
    first, second, third = (answer(b, call(a))[0] for _ in range(3))
    assert a.complete(second, 2.0).keys != a.complete(third, 2.0).keys
    assert refusal(a.complete, first, 2.0) == refusal(a.complete, third, 2.0) == ("unasked", None)


def test_a_response_that_a_stall_held_back_puts_off_no_retry_for_long():
    link = Rekeying(Random(1))
    link.completed(10.0, 6.0)
    assert link.due(10.0, False, False) == 13.0


def test_the_mesh_key_itself_is_neither_noises_nor_the_macs():
    with pytest.raises(noise.Invalid):
        noise.Responder(OLD, PROLOGUE, call(Keying("a", [OLD]))[HEADER_SIZE:])
    sealed = control.seal(OLD, control.Envelope(control.Kind.MESSAGE, bytes(8), 1, b""))
    for key in OLD, control.derive_key(OLD, b"handshake"):
        assert not hmac.digest(key, sealed[:-16], "sha256").startswith(sealed[-16:])


def test_a_restart_is_no_namesake_and_a_run_that_returns_is():
    seen = Namesakes()
    calls = [(b"one", "192.0.2.1"), (b"one", "192.0.2.1"), (b"two", "192.0.2.2")]
    assert not any(seen.observe("a", *each, 0.0) for each in calls)
    assert not seen.observe("c", b"one", "192.0.2.3", 0.0) and seen.clashes(0.0) == {}
    assert seen.observe("a", *calls[0], 1.0)
    assert (seen.clashes(60.0), seen.clashes(61.0)) == ({"a": ["192.0.2.1", "192.0.2.2"]}, {})
