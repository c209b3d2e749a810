import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_network import KEY, Network

from mpathd.routing.linkstate.records import MAX_RECORD, Section, decode_record, make_record
from mpathd.wire import control
from mpathd.wire.control import Envelope, Hello, Kind, Rejected

fuzz = settings(deadline=None, derandomize=True, database=None)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=10,
)
nonces = st.binary(min_size=16, max_size=16).filter(any)
names = st.text(min_size=1, max_size=64)


def header(section):
    return bytes([section]) + (1).to_bytes(8) + bytes(8) + b"\x00\x01x"


@fuzz
@given(st.builds(Hello, st.just(bytes(8)), *[nonces] * 4, st.integers(0, 249), names, names))
def test_hello_round_trip(hello):
    envelope = Envelope(Kind.HELLO, control.NO_SESSION, 7, control.encode_hello(hello))
    data = control.seal(KEY, envelope)
    assert len(data) <= control.MAX_DATAGRAM
    assert control.decode_hello(control.unseal([b"new", KEY], data).payload) == hello


@fuzz
@given(json_values)
def test_message_round_trip(body):
    assert control.decode_message(control.encode_message("k", body, 1472)) == ("k", body)


def test_every_flipped_bit_and_truncation_is_rejected():
    data = control.seal(KEY, Envelope(Kind.MESSAGE, b"12345678", 1, b"payload"))
    flipped = [(int.from_bytes(data) ^ 1 << n).to_bytes(len(data)) for n in range(8 * len(data))]
    for bad in flipped + [data[:size] for size in range(len(data))]:
        with pytest.raises(Rejected):
            control.unseal([KEY], bad)


@fuzz
@given(st.sampled_from(Kind), st.binary(max_size=200))
def test_authenticated_noise_leaves_the_session_and_routes(kind, payload):
    net = Network(["ab"]).run(1)
    cookies = dict(net.cookies)
    session = net.meshes["a"]._links[0].neighbour.session.outgoing
    net.deliver(("b", 0), control.seal(KEY, Envelope(kind, session, 500, payload)))
    assert net.run(1).converged()
    assert net.cookies == cookies


@fuzz
@given(st.integers(0, 3), json_values.map(control.encode_json) | st.binary())
def test_a_record_is_rejected_or_survives_being_written_again(section, body):
    with contextlib.suppress(Rejected):
        record = decode_record(header(section) + body)
        assert make_record(record.key, 1, record.boot, record.value).value == record.value


@pytest.mark.parametrize(
    ("section", "body"),
    [
        (Section.LINKS, b'[[250,"b",1,1e8,1500,false]]'),
        (Section.LINKS, b'[[0,"b",1,NaN,1500,false]]'),
        (Section.LINKS, b'[[0,"b",1,-1,1500,false]]'),
        (Section.LINKS, b'[[0,"b",1,"1",1500,false]]'),
        (Section.LINKS, b'[[0,"b",1,1,1500,false],[0,"c",2,1,1500,false]]'),
        (Section.FACTS, b'[["10.0.0.0/33"],"pool","path"]'),
        (Section.FACTS, b'[[7],"pool","path"]'),
        (Section.NOTES, b"[]"),
        (Section.NOTES, b'{"a":1e999}'),
        (Section.NOTES, b'{"a":"\\ud800"}'),
        pytest.param(Section.NOTES, b'{"a":' + b"[" * 5000 + b"]" * 5000 + b"}", id="deep"),
        pytest.param(Section.NOTES, bytes(MAX_RECORD), id="oversized"),
    ],
)
def test_an_ill_typed_record_is_counted_and_the_next_one_is_read(section, body):
    net = Network(["ab"]).run(1)
    stream = net.meshes["a"]._links[0].stream
    frame = header(section) + body
    stream._unsent += len(frame).to_bytes(4) + frame
    net.announce("a", ["10.0.0.0/8"])
    assert net.run(1).meshes["b"].drops == {"malformed": 1}
    assert net.meshes["b"].nodes()["a"].prefixes == ["10.0.0.0/8"]
