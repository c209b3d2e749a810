"""The doctor's half handshake against a real mesh, in virtual time."""

import re
from pathlib import Path

import pytest

from mpathd.doctor import host
from mpathd.doctor.findings import link_fault, link_mtu
from mpathd.doctor.handshake import Trial
from mpathd.routing.mesh import Cookie, Mesh, Transmit

ROOT = Path(__file__).parents[2]
OLD, NEW = bytes(32), bytes([1]) * 32
HEADER = b"\x35" + bytes(11)


def tried(ours, theirs, expects="a", deaf=False):
    trial, mesh = Trial("a", 0, "b", ours), Mesh("b", theirs)
    mesh.add_link(0, expects, 0.0)
    for now in 0.0, 0.25, 0.5, 0.75:
        for hello in [] if deaf else trial.hellos(now):
            mesh.receive(0, hello.removeprefix(HEADER), now)
        mesh.poll(now)
        for event in mesh.drain():
            assert not isinstance(event, Cookie), "the peer began a session"
            if isinstance(event, Transmit):
                trial.receive(HEADER + event.data, now + 0.125)
    return trial


@pytest.mark.parametrize(("ours", "theirs"), [([OLD], [OLD]), ([NEW, OLD], [OLD, NEW])])
def test_a_peer_that_holds_the_key_answers(ours, theirs):
    assert tried(ours, theirs).rtt == 0.125


@pytest.mark.parametrize(
    ("arguments", "problem", "fix"),
    [
        (([OLD], [NEW]), "the peer's first key is not in our", "key file"),
        (([NEW, OLD], [OLD]), "our first key is not in the peer's", "key file"),
        (([OLD], [OLD], "version"), "peer expects 'version'", "`name`"),
        (([NEW, OLD], [OLD], "a", True), "does not hear", "from this node"),
    ],
)
def test_each_fault_has_its_own_words_and_fix(arguments, problem, fix):
    trial = tried(*arguments)
    assert trial.rtt is None and problem in trial.problem.text
    assert fix in link_fault("b", *trial.problem).fix


def test_noise_is_no_answer_and_another_version_is_named():
    trial = Trial("a", 0, "b", [OLD])
    for datagram in b"", HEADER, HEADER + b"mp", b"\x34" + bytes(39):
        trial.receive(datagram, 0.0)
    assert trial.problem.text == "no answer"
    trial.receive(b"\x15" + bytes(60), 0.0)
    assert "version 1 of" in trial.problem.text
    trial.receive(b"\x41" + bytes(60), 0.0)
    assert "the peer encrypts" in trial.problem.text


@pytest.mark.parametrize(
    ("version", "encrypted", "least", "full"),
    [(4, False, 1200, 1480), (6, False, 1280, 1500), (4, True, 1220, 1500), (6, True, 1280, 1520)],
)
def test_the_mtu_is_judged_at_its_limits(version, encrypted, least, full):
    sizes = least - 1, least, full - 1, full
    levels = [link_mtu("b", "it", size, version, 1420, encrypted).level for size in sizes]
    assert levels == ["fault", "warning", "warning", "ok"]


def test_a_capped_buffer_names_its_sysctl(monkeypatch):
    limit = int(Path("/proc/sys/net/core/rmem_max").read_text())
    monkeypatch.setattr(host, "_set", lambda *_: False)  # as without CAP_NET_ADMIN
    monkeypatch.setattr(host, "BUFFER_BYTES", limit + 1)
    finding = host._buffers()
    assert finding.level == "warning" and f"net.core.rmem_max is {limit}" in finding.message
    assert f"net.core.rmem_max={limit + 1}" in finding.fix


def test_the_operations_page_explains_every_drop_reason():
    header = (ROOT / "mpathd/engine/src/counters.h").read_text()
    reasons = re.findall(r"X\((\w+)\)", header.split("DROP_REASONS")[1].split("#define")[0])
    page = (ROOT / "docs/guides/operations.md").read_text()
    assert reasons and [reason for reason in reasons if f"`{reason}`" not in page] == []
